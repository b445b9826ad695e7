"""Ipopt, SciPy and JAXopt with exact derivatives: the reference for unlisted problems."""

import warnings

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

MAX_STEPS = 3000
IPOPT_SECONDS = 20.0


def solve(problem):
    """The point that each suitable peer reaches."""
    present = problem.constraints
    if present.keys() - {"bounds"}:
        methods = {"scipy-slsqp": ("SLSQP", {"ftol": 1e-12})}
    else:
        methods = {"scipy-lbfgsb": ("L-BFGS-B", {"ftol": 0.0, "gtol": 1e-9})}
    if not present:
        methods["scipy-bfgs"] = ("BFGS", {"gtol": 1e-9})
    with warnings.catch_warnings(action="ignore"):
        points = {name: scipy(problem, *method) for name, method in methods.items()}
        if present.keys() == {"bounds"}:
            points["jaxopt-lbfgsb"] = jaxopt_lbfgsb(problem)
    return {"ipopt": ipopt(problem), **points}


def jaxopt_lbfgsb(problem):
    import jaxopt

    solver = jaxopt.LBFGSB(problem.fun, tol=1e-9, maxiter=MAX_STEPS)
    return np.array(jax.jit(solver.run)(problem.x0, (problem.lower, problem.upper)).params)


def scipy(problem, method, options):
    def constraint(kind, position, sign):
        return {
            "type": kind,
            "fun": lambda x: sign * problem.linearize(x)[0][position],
            "jac": lambda x: sign * problem.linearize(x)[1][position],
        }

    present = problem.constraints
    return minimize(
        lambda x: tuple(part[0] for part in problem.linearize(x)),
        problem.x0,
        jac=True,
        method=method,
        bounds=Bounds(problem.lower, problem.upper) if "bounds" in present else None,
        constraints=[constraint(*c) for c in [("eq", 1, 1), ("ineq", 2, -1)] if c[0] in present],
        options={"maxiter": MAX_STEPS, **options},
    ).x


def ipopt(problem):
    import casadi

    class Callback(casadi.Callback):
        def __init__(self, name, function, inputs, outputs):
            super().__init__()
            self.function, self.inputs, self.outputs = function, inputs, outputs
            self.construct(name, {})

        def get_n_in(self):
            return len(self.inputs)

        def get_n_out(self):
            return len(self.outputs)

        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense(self.inputs[i], 1)

        def get_sparsity_out(self, i):
            return self.outputs[i]

        def eval(self, arguments):
            results = self.function(*(np.array(a).ravel() for a in arguments))
            pairs = zip(results, self.outputs, strict=True)
            return [casadi.project(casadi.DM(np.reshape(r, s.shape)), s) for r, s in pairs]

    def stacked(x, order):
        objective, eq, ineq = problem.linearize(x)[order]
        return objective, np.concatenate([eq, ineq])

    def hessian(x, _, weight, multipliers):
        return [np.array(problem.hessian(x, weight[0], *np.split(multipliers, [eq.size])))]

    (_, eq, ineq), _ = problem.linearize(problem.x0)
    n, m, dense = problem.x0.size, eq.size + ineq.size, casadi.Sparsity.dense
    values = Callback("values", lambda x: stacked(x, 0), [n], [dense(1), dense(m)])
    derivatives = {
        "grad_f": Callback(
            "grad_f", lambda x, _: [stacked(x, k)[0] for k in (0, 1)], [n, 0], [dense(1), dense(n)]
        ),
        "jac_g": Callback(
            "jac_g",
            lambda x, _: [stacked(x, k)[1] for k in (0, 1)],
            [n, 0],
            [dense(m), dense(m, n)],
        ),
        "hess_lag": Callback("hess_lag", hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    x = casadi.MX.sym("x", n)
    objective, constraints = values(x)
    settings = {"print_level": 0, "sb": "yes", "max_iter": MAX_STEPS, "max_cpu_time": IPOPT_SECONDS}
    settings["bound_relax_factor"] = 0.0  # so that its point is feasible to the suite's rule
    quiet = {"print_time": False, "show_eval_warnings": False}
    no_symbolic_derivatives = {"no_nlp_grad": True, "calc_lam_p": False}
    solver = casadi.nlpsol(
        "solver",
        "ipopt",
        {"x": x, "f": objective, "g": constraints},
        {"ipopt": settings, **derivatives, **quiet, **no_symbolic_derivatives},
    )
    lower = np.concatenate([np.zeros(eq.size), np.full(ineq.size, -np.inf)])
    result = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=lower, ubg=0)
    return np.array(result["x"]).ravel()
