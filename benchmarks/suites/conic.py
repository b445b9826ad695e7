"""200 seeded second-order and semidefinite programs, judged against Clarabel.

Solved means Clarabel's status and, with a solution, its value to 1e-6·max(1, |value|) at a point
in the cones. A problem that Clarabel does not settle is left out. Each family is one batch.
"""

import dataclasses
import functools
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

import jaxopt_lite as jl
from benchmarks.suites.common import Case, Outcome
from jaxopt_lite.cones import nonnegative, psd, second_order, zero

TOLERANCE = 1e-6
SEEDS = 50
FLAVOURS = ("interior", "planted", "rescaled", "random", "infeasible", "unbounded")


class Family(NamedTuple):
    variables: int
    cones: tuple
    quadratic: bool


FAMILIES = {
    "socp": Family(12, (zero(2), nonnegative(5), *[second_order(4)] * 4), False),
    "socqp": Family(30, (second_order(20), zero(4), *[second_order(3)] * 8), True),
    "sdp": Family(15, (psd(8),), False),
    "mixed": Family(20, (zero(3), psd(4), nonnegative(6), second_order(6), psd(4)), True),
}
STATUSES = {"Solved": "CONVERGED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}


def project(cones, v):
    """The nearest point of the cones, computed without the library."""
    parts = np.split(v, np.cumsum([cone.size for cone in cones])[:-1])
    return np.concatenate([_project(cone, part) for cone, part in zip(cones, parts, strict=True)])


def _project(cone, v):
    if isinstance(cone, second_order):
        length = np.linalg.norm(v[1:])
        if length <= abs(v[0]):
            return v * (v[0] > 0)
        return (v[0] + length) / 2 * np.r_[1, v[1:] / length]
    if isinstance(cone, psd):
        lower, matrix = np.tril_indices(cone.n), np.zeros((cone.n, cone.n))
        weights = np.where(lower[0] == lower[1], 1, 2**0.5)
        matrix[lower] = v / weights
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 0) @ vectors.T)[lower] * weights
    return np.maximum(v, 0) * isinstance(cone, nonnegative)


def generate(family, seed):
    """P, q, A and b. The seed also picks the flavour."""
    rng, flavour = np.random.default_rng(seed), FLAVOURS[seed % len(FLAVOURS)]
    n, cones = family.variables, family.cones
    m = sum(cone.size for cone in cones)

    def complementary():
        v = rng.normal(size=m)
        return project(cones, v), project(cones, v) - v

    def interior():
        return [sum(side) / 8 for side in zip(*(complementary() for _ in range(16)), strict=True)]

    A, x, root = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=(n // 3, n))
    s, z = complementary() if flavour in ("planted", "rescaled") else interior()
    ray_s, ray_z = interior()
    ray_x = rng.normal(size=n)
    if flavour == "infeasible":
        A -= np.outer(ray_z, ray_z @ A) / (ray_z @ ray_z)
    if flavour == "unbounded":
        A -= np.outer(A @ ray_x + ray_s, ray_x) / (ray_x @ ray_x)
        root -= np.outer(root @ ray_x, ray_x) / (ray_x @ ray_x)
    P = root.T @ root * family.quadratic / n
    q, b = -P @ x - A.T @ z, A @ x + s
    if flavour == "infeasible":
        b -= ray_z * (b @ ray_z + 1) / (ray_z @ ray_z)
    if flavour == "unbounded":
        q -= ray_x * (q @ ray_x + 1) / (ray_x @ ray_x)
    if flavour == "random":
        q, b = rng.normal(size=n), rng.normal(size=m) + s
    if flavour == "rescaled":
        columns = 10 ** rng.uniform(-2, 2, n)
        rows = np.repeat(10 ** rng.uniform(-2, 2, len(cones)), [cone.size for cone in cones])
        return P * np.outer(columns, columns), q * columns, A * np.outer(rows, columns), b * rows
    return P, q, A, b


def solve_clarabel(cones, P, q, A, b):
    """The status in our words (None if it is not settled), the value and the time."""
    import clarabel

    kinds = {
        zero: clarabel.ZeroConeT,
        nonnegative: clarabel.NonnegativeConeT,
        second_order: clarabel.SecondOrderConeT,
        psd: clarabel.PSDTriangleConeT,
    }
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    data = sparse.csc_matrix(np.triu(P)), q, sparse.csc_matrix(A), b
    start = time.perf_counter()
    solver = clarabel.DefaultSolver(*data, [kinds[type(c)](c.n) for c in cones], settings)
    result = solver.solve()
    return STATUSES.get(str(result.status)), result.obj_val, time.perf_counter() - start


@functools.cache
def solve_family(name, method, seeds):
    """The solutions, and an outcome that holds one problem's share of the times."""
    family = FAMILIES[name]

    def solve(P, q, A, b):
        return jl.solve_conic(P if family.quadratic else None, q, A, b, family.cones, method=method)

    data = [np.stack(part) for part in zip(*(generate(family, s) for s in seeds), strict=True)]
    start = time.perf_counter()
    compiled = jax.jit(jax.vmap(solve)).lower(*data).compile()
    ready = time.perf_counter()
    solutions = jax.device_get(compiled(*data))
    seconds, compile_seconds = np.array([time.perf_counter() - ready, ready - start]) / len(seeds)
    return solutions, Outcome("", seconds=seconds, compile_seconds=compile_seconds)


def run(name, method, seeds, seed, expected, best):
    solutions, times = solve_family(name, method, seeds)
    solution = jax.tree.map(lambda leaf: leaf[seeds.index(seed)], solutions)
    status, x = jl.Status(int(solution.status)).name, solution.x
    P, q, A, b = generate(FAMILIES[name], seed)
    value, slack = x @ (P @ x / 2 + q), b - A @ x
    outcome = dataclasses.replace(times, status=status, steps=int(solution.steps), value=value)
    outcome.solved, outcome.detail = status == expected, FLAVOURS[seed % len(FLAVOURS)]
    if expected == "CONVERGED":
        outside = np.abs(slack - project(FAMILIES[name].cones, slack))
        violation = np.max(outside) / (1 + np.max(np.abs(A) @ np.abs(x)))
        error = abs(value - best) / max(1, abs(best))
        outcome.solved &= bool(max(violation, error) <= TOLERANCE)
        outcome.detail += f" violation={violation:.0e} error={error:.0e}"
    outcome.false_success = status == "CONVERGED" and not outcome.solved
    return outcome


def cases(suite, options):
    """With `unlisted`, the next 50 seeds of each family."""
    seeds = range(SEEDS, 2 * SEEDS) if options.unlisted else range(SEEDS)
    for name, family in FAMILIES.items():
        for seed in (seed for seed in seeds if options.selects(f"{name}{seed}")):
            expected, best, seconds = solve_clarabel(family.cones, *generate(family, seed))
            if expected is not None:
                yield Case(
                    f"{name}{seed}",
                    functools.partial(run, name, options.method, seeds, seed, expected, best),
                    ["clarabel"],
                    {"clarabel": lambda seconds=seconds: (True, seconds)},
                )
