"""Cones for `solve_conic`, in the order and scaling of Clarabel."""

from jaxopt_lite.cones.lorentz import second_order
from jaxopt_lite.cones.polyhedral import nonnegative, zero
from jaxopt_lite.cones.semidefinite import psd

__all__ = ["nonnegative", "psd", "second_order", "zero"]
