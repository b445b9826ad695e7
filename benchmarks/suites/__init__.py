"""Public test collections, solved in float64 with default settings.

Each module gives `cases(...)` for the runner and `load(...)` for one problem:

    problem = cutest.load("HS71")
    jl.minimize(problem.fun, problem.x0, **problem.constraints)

    dataset = nist.load(data_dir, "Misra1a")
    jl.least_squares(dataset.residual, dataset.starts[0])

    program = convex.load(data_dir, "maros_meszaros", "HS118")
    jl.solve_qp(**program.arguments())
"""

import jax

jax.config.update("jax_enable_x64", True)
