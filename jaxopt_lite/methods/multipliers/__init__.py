"""Methods that meet constraints through a sequence of simpler problems."""

from jaxopt_lite.methods.multipliers import augmented_lagrangian as _augmented  # noqa: F401
from jaxopt_lite.methods.multipliers.barrier import barrier
from jaxopt_lite.methods.multipliers.penalty import penalty
from jaxopt_lite.methods.multipliers.sqp import sqp
from jaxopt_lite.methods.multipliers.uzawa import uzawa

__all__ = ["barrier", "penalty", "sqp", "uzawa"]
