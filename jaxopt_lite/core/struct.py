"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax

PyTree: TypeAlias = Any
# Whatever else a user hands in: an entry of `args`, an option, an object of their own class.
UserValue: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array


def static(**options: UserValue) -> Any:
    """Declare a field that shapes the program: it is hashed, never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


def derived(default: PyTree = None) -> Any:
    """Declare a field that is no argument of the constructor; `replace` sets it later."""
    return dataclasses.field(init=False, default_factory=lambda: default)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Struct:
    """Subclasses are frozen dataclasses and pytrees; fields are children unless `static`.

    `__post_init__` runs when a user builds the object and not when JAX rebuilds it, so it may
    check its fields.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, kw_only=kw_only)
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(self: Struct) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            values = self.__dict__
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, settings = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, traced)
            return list(zip(keys, children, strict=True)), settings

        def unflatten(settings: tuple[Hashable, ...], children: Iterable[PyTree]) -> Struct:
            self = object.__new__(cls)
            self.__dict__.update(zip(fixed + traced, (*settings, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, without checking them again."""
        if unknown := changes.keys() - self.__dict__.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}.")
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.init]
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({fields})"
