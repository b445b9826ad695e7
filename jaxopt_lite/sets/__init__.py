"""Sets with exact, differentiable projections, for `domain=`."""

from jaxopt_lite.sets.balls import ball, l1_ball, linf_ball, sphere
from jaxopt_lite.sets.base import Set
from jaxopt_lite.sets.boxes import box, nonnegative
from jaxopt_lite.sets.simplices import simplex

__all__ = ["Set", "ball", "box", "l1_ball", "linf_ball", "nonnegative", "simplex", "sphere"]
