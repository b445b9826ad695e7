"""Time one contender on one workload, and check its answers."""

import functools
import math
import time

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.workloads.base import Result, SelfTimed
from jaxopt_lite.backend import batching
from jaxopt_lite.tracing.closure import Closure

REPEATS = 5
REQUIRED_SHARE = 0.99
# The fixed tolerances were found on one seed. On another, a contender that just misses
# gets a tighter one; to drop a peer for that would flatter us.
TIGHTENINGS = (1.0, 0.5, 0.2, 0.05, 0.01)
# A native peer that is shown only for scale is not repeated beyond this many seconds.
NATIVE_BUDGET = 2.0


def timed(function, *inputs):
    start = time.perf_counter()
    output = jax.block_until_ready(function(*inputs))
    seconds = time.perf_counter() - start
    return output, output.seconds if isinstance(output, SelfTimed) else seconds


def best_time(function, inputs, budget=math.inf):
    times = []
    while len(times) < REPEATS and sum(times) < budget:
        times.append(timed(function, *inputs)[1])
    return min(times)


def compile_afresh(function, data):
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*data).compile()
    seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return compiled, {"compile_seconds": seconds, "peak_bytes": size}


def measure(workload, contender, data):
    """The contender's row of figures."""
    if contender is not workload.native:
        # Importing a peer is no part of its compile time.
        jax.eval_shape(workload.batched(contender), *data)
        return measure_when_accurate(workload, contender, data)
    data = [np.array(array, float) for array in data]
    if len(data[-1]) > 1:  # Nor of a native peer's time, so solve one problem first.
        first = [array[:1] for array in data[workload.shared :]]
        contender.solve(contender.tol.current, *data[: workload.shared], *first)
    with threadpool_limits(1):  # BLAS threads only slow such small problems down.
        return measure_when_accurate(workload, contender, data)


def measure_when_accurate(workload, contender, data):
    """The figures at the first tolerance that passes the check."""
    native = contender is workload.native
    for factor in TIGHTENINGS:
        tol = factor * contender.tol.current
        if native:
            function, row = functools.partial(contender.solve, tol), {}
        else:
            function, row = compile_afresh(workload.batched(contender, tol), data)
        output, seconds = timed(function, *data)
        share = workload.share_accurate(getattr(output, "answer", output), data)
        if share >= REQUIRED_SHARE:
            budget = NATIVE_BUDGET if native and workload.peers else math.inf
            if seconds < budget:
                seconds = best_time(function, data, budget)
            break
    if isinstance(output, Result):
        row |= {key: float(np.mean(getattr(output, key))) for key in ("steps", "evaluations")}
    return row | {"seconds": seconds, "tol": tol, "share": share, "passed": share >= REQUIRED_SHARE}


def floor_seconds(workload, data, ours):
    """Our mean count of evaluations or factorisations, times the fastest way to make one."""

    def in_kernel(*problem):
        return batching.call(Closure.trace(lambda: workload.unit(*problem)))

    ways = (jax.jit(workload.over_batch(way)) for way in (workload.unit, in_kernel))
    return ours[workload.units] * min(best_time(way.lower(*data).compile(), data) for way in ways)
