"""Users' functions as pytrees, with both modes of autodiff."""

from jaxopt_lite.tracing.closure import Closure, closures_in, has_second_derivatives, is_closure
from jaxopt_lite.tracing.mixed import Mixed, hashable
