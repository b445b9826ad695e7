"""Nonsmooth terms with exact, differentiable proximal operators, for `prox=`."""

from jaxopt_lite.prox.base import Term
from jaxopt_lite.prox.combine import bounded, conjugate, indicator, parts
from jaxopt_lite.prox.norms import group_lasso, l2, linf, nuclear
from jaxopt_lite.prox.quadratics import quadratic
from jaxopt_lite.prox.separable import elastic_net, hinge, huber, l1, log_barrier, squared_l2
from jaxopt_lite.prox.variation import total_variation

__all__ = [
    "Term",
    "bounded",
    "conjugate",
    "elastic_net",
    "group_lasso",
    "hinge",
    "huber",
    "indicator",
    "l1",
    "l2",
    "linf",
    "log_barrier",
    "nuclear",
    "parts",
    "quadratic",
    "squared_l2",
    "total_variation",
]
