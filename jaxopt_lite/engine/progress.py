"""The only two places where a solve talks to the host: progress bars and `throw=True`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxopt_lite.core import Status, is_concrete
from jaxopt_lite.engine.solution import explain

if TYPE_CHECKING:
    from tqdm import tqdm


class SolveError(RuntimeError):
    """A solve with `throw=True` failed. Under `jit`, JAX wraps it in its own runtime error."""


def throw_on_failure(status: Array) -> None:
    if is_concrete(status):
        _raise_if_failed(status)
    else:
        _call_once(_raise_if_failed, status)


def _raise_if_failed(codes: Array) -> None:
    status = np.asarray(codes)
    if failed := np.count_nonzero(status != Status.CONVERGED):
        who = f"{failed} of {status.size} problems" if status.ndim else "The solve"
        raise SolveError(" ".join([f"{who} failed.", *explain(status)]))


def _call_once(callback: Callable[[Array], None], value: Array) -> None:
    """A host callback that gets a whole batch at once, where JAX's would run for each entry."""

    @custom_vmap
    def call(value: Array) -> tuple[()]:
        jax.debug.callback(callback, value)
        return ()

    call.def_vmap(lambda size, batched, value: (call(value), ()))
    call(value)


class Bar:
    """One tqdm bar. It opens at the first report of a solve and closes at the last."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def _open(self, unit: str, total: int | None = None) -> "tqdm":
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(unit=unit, total=total)
        return self._bar

    def show_step(self, steps: Array, optimality: Array) -> None:
        jax.debug.callback(self._on_step, steps, optimality)

    def show_finished(self, finished: Array, total: int) -> None:
        jax.debug.callback(lambda count: self._on_finished(int(count), total), finished)

    def close(self, status: Array) -> None:
        _call_once(self._on_close, status)

    def _on_step(self, steps: Array, optimality: Array) -> None:
        bar = self._open(unit=" steps")
        bar.set_postfix(optimality=f"{float(optimality):.1e}", refresh=False)
        bar.update(int(steps) - bar.n)

    def _on_finished(self, finished: int, total: int) -> None:
        bar = self._open(total=total, unit=" problems")
        bar.update(finished - bar.n)

    def _on_close(self, _: Array) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


_BAR = Bar()


def bar() -> Bar:
    """The bar that all solves share, so that asking for it does not recompile."""
    try:
        import tqdm  # noqa: F401
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm.") from error
    return _BAR
