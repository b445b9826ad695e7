"""The interior-point method for linear, quadratic and conic programs.

A method that needs a QP solved inside its own step calls `subproblem.solve_dense_qp`.
"""
