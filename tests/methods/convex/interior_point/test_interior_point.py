"""Seeded problems with planted answers, checked in NumPy."""

import functools

import jax
import numpy as np
import pytest

import jaxopt_lite as jl

N, ROWS, EQUALITIES, COUNT = 5, 22, 2, 200


def planted(seed, flavour):
    """P, q, G, h, A and b, with the optimal value if there is one."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(seed % (N + 1), N))
    C, x, ray = rng.normal(size=(EQUALITIES + ROWS, N)), rng.normal(size=N), rng.normal(size=N)
    free = np.arange(len(C)) < EQUALITIES
    # Any number of rows is active, some with no multiplier, so that most problems are degenerate.
    active = free | (rng.random(len(C)) < rng.uniform(0, 0.5))
    dual = np.where(free, rng.normal(size=len(C)), active * rng.integers(0, 3, len(C)))
    slack, proof = ~active * rng.uniform(0.1, 2, len(C)), rng.integers(0, 3, len(C))
    if flavour == "infeasible":
        C -= np.outer(proof, proof @ C) / (proof @ proof)
        slack -= proof * (slack @ proof + 1) / (proof @ proof)
    if flavour == "unbounded":
        C -= np.outer(C @ ray + proof * ~free, ray) / (ray @ ray)
        root -= np.outer(root @ ray, ray) / (ray @ ray)
    P, d = root.T @ root, C @ x + slack
    q = -P @ x - C.T @ dual
    if flavour == "unbounded":
        q -= ray * (q @ ray + 1) / (ray @ ray)
    value = x @ (P @ x / 2 + q)
    if flavour == "rescaled":
        rows, columns = 10 ** rng.uniform(-3, 3, len(C)), 10 ** rng.uniform(-2, 2, N)
        P, q, C, d = (
            P * np.outer(columns, columns),
            q * columns,
            C * np.outer(rows, columns),
            d * rows,
        )
    return P, q, C[~free], d[~free], C[free], d[free], value


@functools.cache
def batch(flavour):
    return [
        np.stack(part) for part in zip(*(planted(s, flavour) for s in range(COUNT)), strict=True)
    ]


@jax.jit
def solve(data, tol=1e-8, warm_start=None):
    return jax.vmap(lambda d, w: jl.solve_qp(*d, method="interior_point", tol=tol, warm_start=w))(
        data, warm_start
    )


def apply(matrices, vectors):
    return np.einsum("bij,bj->bi", matrices, vectors)


@pytest.mark.parametrize("flavour", ["degenerate", "rescaled"])
def test_reaches_the_planted_value(flavour):
    *data, value = batch(flavour)
    solution = solve(data, 1e-8)
    assert solution.success.all(), solution
    assert solution.steps.max() <= 30
    np.testing.assert_allclose(solution.value, value, atol=1e-7, rtol=1e-8)
    np.testing.assert_allclose(solution.gap, 0, atol=1e-7)


def test_the_default_pivots_to_the_same_values_or_hands_over():
    """P is regular in one problem of six, and singular in the others."""
    default = jax.jit(jax.vmap(jl.solve_qp))
    for flavour in ("degenerate", "rescaled"):
        *data, value = batch(flavour)
        solution = default(*data)
        assert solution.success.all(), solution
        np.testing.assert_allclose(solution.value, value, atol=1e-7, rtol=1e-8)
        assert np.median(solution.steps[N :: N + 1]) == 1 < solution.steps.max()
    assert (default(*batch("infeasible")[:-1]).status == jl.Status.INFEASIBLE).all()


def test_infeasibility_comes_with_its_proof():
    *data, _ = _, _, G, h, A, b, _ = batch("infeasible")
    solution = jax.device_get(solve(data, 1e-8))
    assert (solution.status == jl.Status.INFEASIBLE).all(), solution
    y, z = solution.certificate.multipliers[:2]
    assert (z >= 0).all()
    np.testing.assert_allclose(apply(A.mT, y) + apply(G.mT, z), 0, atol=1e-6)
    np.testing.assert_allclose(np.sum(b * y, 1) + np.sum(h * z, 1), -1)


def test_unboundedness_comes_with_its_direction():
    *data, _ = P, q, G, _, A, _, _ = batch("unbounded")
    solution = jax.device_get(solve(data, 1e-8))
    assert (solution.status == jl.Status.UNBOUNDED).all(), solution
    ray = solution.certificate.x
    assert apply(G, ray).max() <= 1e-6
    np.testing.assert_allclose(np.c_[apply(A, ray), apply(P, ray)], 0, atol=1e-5)
    np.testing.assert_allclose(np.sum(q * ray, 1), -1)


def test_an_unreachable_tolerance_ends_promptly_at_a_good_point():
    *data, value = batch("degenerate")
    solution = solve(data, 1e-30)
    assert np.isin(solution.status, [jl.Status.STALLED, jl.Status.CONVERGED]).all(), solution
    assert np.median(solution.steps) < 50
    np.testing.assert_allclose(solution.value, value, atol=1e-8)


def test_a_warm_start_saves_steps():
    P, q, G, h, A, b, _ = batch("degenerate")
    data = [P + np.eye(N), q, G, h + 0.1, A, b]
    first = solve(data, 1e-8)
    assert np.median(solve(data, 1e-6, first).steps) == 0
    data[1] = q + 1e-3
    cold, warm = solve(data, 1e-8), solve(data, 1e-8, first)
    assert warm.success.all()
    assert warm.steps.mean() < 0.7 * cold.steps.mean()
    np.testing.assert_allclose(warm.value, cold.value, atol=1e-7)


@pytest.mark.parametrize(
    "family",
    [
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("socp", "socqp", "sdp")),
        "mixed",
    ],
)
def test_conic_programs_agree_with_clarabel(family):
    pytest.importorskip("clarabel")
    from benchmarks.suites import conic

    seeds, seen = range(18), set()
    for seed in seeds:
        data = _, q, A, b = conic.generate(conic.FAMILIES[family], seed)
        cones = conic.FAMILIES[family].cones
        status, value, _ = conic.solve_clarabel(cones, *data)
        if status is not None:
            outcome = conic.run(family, None, seeds, seed, status, value)
            assert outcome.solved, (seed, outcome)
        # Clarabel leaves some infeasible problems unsettled; a certificate is its own proof.
        solution = conic.solve_family(family, None, seeds)[0]
        status, certificate = jl.Status(int(solution.status[seed])).name, solution.certificate
        seen.add(status)
        if status == "INFEASIBLE":
            z = certificate.multipliers.cone[seed]
            errors = np.r_[A.T @ z, b @ z + 1, conic.project(cones, -z)]
            np.testing.assert_allclose(errors, 0, atol=1e-6)
        if status == "UNBOUNDED":
            x = certificate.x[seed]
            errors = np.r_[q @ x + 1, A @ x + conic.project(cones, -A @ x)]
            np.testing.assert_allclose(errors, 0, atol=1e-6)
    assert seen >= {"CONVERGED", "INFEASIBLE", "UNBOUNDED"}
