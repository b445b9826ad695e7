"""The library's code is written for JAX's default settings, whichever ones the user chose."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from jaxopt_lite.backend.internals import Settings, scan3

_DEFAULTS: Settings = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
}
# Its loops hold references, which only some of JAX's transformations take.
_SCAN3 = {} if scan3 is None else {scan3: False}

_users: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("own", default=None)


@contextlib.contextmanager
def _using(settings: Settings, users: Settings | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_users.reset, _users.set(users))
        for setting, value in settings.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


@contextlib.contextmanager
def defaults() -> Iterator[None]:
    """A context, or a decorator, for the library's own code."""
    users = _users.get() or {setting: setting.value for setting in _DEFAULTS}
    with _using(_DEFAULTS | _SCAN3, users):
        yield


@contextlib.contextmanager
def users() -> Iterator[None]:
    """Within `defaults`, the user's own rules of promotion, for the user's own code."""
    with _using(_users.get() or {}, None):
        yield
