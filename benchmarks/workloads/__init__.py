"""The speed workloads. Each can be used alone, for profiling:

jax.config.update("jax_enable_x64", True)
workload = workloads.load("qp10")
data = workload.data(seed=0)
result = jax.jit(workload.batched(workload.ours))(*data)
workload.share_accurate(result.answer, data)
"""

import importlib

LISTED = (
    *("rosenbrock", "logistic", "hypergradient", "lasso", "curve_fit"),
    *("qp4", "qp10", "qp40", "nlp", "large", "kinematics", "equilibrium"),
)
# Never tune the library on these: they show whether gains carry over to other problems.
HELD_OUT = ("poisson", "control")


def load(name):
    return importlib.import_module(f"benchmarks.workloads.{name}").WORKLOAD
