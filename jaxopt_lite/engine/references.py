"""What a Python function can read besides its arguments. A trace holds while that is the same."""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_lite.engine.mixed import ByIdentity


def references(value: Any, depth: int) -> Iterator[Any]:
    """What `value` leads to, so that rebinding a variable or an attribute is noticed."""
    if isinstance(value, types.FunctionType):
        # Its code stands for the function, which the cache must not keep alive.
        yield value.__code__
        children = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        for cell in value.__closure__ or ():
            children.append(cell.cell_contents if cell != types.CellType() else None)
        names = value.__globals__
        children += [names[name] for name in _global_names(value.__code__) if name in names]
    elif isinstance(value, list | tuple | dict):
        children = list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, np.ndarray):
        # NumPy arrays change in place; large ones are sampled, to keep calls cheap.
        yield ByIdentity(value), value.flat[:: 1 + value.size // 4096].tobytes()
        return
    else:
        yield value if type(value) in (int, float, str) else ByIdentity(value)
        opaque = isinstance(value, types.ModuleType | type | jax.Array) or _is_jax(value)
        children = [] if opaque else list(getattr(value, "__dict__", {}).values())
    if depth and not _is_jax(value):
        for child in children:
            yield from references(child, depth - 1)


def _is_jax(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("jax.")


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return sum(map(_global_names, inner), code.co_names)
