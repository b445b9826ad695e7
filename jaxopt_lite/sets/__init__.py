"""Sets with exact, differentiable projections, for `domain=`."""

from jaxopt_lite.sets.balls import l1_ball, l2_ball, linf_ball, sphere
from jaxopt_lite.sets.base import Set
from jaxopt_lite.sets.boxes import box, nonnegative
from jaxopt_lite.sets.cones import psd_cone, second_order_cone
from jaxopt_lite.sets.couplings import birkhoff, transport
from jaxopt_lite.sets.ellipsoids import ellipsoid
from jaxopt_lite.sets.planes import halfspace, hyperplane
from jaxopt_lite.sets.polyhedra import affine, polyhedron
from jaxopt_lite.sets.products import along_axis, product
from jaxopt_lite.sets.sections import box_section
from jaxopt_lite.sets.simplices import simplex

__all__ = [
    "Set",
    "affine",
    "along_axis",
    "birkhoff",
    "box",
    "box_section",
    "ellipsoid",
    "halfspace",
    "hyperplane",
    "l1_ball",
    "l2_ball",
    "linf_ball",
    "nonnegative",
    "polyhedron",
    "product",
    "psd_cone",
    "second_order_cone",
    "simplex",
    "sphere",
    "transport",
]
