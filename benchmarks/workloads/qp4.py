"""Dense QPs in 4 variables."""

from benchmarks.workloads import qp
from benchmarks.workloads.base import ByPrecision

WORKLOAD = qp.workload(
    batch=4096,
    sizes=(4, 8, 1),
    qpax_tol=ByPrecision(2e-6, 3e-4),
    piqp_tol=ByPrecision(2e-6, 2e-4),
)
