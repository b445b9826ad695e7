"""Without `backend/miscompilation.py`, each of these is wrong in every second row on JAX 0.10.2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite  # noqa: F401

pytestmark = pytest.mark.optimised

WRITES = {
    "concatenate": lambda piece, row: jnp.concatenate([piece, row]),
    "set": lambda piece, row: row.at[:4].set(piece),
    "dynamic_update_slice": lambda piece, row: jax.lax.dynamic_update_slice(row, piece, (1,)),
    "transposed split": lambda piece, row: jax.vjp(
        lambda whole: jnp.split(whole, [4]), jnp.zeros(9)
    )[1]([piece, row])[0],
}


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("name", WRITES)
def test_four_of_six_sums_are_written_into_a_longer_row(name, first):
    rng = np.random.default_rng(0)
    a, b, rows = (rng.random((100, length)) for length in (6, 6, 5))
    write, part = jax.vmap(WRITES[name]), np.s_[:, first : first + 4]
    found = jax.jit(lambda a, b, rows: write((a + b)[part], rows))(a, b, rows)
    np.testing.assert_array_equal(found, write((a + b)[part], rows))


def test_special_values_pass_unchanged():
    pieces = np.tile([np.nan, np.inf, -0.0, 1e-300], (16, 1))
    found = np.asarray(jax.jit(lambda x: jnp.concatenate([x, x], axis=1))(pieces))
    np.testing.assert_array_equal(found, np.tile(pieces, 2))
    assert np.signbit(found[:, 2]).all()
