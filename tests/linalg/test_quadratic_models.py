"""Steps on quadratic models: in a ball, in a box, and after making the matrix definite."""

import jax
import numpy as np
import pytest

from jaxopt_lite.linalg import ball_quadratic, box_quadratic, modification
from jaxopt_lite.linalg.dense.matrix import Dense

COUNT, N = 60, 5
rng = np.random.default_rng(0)
BASES = np.linalg.qr(rng.normal(size=(COUNT, N, N)))[0]
VALUES = np.sort(rng.normal(size=(COUNT, N)) + rng.uniform(0, 3, (COUNT, 1)))
H = BASES * VALUES[:, None] @ BASES.mT
G, RADII = rng.normal(size=(COUNT, N)), 10 ** rng.uniform(-1, 1.5, COUNT)


def model(H, g, p):
    return np.vecdot(p, g + np.matvec(H, p) / 2)


def test_exact_step_meets_the_conditions_for_a_global_minimum():
    # With g orthogonal to the lowest eigenvector, nearly or exactly, comes the hard case.
    g = G - BASES[..., 0] * np.vecdot(G, BASES[..., 0])[:, None]
    matrices = np.concatenate([H, H, VALUES[:, None] * np.eye(N)])
    g, radii = np.concatenate([G, g, G * (np.arange(N) > 0)]), np.tile(RADII, 3)
    p = np.asarray(jax.jit(jax.vmap(ball_quadratic.exact))(matrices, g, radii))
    force, length = g + np.matvec(matrices, p), np.linalg.norm(p, axis=1)
    shift = -np.vecdot(force, p) / length**2
    np.testing.assert_allclose(force + shift[:, None] * p, 0, atol=1e-10)
    np.testing.assert_allclose(shift * (radii - length), 0, atol=1e-10)
    assert np.all(length <= radii * (1 + 1e-12))
    assert np.all(shift >= np.maximum(-np.tile(VALUES[:, 0], 3), 0) - 1e-10)


def test_exact_step_has_a_derivative_where_eigenvalues_repeat():
    def step(t):
        return ball_quadratic.exact(np.eye(N) + t * H[0], G[0] + t * G[1], 0.3 + t)

    both = jax.jit(lambda t: jax.jvp(step, (t,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, atol=1e-7)


def test_cheaper_steps_do_at_least_as_well_as_the_cauchy_point():
    @jax.jit
    @jax.vmap
    def steps(H, g, radius):
        return (
            ball_quadratic.cauchy_point(lambda v: H @ v, g, radius),
            ball_quadratic.steihaug(lambda v: H @ v, g, radius, 1e-12, 2 * N),
            ball_quadratic.dogleg(Dense(H), g, radius),
        )

    cauchy, steihaug, dogleg = jax.device_get(steps(H, G, RADII))
    size, convex = np.linalg.norm(G, axis=1), VALUES[:, 0] > 0
    promise = size * np.minimum(RADII, size / np.abs(VALUES).max(axis=1)) / 2
    assert np.all(model(H, G, cauchy) <= -promise)
    newton = -np.linalg.solve(H, G[..., None])[..., 0]
    inside = convex & (np.linalg.norm(newton, axis=1) < RADII)
    for p, applies in ((steihaug, slice(None)), (dogleg, convex)):
        assert np.all((model(H, G, p) <= model(H, G, cauchy) + 1e-12)[applies])
        np.testing.assert_allclose(p[inside], newton[inside], atol=1e-9)
        np.testing.assert_allclose(
            np.linalg.norm(p, axis=1)[convex & ~inside], RADII[convex & ~inside]
        )


@pytest.mark.parametrize(
    "remedy", [modification.shift, modification.clip_eigenvalues, modification.flip_pivots]
)
def test_remedies_give_a_definite_matrix_of_like_size(remedy):
    matrices = np.concatenate([H, [np.zeros((N, N)), np.ones((N, N)), 1 - np.eye(N)]])
    before = np.linalg.eigvalsh(matrices)
    after = np.linalg.eigvalsh(
        jax.jit(jax.vmap(lambda m: remedy(Dense(m), np.float64(0.01)).dense()))(matrices)
    )
    assert np.all(after >= 0.01 - 1e-12)
    assert np.all(after[:, -1] <= 20 * np.abs(before).max(axis=1) + 0.011)
    if remedy is modification.clip_eigenvalues:
        np.testing.assert_allclose(after, np.maximum(before, 0.01), atol=1e-12)


def test_box_step_is_feasible_and_lowers_the_model():
    B, (lower, upper) = (
        H @ H,
        np.maximum(np.random.default_rng(1).normal(size=(2, COUNT, N)) + 1, 0),
    )

    @jax.jit
    @jax.vmap
    def step(B, *rest):
        return box_quadratic.descend_in_box(box_quadratic.Curvature.of(Dense(B)), *rest)

    d = np.asarray(step(B, G, -lower, upper))
    projected = np.clip(-G / (VALUES**2).max(axis=1, keepdims=True), -lower, upper)
    assert np.all((-lower <= d) & (d <= upper))
    assert np.all(model(B, G, d) <= 0.9 * model(B, G, projected))
