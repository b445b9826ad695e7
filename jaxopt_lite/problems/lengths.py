"""The units of the variables, as far as a problem's slopes show them before it is solved."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import Operator, divide

# A length within this factor of 1 is taken for chance, and the user's unit stands.
_ORDINARY = 100.0


def natural_lengths(slopes: Operator, values: Array, x: Array) -> Array:
    """How far each variable must move to matter in the rows with these values and slopes.

    It matters once its term is as large as the row's value or largest term; over the rows, the
    geometric mean counts. The result follows the units of x, and ignores those of the rows. It is
    zero where nothing shows it.
    """
    slopes = slopes.entrywise(lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0))
    pattern, logs = pattern_and_logarithms(slopes)

    def from_terms(sizes: Array) -> Array:
        terms = jnp.maximum(jnp.abs(values), slopes.row_norms(sizes))
        known = ((terms > 0) & (terms < jnp.inf)).astype(x.dtype)
        total = pattern.rmatvec(known * _log2(terms)) - logs.rmatvec(known)
        count = pattern.rmatvec(known)
        return jnp.where(count > 0, jnp.exp2(divide(total, count)), 0)

    # A variable that appears only in rows without a size gets its length from their others.
    lengths = from_terms(jnp.abs(x))
    return jnp.where(lengths > 0, lengths, from_terms(lengths))


def unit_for(lengths: Array) -> Array:
    """A power of two near each length that is far from 1, if the precision needs it; else 1."""
    info, known = jnp.finfo(lengths.dtype), (lengths > 0) & (lengths < jnp.inf)
    factors = jnp.where(known, jnp.maximum(lengths, divide(1, lengths)), 1)
    # Up to this factor, whose square is in a Hessian, half of the digits are left.
    unusual = (factors > _ORDINARY) & (jnp.max(factors) > float(info.eps) ** -0.25)
    exponent = _bits(lengths) >> info.nmant << info.nmant
    return jnp.where(unusual, lax.bitcast_convert_type(exponent, lengths.dtype), 1)


def pattern_and_logarithms(matrix: Operator) -> tuple[Operator, Operator]:
    """1, and about log₂|a|, for each entry a that is not zero."""
    return (
        matrix.entrywise(lambda a: (a != 0).astype(a.dtype)),
        matrix.entrywise(lambda a: jnp.where(a != 0, _log2(jnp.abs(a)), 0)),
    )


def _log2(magnitudes: Array) -> Array:
    """The logarithm to within 0.1, read from the bits, at a fraction of the cost."""
    info = jnp.finfo(magnitudes.dtype)
    return _bits(magnitudes).astype(magnitudes.dtype) * 2.0**-info.nmant - (info.maxexp - 1)


def _bits(numbers: Array) -> Array:
    return lax.bitcast_convert_type(numbers, f"int{jnp.finfo(numbers.dtype).bits}")
