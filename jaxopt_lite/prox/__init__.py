"""Nonsmooth terms with exact, differentiable proximal operators, for `prox=`."""

from jaxopt_lite.prox.base import Term
from jaxopt_lite.prox.combine import bounded, indicator
from jaxopt_lite.prox.separable import l1

__all__ = ["Term", "bounded", "indicator", "l1"]
