"""Dense QPs in 40 variables."""

from benchmarks.workloads import qp
from benchmarks.workloads.base import ByPrecision

WORKLOAD = qp.workload(
    batch=256,
    sizes=(40, 60, 10),
    qpax_tol=ByPrecision(3e-7, 9e-4),
    piqp_tol=ByPrecision(2e-7, 2e-4),
)
