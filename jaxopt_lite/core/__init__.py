"""Pytrees, loops and checks that every other layer uses."""

from jaxopt_lite.core.broadcast import aligned, broadcast_like, everywhere, inexact, split_like
from jaxopt_lite.core.checks import (
    is_concrete,
    require,
    require_above,
    require_choice,
    require_count,
    require_positive,
)
from jaxopt_lite.core.layout import Layout, as_floats
from jaxopt_lite.core.settings import defaults
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.core.struct import PyTree, Scalar, Struct, UserValue, derived, static
