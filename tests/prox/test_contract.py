"""What every term and set must do, checked against CVXPY and finite differences.

Each operator is compiled once, with its derivatives, for a batch of random and awkward points.
"""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_lite import prox, sets
from jaxopt_lite.tracing.program import equations

N, STEP, H = 6, 0.7, 1e-6
rng = np.random.default_rng(0)
a, w = rng.normal(size=N), np.array([0.5, 1.0, 0.1, 2.0, 0.3, 0.7])
G, E = rng.normal(size=(8, N)), rng.normal(size=(2, N))
Q = G[:4].T @ G[:4]  # singular
ROWS, COLUMNS = np.array([1.0, 0.7]), np.array([0.2, 0.6, 0.9])


def case(build, reference, shape=(N,)):
    """`build(p)` at p = 0 is the operator that `reference(z)` describes to CVXPY."""
    return build, reference, shape


TERMS = {
    "l1": case(lambda p: prox.l1(w + p), lambda z: w @ cp.abs(z)),
    "l1_nonnegative": case(lambda p: prox.l1(w + p, nonnegative=True), lambda z: [w @ z, z >= 0]),
    "l2": case(lambda p: prox.l2(2 + p), lambda z: 2 * cp.norm(z)),
    "squared_l2": case(lambda p: prox.squared_l2(w + p), lambda z: w @ z**2 / 2),
    "elastic_net": case(
        lambda p: prox.elastic_net(w + p, 2 - p), lambda z: w @ cp.abs(z) + cp.sum_squares(z)
    ),
    "group_lasso": case(
        lambda p: prox.group_lasso(w[:2] + p), lambda z: w[:2] @ cp.norm(z, axis=1), (2, 3)
    ),
    "group_lasso_labels": case(
        lambda p: prox.group_lasso(w[:2] + p, groups=[1, 0, 0, 1, 1, 1]),
        lambda z: w[0] * cp.norm(z[1:3]) + w[1] * cp.norm(z[[0, 3, 4, 5]]),
    ),
    "linf": case(lambda p: prox.linf(2 + p), lambda z: 2 * cp.norm_inf(z)),
    "hinge": case(
        lambda p: prox.hinge(w + p, a + p, 0.5 + p), lambda z: w @ cp.pos(0.5 - cp.multiply(a, z))
    ),
    "huber": case(lambda p: prox.huber(w + p, 0.8 + p), lambda z: w @ cp.huber(z, 0.8) / 2),
    "nuclear": case(lambda p: prox.nuclear(1 + p), cp.normNuc, (3, 4)),
    "total_variation": case(
        lambda p: prox.total_variation(w[:5] + p), lambda z: w[:5] @ cp.abs(cp.diff(z))
    ),
    "log_barrier": case(lambda p: prox.log_barrier(w + p), lambda z: -w @ cp.log(z)),
    "quadratic": case(
        lambda p: prox.quadratic(Q * (1 + p), a + p),
        lambda z: cp.sum_squares(G[:4] @ z) / 2 + a @ z,
    ),
    "bounded": case(
        lambda p: prox.bounded(prox.l1(w + p), p - 0.5, w - p),
        lambda z: [w @ cp.abs(z), z >= -0.5, z <= w],
    ),
    "conjugate_huber": case(
        lambda p: prox.conjugate(prox.huber(w + p)), lambda z: [z**2 @ (0.5 / w), cp.abs(z) <= w]
    ),
    "conjugate_ball": case(
        lambda p: prox.conjugate(prox.indicator(sets.l2_ball(2 + p))), lambda z: 2 * cp.norm(z)
    ),
}
SETS = {
    "box": case(lambda p: sets.box(p - w, 1 + p), lambda z: [z >= -w, z <= 1]),
    "nonnegative": case(lambda p: sets.nonnegative(), lambda z: [z >= 0]),
    "hyperplane": case(lambda p: sets.hyperplane(a + p, 1 + p), lambda z: [a @ z == 1]),
    "halfspace": case(lambda p: sets.halfspace(a + p, 1 + p), lambda z: [a @ z <= 1]),
    "affine": case(lambda p: sets.affine(E + p, w[:2] + p), lambda z: [E @ z == w[:2]]),
    "l2_ball": case(lambda p: sets.l2_ball(2 + p, p), lambda z: [cp.norm(z) <= 2]),
    "l1_ball": case(lambda p: sets.l1_ball(2 + p, p), lambda z: [cp.norm1(z) <= 2]),
    "linf_ball": case(lambda p: sets.linf_ball(w + p, a + p), lambda z: [cp.abs(z - a) <= w]),
    "ellipsoid": case(
        lambda p: sets.ellipsoid(Q * (1 + p), 2 + p, p), lambda z: [cp.norm(G[:4] @ z) <= 2]
    ),
    "simplex": case(lambda p: sets.simplex(2 + p), lambda z: [z >= 0, cp.sum(z) == 2]),
    "long_simplex": case(lambda p: sets.simplex(2 + p), lambda z: [z >= 0, cp.sum(z) == 2], (40,)),
    "box_section": case(
        lambda p: sets.box_section(p, w + p, a + p, 0.2 + p),
        lambda z: [z >= 0, z <= w, a @ z == 0.2],
    ),
    "polyhedron": case(
        lambda p: sets.polyhedron(G + p, 1 + p, E + p, w[:2] + p),
        lambda z: [G @ z <= 1, E @ z == w[:2]],
    ),
    "second_order_cone": case(
        lambda p: sets.second_order_cone(), lambda z: [cp.norm(z[1:]) <= z[0]]
    ),
    "psd_cone": case(lambda p: sets.psd_cone(), lambda z: [z == z.T, z >> 0], (4, 4)),
    "birkhoff": case(
        lambda p: sets.birkhoff(), lambda z: [z >= 0, z.sum(0) == 1, z.sum(1) == 1], (4, 4)
    ),
    "transport": case(
        lambda p: sets.transport(ROWS + 3 * p, COLUMNS + 2 * p),
        lambda z: [z >= 0, z.sum(1) == ROWS, z.sum(0) == COLUMNS],
        (2, 3),
    ),
    "along_axis": case(
        lambda p: sets.along_axis(sets.l2_ball(1 + p), 0),
        lambda z: [cp.norm(z, axis=0) <= 1],
        (2, 3),
    ),
}
CASES = TERMS | SETS


