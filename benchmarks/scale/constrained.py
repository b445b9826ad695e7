"""Solve a problem with 100,000 variables and as many nonlinear constraints, with no matrix.

It finds the point nearest to a target whose neighbouring coordinates all lie in the unit disc.
"""

import argparse
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def discs(x, target):
    return x**2 + jnp.roll(x, -1) ** 2 - 1


def check(x, multipliers, target):
    """In NumPy: the violation, and the relative gap to the dual function, a lower bound."""
    weights = multipliers + np.roll(multipliers, 1)
    least = target / (1 + 2 * weights)  # The Lagrangian's minimiser.
    dual = np.sum((least - target) ** 2) / 2 + weights @ least**2 - multipliers.sum()
    value = np.sum((x - target) ** 2) / 2
    return max(np.max(x**2 + np.roll(x, -1) ** 2 - 1), 0), (value - dual) / value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--inner", help="the augmented Lagrangian's, in place of method=None")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    method = options.inner and jl.augmented_lagrangian(inner=options.inner)
    target = np.random.default_rng(0).normal(size=options.size)

    def solve(target):
        return jl.minimize(distance, jnp.zeros_like(target), (target,), ineq=discs, method=method)

    start = time.perf_counter()
    program = jax.jit(solve).lower(target).compile()
    compiled, cpu = time.perf_counter(), time.process_time()
    solution = jax.device_get(program(target))
    seconds, cpu = time.perf_counter() - compiled, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    multipliers = solution.multipliers.ineq
    violation, gap = check(solution.x, multipliers, target)

    print(f"{jl.Status(int(solution.status)).name} after {solution.steps} steps")
    print(f"compile {compiled - start:.1f} s, solve {seconds:.1f} s ({cpu:.1f} s of CPU)")
    print(f"peak memory {peak / 1e9:.2f} GB")
    print(f"{np.count_nonzero(multipliers > 0)} of {options.size} constraints active")
    print(f"violation {violation:.1e}, relative duality gap {gap:.1e}")
    if not (solution.success and multipliers.min() >= 0 and max(violation, abs(gap)) < 1e-6):
        sys.exit("The check failed.")


if __name__ == "__main__":
    main()
