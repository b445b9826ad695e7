"""Convex programs of one shape, so that each method compiles once, and checks in plain NumPy."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxopt_lite as jl

N, M, EQUALITIES = 4, 12, 2


class Data(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray


def padded(q, P=None, G=(), h=(), A=(), b=(), lb=-np.inf, ub=np.inf):
    """Spare variables are fixed at zero, spare inequalities are off and spare equalities 0 = 0."""
    n, eye = len(q), np.eye(N)

    def fill(values, shape, value=0.0):
        array = np.full(shape, value)
        array[tuple(map(slice, np.shape(values)))] = values
        return array

    eye[:n, :n] = 0 if P is None else P
    G, A = (fill(np.reshape(R, (-1, n)), (m, N)) for R, m in [(G, M), (A, EQUALITIES)])
    lb, ub = (fill(np.broadcast_to(bound, n), N) for bound in (lb, ub))
    P = eye * (P is not None)
    return Data(P, fill(q, N), G, fill(h, M, np.inf), A, fill(b, EQUALITIES), lb, ub)


def random_program(rng, kind="plain", rank=N):
    root, G, A = (rng.normal(size=(rows, N)) for rows in (rank, M, EQUALITIES))
    x, q, slack = rng.normal(size=N), 3 * rng.normal(size=N), rng.random(M)
    lb, ub = x - 2 * rng.random(N), x + 2 * rng.random(N)
    if kind == "degenerate":
        slack[:7], G[1], A[1], lb[0], ub[0] = 0, G[0], 2 * A[0], x[0], x[0]
    if kind == "unbounded":
        ray = np.linalg.qr(np.vstack([A, root]).T, mode="complete")[0][:, -1]
        G, q = -np.sign(G @ ray)[:, None] * G, q - (q @ ray + 1) * ray
        lb[:], ub[:] = -np.inf, np.inf
    P, h, b = root.T @ root, G @ x + slack, A @ x
    if kind == "infeasible":
        weights = rng.random(3)
        G[3], h[3] = -weights @ G[:3], -weights @ h[:3] - 0.3
    if kind == "badly scaled":
        D, E = 10 ** rng.uniform(-2, 2, N), 10 ** rng.uniform(-3, 3, M)
        P, q, G, h = D[:, None] * P * D, q * D, E[:, None] * G * D, h * E
        A, lb, ub = A * D, lb / D, ub / D
    return Data(P, q, G, h, A, b, lb, ub)


def solve(data, method, linear=False, **options):
    call, data = (jl.solve_lp, data[1:]) if linear else (jl.solve_qp, data)
    return call(*data, method=method, **options)


@functools.cache
def solver(method, linear):
    """From data and a direction in it to the solution, and its derivative in that direction."""

    def run(data):
        solution = solve(data, method, linear)
        return (solution.x, solution.value, solution.multipliers), solution.replace(state=None)

    @jax.jit
    def with_derivative(data, direction):
        _, derivative, solution = jax.jvp(run, (data,), (direction,), has_aux=True)
        return solution, derivative

    # Derivatives belong to the problem, not the method, so one precision is enough for them.
    plain = jax.jit(lambda data: (run(data)[1], None))

    def call(data, dtype="float64", direction=None):
        data = Data(*(np.asarray(part, dtype) for part in data))
        if dtype == "float32":
            return jax.device_get(plain(data))
        return jax.device_get(with_derivative(data, direction or Data(*map(np.zeros_like, data))))

    return call


def _combination(data, multipliers):
    """Cᵀy and dᵀy, each with the sum of the magnitudes of its terms."""
    eq, ineq, lower, upper = multipliers[:4]
    assert min(ineq.min(), lower.min(), upper.min()) >= 0
    C, y = np.vstack([data.A, data.G, -np.eye(N), np.eye(N)]), np.r_[eq, ineq, lower, upper]
    d = np.r_[data.b, data.h, -data.lb, data.ub]
    assert not y[d >= 1e20].any()
    d = np.where(d >= 1e20, 0, d)
    return y @ C, abs(y) @ abs(C), y @ d, abs(y) @ abs(d)


def assert_optimal(data, solution, tol):
    assert solution.status == jl.Status.CONVERGED
    (P, q, G, h, A, b, lb, ub), x = data, solution.x.astype(float)
    assert (G @ x - h <= tol * (1 + abs(G) @ abs(x))).all()
    assert (abs(A @ x - b) <= tol * (1 + abs(A) @ abs(x))).all()
    assert (np.maximum(lb - x, x - ub) <= tol * (1 + abs(x))).all()
    combined, terms, bound, bound_terms = _combination(data, solution.multipliers)
    assert (abs(P @ x + q + combined) <= tol * (1 + abs(P) @ abs(x) + abs(q) + terms)).all()
    assert abs(x @ P @ x + q @ x + bound) <= tol * (1 + abs(q) @ abs(x) + bound_terms)


def assert_infeasible(data, solution, tol):
    assert solution.status == jl.Status.INFEASIBLE
    combined, terms, bound, _ = _combination(data, solution.certificate.multipliers)
    assert abs(combined).max() <= tol * terms.max()
    np.testing.assert_allclose(bound, -1, rtol=100 * tol)


def assert_unbounded(data, solution, tol):
    assert solution.status == jl.Status.UNBOUNDED
    ray = solution.certificate.x
    errors = [*abs(data.P @ ray), *abs(data.A @ ray), *(data.G @ ray)[np.isfinite(data.h)]]
    errors += [*-ray[np.isfinite(data.lb)], *ray[np.isfinite(data.ub)]]
    assert max(errors) <= 10 * tol * abs(ray).max()
    np.testing.assert_allclose(data.q @ ray, -1, rtol=100 * tol)
