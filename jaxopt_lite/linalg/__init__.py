"""Linear algebra. `system` is the interface for linear systems, and the rest its back ends."""

from jaxopt_lite.linalg.dense.matrix import Dense, materialise, require_fits, value_and_columns
from jaxopt_lite.linalg.iterative.matrix import Function
from jaxopt_lite.linalg.products import (
    Map,
    at,
    diagonal,
    divide,
    dot,
    matmul,
    matvec,
    max_norm,
    norm,
    or_one,
    put,
    root,
    vecmat,
)
from jaxopt_lite.linalg.saddle import SaddleFactorisation, SaddlePoint
from jaxopt_lite.linalg.sparse import Sparse, Stacked, stack, symmetric_part
from jaxopt_lite.linalg.system import Checked, Factorisation, Factors, Iterations, Kind, Operator