def term_for(name, p):
    built = CASES[name][0](p)
    return prox.indicator(built) if name in SETS else built


def points(shape):
    """Random points at three scales, then zero and points with ties or repeated eigenvalues."""
    random = np.random.default_rng(1)
    found = [scale * random.normal(size=shape) for scale in (0.2, 1, 3) for _ in range(4)]
    found += [np.zeros(shape), np.full(shape, 3.0), np.resize([3.0, 3.0, -2.0], shape)]
    if len(shape) == 2:
        found += [np.eye(*shape) * np.resize(d, shape[1]) for d in ([2.0], [2, 2, -0.3, -0.3])]
    return np.stack(found)


@functools.cache
def program(name):
    """Maps rows (x, p, step) and directions to outputs, gradients and the tangents of both."""
    shape = CASES[name][2]

    def outputs(v):
        term = term_for(name, v[-2])
        z = term.prox(v[:-2].reshape(shape), v[-1])
        return jnp.append(z, term.value(z))

    def with_gradient(v):
        out, pullback = jax.vjp(outputs, v)
        return out, pullback(np.cos(np.arange(out.size)))[0]

    return jax.jit(jax.vmap(lambda v, d: jax.jvp(with_gradient, (v,), (d,))))


def run(name, x, shift=0.0):
    v = np.c_[x.reshape(len(x), -1), np.zeros(len(x)), np.full(len(x), STEP)]
    d = np.random.default_rng(2).normal(size=v.shape)
    return jax.tree.map(np.asarray, program(name)(v + shift * d, d)), d


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_cvxpy(name):
    _, reference, shape = CASES[name]
    x = points(shape)
    ((out, _), _), _ = run(name, x)
    z, given = cp.Variable(shape), cp.Parameter(shape)
    pieces = reference(z)
    pieces = pieces if isinstance(pieces, list) else [pieces]
    constraints = [piece for piece in pieces if isinstance(piece, cp.Constraint)]
    value = cp.Constant(0) if name in SETS else pieces[0]
    objective = value + cp.sum_squares(z - given) / (2 * STEP)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for given.value, ours in zip(x, out, strict=True):
        best = problem.solve("CLARABEL")
        z.value = ours[:-1].reshape(shape)
        assert all(np.max(constraint.violation()) < 1e-12 for constraint in constraints)
        assert objective.value <= best + 1e-7 * (1 + abs(best))
        assert ours[-1] == pytest.approx(value.value, abs=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_is_firmly_nonexpansive_and_projections_are_idempotent(name):
    x = points(CASES[name][2])
    z = run(name, x)[0][0][0][:, :-1]
    dx, dz = (v[:, None] - v for v in (x.reshape(z.shape), z))
    assert np.all(np.sum(dz * dz, -1) <= np.sum(dz * dx, -1) + 1e-12)
    if name in SETS:
        (again, _), tangents = run(name, z)[0]
        np.testing.assert_allclose(again[:, :-1], z, atol=1e-13)
        assert all(np.isfinite(tangent).all() for tangent in tangents)


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    x = points(CASES[name][2])
    ((out, gradient), (slope, curvature)), d = run(name, x)
    assert all(np.isfinite(v).all() for v in (gradient, slope, curvature))
    # The value of a conjugate without a closed form promises only half the digits.
    agreement = 1e-6 if name == "conjugate_ball" else 1e-11
    weights = np.cos(np.arange(out.shape[1]))
    np.testing.assert_allclose(np.sum(gradient * d, 1), slope @ weights, atol=agreement)
    ahead, behind = (run(name, x, shift)[0][0] for shift in (H, -H))
    smooth = np.abs(ahead[0] - 2 * out + behind[0]).max(1) < 1e-3 * H
    assert smooth[:12].all()
    first, second = ((u - v) / (2 * H) for u, v in zip(ahead, behind, strict=True))
    np.testing.assert_allclose(slope[smooth], first[smooth], rtol=1e-6, atol=1e-6)
    if name != "conjugate_ball":
        np.testing.assert_allclose(curvature[smooth], second[smooth], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_float32_stays_float32_with_float64_parameters(name):
    def apply(x, p):
        term = term_for(name, p)
        return term.prox(x, np.float64(STEP)), term.value(x), term.valid()

    x = np.zeros(CASES[name][2], np.float32)
    traced, (z, value, valid) = jax.make_jaxpr(apply, return_shape=True)(x, np.float64(0))
    assert (z.shape, z.dtype, value.shape, value.dtype) == (x.shape, x.dtype, (), x.dtype)
    assert (valid.shape, valid.dtype) == ((), bool)
    # By default, an accelerator multiplies float32 matrices with half the digits.
    products = [eqn for eqn in equations(traced.jaxpr) if eqn.primitive.name == "dot_general"]
    assert all("HIGHEST" in str(eqn.params["precision"]) for eqn in products)
