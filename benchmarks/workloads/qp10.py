"""Dense QPs in 10 variables."""

from benchmarks.workloads import qp
from benchmarks.workloads.base import ByPrecision

WORKLOAD = qp.workload(
    batch=1024,
    sizes=(10, 20, 2),
    qpax_tol=ByPrecision(7e-7, 9e-4),
    piqp_tol=ByPrecision(1e-6, 2e-4),
)
