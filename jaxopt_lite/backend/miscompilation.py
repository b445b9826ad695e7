"""Keep XLA's CPU compiler from a pattern for which, on JAX 0.10, it emits wrong code.

    jnp.concatenate([(a + b)[:, :4], c], axis=1)  # a and b are float64, of shape (100, 6)

Here every second row gets entries 4 to 7 of a pair of rows, in place of 6 to 9. LLVM loads two
rows as one vector and adds them whole; where it then stores a part that fills a register, it
rounds that part's offset down to a multiple of the register's length.

So the pattern is a short piece of an arithmetic result, written into part of a longer row. `vmap`
makes it from any `x[:4]`, and autodiff from any split, also in a user's function, so no rule for
our own source could exclude it. The operations that write pieces are therefore lowered with a
selection between the arithmetic and the store. It changes no value.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backend.internals import Aval, Param, Value, mlir

_FIRST_SOUND_JAX = (0, 12, 1)
# A piece must fill a register, and LLVM loads rows together only if they have at most 8 entries.
_PIECE_LENGTHS = range(4, 8)
# LLVM does not vectorise a loop over fewer rows.
_FEWEST_ROWS = 8
# The operations that write pieces, and which of their operands those are.
_PIECES = {
    "concatenate": slice(None),
    "stack": slice(None),
    "dynamic_update_slice": slice(1, 2),
    "scatter": slice(2, 3),
}


def avoid() -> None:
    """Register the guarded lowerings for the CPU, on the versions of JAX that need them."""
    if jax.__version_info__ >= _FIRST_SOUND_JAX:
        return
    # JAX has no public way to read a rule, but these past releases cannot change.
    from jax._src.interpreters.mlir import _lowerings

    for primitive, entry in _lowerings.items():
        if primitive.name in _PIECES:
            rule = functools.partial(_lower, entry.rule, _PIECES[primitive.name])
            mlir.register_lowering(primitive, rule, "cpu")


def _lower(
    rule: mlir.LoweringRule,
    pieces: slice,
    context: mlir.LoweringRuleContext,
    *operands: Value,
    **params: Param,
) -> Sequence[Value]:
    guarded = list(operands)
    for place, aval in list(enumerate(context.avals_in))[pieces]:
        if _is_at_risk(aval):
            alone = context.replace(primitive=None, avals_in=[aval], avals_out=[aval])
            (guarded[place],) = mlir.lower_fun(_selected, False)(alone, operands[place])
    return rule(context, *guarded, **params)


def _is_at_risk(aval: Aval) -> bool:
    if not jnp.issubdtype(aval.dtype, jnp.floating):
        return False
    # A symbolic dimension is a batch of unknown size.
    shape = [size if isinstance(size, int) else _FEWEST_ROWS for size in aval.shape]
    lengths = itertools.accumulate(reversed(shape), operator.mul)
    return any(n in _PIECE_LENGTHS and math.prod(shape) >= n * _FEWEST_ROWS for n in lengths)


def _selected(x: Array) -> Array:
    """x, in a form that neither XLA nor LLVM simplifies: only a NaN changes, by its sign."""
    return lax.select(lax.eq(x, x), x, lax.neg(x))
