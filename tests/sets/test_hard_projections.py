"""The projections that iterate, on degenerate and badly scaled input, in both precisions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, nnls

from jaxopt_lite import sets


def samples(shape, dtype, scales=(1e-3, 1, 30, 1e4), count=10):
    """Random points, half of them rounded so that they are full of ties."""
    x = np.random.default_rng(0).normal(size=(len(scales), count, *shape))
    x[:, ::2] = x[:, ::2].round()
    return np.concatenate([s * part for s, part in zip(scales, x, strict=True)]).astype(dtype)


def project(domain, x):
    z = jax.jit(jax.vmap(lambda s, v: s.project(v), (None, 0)))(domain, x)
    assert z.dtype == x.dtype
    return np.asarray(z, float)


@pytest.mark.parametrize("size", [5, 200])
def test_simplex(size, dtype):
    x = samples((size,), dtype, (1e-3, 1, 1e12))
    z, eps = project(sets.simplex(), x), np.finfo(dtype).eps
    assert z.min() >= 0
    np.testing.assert_allclose(z.sum(1), 1, atol=20 * eps)
    slope = x - x.max(1, keepdims=True) - z
    assert np.all(slope.max(1) - np.sum(slope * z, 1) <= 20 * eps)


def test_box_section(dtype):
    normal = np.resize([1.0, -1.0, 0.0, 2.5, -0.1], 40)
    upper = np.resize([1.0, 1.0, np.inf], 40)
    x = samples((40,), dtype, (1e-3, 1, 30, 1e9))
    z, eps = project(sets.box_section(0.0, upper, normal, 1.0), x), np.finfo(dtype).eps
    assert z.min() >= 0 and np.all(z <= upper)
    assert np.all(np.abs(z @ normal - 1) <= 10 * eps * (z @ np.abs(normal)))
    low, high = np.full((2, len(x), 1), 1e12) * [[[-1]], [[1]]]
    for _ in range(200):
        middle = (low + high) / 2
        above = (np.clip(x - middle * normal, 0, upper) @ normal > 1)[:, None]
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    error = np.abs(z - np.clip(x - low * normal, 0, upper)).max(1)
    assert np.all(error <= 20 * eps * (1 + np.abs(x).max(1)))


def test_a_vertex_of_a_box_section_does_not_move():
    capped = sets.box_section(0.0, 0.3, 1.0, 0.6)
    jacobian = jax.jit(jax.jacfwd(capped.project))(np.array([2.1, 2.1, -1.3, -1.3]))
    np.testing.assert_array_equal(jacobian, 0)


def test_birkhoff(dtype):
    x = samples((12, 12), dtype, (1e-3, 1, 30, 1e4, 1e7), count=4)
    z, eps = project(sets.birkhoff(), x), np.finfo(dtype).eps
    assert z.min() >= 0
    np.testing.assert_allclose(np.stack([z.sum(1), z.sum(2)]), 1, atol=30 * eps)
    for given, nearest in zip(x, z, strict=True):
        slope = given - nearest  # No vertex may lie further along it.
        best = slope[linear_sum_assignment(slope, maximize=True)].sum()
        assert best - np.sum(slope * nearest) <= 300 * eps * (1 + np.abs(given).max())


def test_degenerate_polyhedron(dtype):
    # An l1 ball, where 16 faces meet at each vertex, with repeated, zero and absent rows.
    faces = np.array(list(itertools.product([1.0, -1.0], repeat=5)))
    G = np.r_[faces, 1e3 * faces[:3], np.zeros((1, 5)), np.ones((1, 5))]
    h = np.r_[np.ones(32), np.full(3, 1e3), 0, np.inf]
    x = samples((5,), dtype)
    error = np.abs(
        project(sets.polyhedron().replace(G=G, h=h), x) - project(sets.l1_ball(), x)
    ).max(1)
    assert np.all(error <= 30 * np.finfo(dtype).eps * (1 + np.abs(x).max(1)))


def test_random_polyhedra_with_dependent_equalities_and_nearly_parallel_rows(dtype):
    rng = np.random.default_rng(3)
    nearest = jax.jit(lambda x, *data: sets.polyhedron(*data).project(x))
    for x in samples((10,), dtype, count=25):
        G, A, inside = rng.normal(size=(24, 10)), rng.normal(size=(3, 10)), rng.normal(size=10)
        G[12:] = G[:12] + 1e-4 * rng.normal(size=(12, 10))
        G[0], A[2] = A[0], A[0] + A[1]
        h, b = G @ inside + rng.integers(2, size=24), A @ inside
        z = np.asarray(nearest(x, G, h, A, b), float)
        tolerance = 200 * np.finfo(dtype).eps * (1 + np.abs(x).max())
        assert max(np.max(G @ z - h), np.abs(A @ z - b).max()) <= tolerance
        normals = np.r_[G[G @ z - h >= -tolerance], A[:2], -A[:2]]
        assert nnls(normals.T, x - z)[1] <= tolerance


def test_an_equality_written_as_two_inequalities_pins_the_derivative():
    line = sets.polyhedron().replace(G=np.array([[1.0, 0.0], [-1.0, 0.0]]), h=[1.0, -1.0])
    jacobian = jax.jit(jax.jacfwd(line.project))(np.ones(2))
    np.testing.assert_allclose(jacobian, np.diag([0, 1]), atol=1e-15)


def test_thin_ellipsoid(dtype):
    values = np.array([1e4, 1, 1, 1e-3, 0])
    x = samples((5,), dtype, (1, 1e4, 1e8))[1::2]
    z, eps = project(sets.ellipsoid(np.diag(values)), x), np.finfo(dtype).eps
    np.testing.assert_allclose(z**2 @ values, 1, atol=20 * eps)
    multiplier = (x[:, :1] / z[:, :1] - 1) / values[0]
    np.testing.assert_allclose(z * (1 + multiplier * values), x, rtol=20 * eps)


def test_balls_and_the_sphere_at_extremes():
    x = np.array([[3e30, 4e30], [3e-30, 4e-30], [0, 0]], np.float32)
    np.testing.assert_allclose(project(sets.l2_ball(), x), [[0.6, 0.8], x[1], x[2]], rtol=1e-6)
    np.testing.assert_allclose(project(sets.sphere(5.0), x), [[3, 4], [3, 4], [5, 0]], rtol=1e-6)
    np.testing.assert_array_equal(project(sets.l2_ball(np.inf), x), x)
    np.testing.assert_array_equal(project(sets.simplex(0.0), x), 0)
    jacobians = jax.jit(jax.vmap(jax.jacrev(sets.sphere().project)))(np.array([[2.0, 0], [0, 0]]))
    np.testing.assert_allclose(jacobians, [np.diag([0, 0.5]), np.zeros((2, 2))], atol=1e-15)


LOOPING = {
    "simplex": sets.simplex,
    "box_section": lambda: sets.box_section(0.0, 1.0, 1.0, 2.0),
    "polyhedron": lambda: sets.polyhedron().replace(G=np.ones(25), h=1.0),
    "ellipsoid": lambda: sets.ellipsoid(np.eye(25)),
    "birkhoff": sets.birkhoff,
}


@pytest.mark.parametrize("name", LOOPING)
def test_nan_shows_and_stays_on_its_own_device(name):
    domain, x = LOOPING[name](), np.ones((2, 5, 5))
    x[0, 1, 1] = np.nan
    mesh, spec = jax.sharding.Mesh(jax.devices()[:2], "batch"), jax.P("batch")
    sharded = jax.shard_map(jax.vmap(domain.project), mesh=mesh, in_specs=spec, out_specs=spec)
    z = np.asarray(jax.jit(sharded)(x))
    assert np.isnan(z[0]).any()
    expected = {"box_section": 2 / 25, "ellipsoid": 1 / 5, "birkhoff": 1 / 5}.get(name, 1 / 25)
    np.testing.assert_allclose(z[1], expected)
    jax.eval_shape(jax.grad(lambda v: jnp.sum(sharded(v))), x)
