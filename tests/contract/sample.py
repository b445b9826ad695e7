"""Small problems with closed-form answers, one for each kind, on which every method is tried."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

import pytest

from jaxopt_lite.engine.catalogue import CATALOGUE
from tests.contract import samples


class Sample(NamedTuple):
    """Functions of a scalar θ between 1 and 2, in the dtype of θ. A NaN θ must spoil the data."""

    problem: Callable
    x0: Callable
    exact: Callable  # x, written in `jnp`, so that it can be differentiated


class Terms(NamedTuple):
    """What a method's own theory keeps it from promising."""

    options: dict[str, Any] | None = None  # those without a default
    tol: float | None = None  # for a method that converges too slowly for the default
    float32_tol: float | None = None  # for one whose own rounding keeps it from the default
    unrolls: bool = True  # false if its steps are piecewise constant in the data


def _gather(name):
    found = {}
    for module in pkgutil.iter_modules(samples.__path__):
        found |= getattr(importlib.import_module(f"{samples.__name__}.{module.name}"), name, {})
    return found


def by_kind_of_problem():
    return _gather("SAMPLES")


def cases():
    """Each method, with the sample for the last kind that it lists: its most general."""
    by_kind, by_class = by_kind_of_problem(), _gather("TERMS")
    for method in CATALOGUE:
        kind, terms = method.solves[-1], by_class.get(method.__name__, Terms())
        yield pytest.param(
            lambda method=method, terms=terms: method(**terms.options or {}),
            by_kind.get(kind),
            terms,
            id=method.__name__,
        )
