"""A program computes the same inside a kernel as outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_lite.backend import batching
from jaxopt_lite.backend.kernel import launch, rewrites
from jaxopt_lite.tracing.closure import Closure

RNG = np.random.default_rng(0)


def in_kernel(function, *batches):
    def one(*inputs):
        job = Closure.trace(lambda: function(*inputs))
        assert not launch.obstacles(job)
        return batching.call(job)

    return jax.jit(jax.vmap(one))(*batches)


@pytest.mark.parametrize(
    ("pattern", "left", "right"),
    [
        ("ik,kj->ij", (9, 12), (12, 20)),
        ("ki,jk->ij", (12, 20), (9, 12)),
        ("ikm,mjk->ij", (3, 4, 5), (5, 9, 4)),
        ("aibk,bkja->abij", (2, 9, 3, 8), (3, 8, 4, 2)),
        ("bik,bk->bi", (30, 20, 10), (30, 10)),
        ("ilk,kj->ilj", (3, 4, 10), (10, 2)),
        ("k,k->", (1001,), (1001,)),
        ("ik,k->i", (40, 7), (7,)),
        ("ki,k->i", (40, 7), (40,)),
        ("k,ik->i", (7,), (40, 7)),
        ("k,ki->i", (40,), (40, 7)),
    ],
)
def test_products(pattern, left, right):
    left, right = RNG.normal(size=(2, *left)), RNG.normal(size=(2, *right))
    found = in_kernel(lambda a, b: jnp.einsum(pattern, a, b), left, right)
    expected = [np.einsum(pattern, a, b) for a, b in zip(left, right, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("size", [0, 1, 2])
@pytest.mark.parametrize("summed, batch", [((), ()), ((0,), ()), ((), (0,))])
def test_products_of_short_vectors_keep_their_shape(size, summed, batch):
    def product(a, b):
        return lax.dot_general(a, b, ((summed, summed), (batch, batch)))

    left, right = RNG.normal(size=(2, 3, size))
    expected = jax.vmap(product)(left, right)
    np.testing.assert_allclose(in_kernel(product, left, right), expected, strict=True)


def test_reductions_read_every_entry():
    def reductions(x, xp=jnp):
        parts = [x[:size] for size in (127, 128, 131, 997)]
        return [f(p) for p in parts for f in (xp.sum, xp.max, xp.min, lambda p: xp.any(p > 0))]

    x = np.concatenate([np.eye(997), -np.eye(997)])
    expected = np.transpose([reductions(row, np) for row in x])
    np.testing.assert_array_equal(np.array(in_kernel(reductions, x), float), expected)


def test_logarithms_are_good_to_two_roundings():
    near = RNG.choice([-1, 1], 20_000) * 10 ** RNG.uniform(-18, 0, 20_000)
    wide = np.r_[10 ** RNG.uniform(-307, 308, 20_000), RNG.uniform(0, 4, 20_000)]
    for ours, exact, x in [(jnp.log, np.log, 1 + near), (jnp.log1p, np.log1p, near)]:
        x = np.r_[x, wide].reshape(-1, 100)
        expected = exact(x.astype(np.longdouble))
        error = np.abs(np.asarray(in_kernel(ours, x)) - expected)
        assert (error <= 2 * np.spacing(np.abs(expected.astype(float)))).all()


def test_logarithms_of_special_values():
    x = np.array([0.0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan, np.finfo(float).max, 3e-308])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(rewrites.log)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(rewrites.log1p)(x), np.log1p(x), rtol=1e-15)


def test_shared_values_of_every_type_keep_their_bits():
    def chain(x):
        for _ in range(5):
            x = jnp.where(x == x[0], x, x[::-1])
        return x, x[::-1], lax.fori_loop(0, 2, lambda _, y: jnp.where(y == x, y, x), x[::-1])

    floats = np.array([[1.0, np.inf, -0.0, np.nan, 1e-300]])
    for x in (floats, floats > 0, np.array([[3, -7, 2**62]]), np.array([[1j, np.inf, 2 - 3j]])):
        for found, expected in zip(in_kernel(chain, x), jax.jit(jax.vmap(chain))(x), strict=True):
            assert found.dtype == expected.dtype
            assert np.asarray(found).tobytes() == np.asarray(expected).tobytes()
