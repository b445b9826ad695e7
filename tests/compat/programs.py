"""A program for each class, written once for either library.

Each takes the library, a parameter θ and more options, and returns `(solver, start, arguments)`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(12, 4)), rng.normal(size=12)
TARGETS = rng.normal(size=(12, 2))
Q, C = X.T @ X / 12 + np.eye(4), np.array([1.0, -2.0, 0.5, 1.5])
A, G = rng.normal(size=(1, 4)), rng.normal(size=(3, 4))
BOX = np.full(4, -0.1), np.full(4, 0.3)
TIGHT = {"tol": 1e-9, "maxiter": 3000}
SIMPLE_SEARCH = {"linesearch": "backtracking"}  # JAXopt compiles this one much faster.
THETA = 0.3


def tree_loss(params, weight, data):
    errors = data[0] @ params["w"] + params["b"] - data[1]
    return jnp.mean(jnp.cosh(errors)) + weight * jnp.sum(params["w"] ** 2), errors


def vector_loss(x, weight):
    return jnp.mean((X @ x - Y) ** 2) + weight * jnp.sum(jnp.cosh(x - 1))


def residuals(x, weight):
    return jnp.concatenate([jnp.tanh(X @ x / 4) - Y / 4, weight * x])


def contraction(x, weight):
    return weight * jnp.tanh(Q @ x / 2 + C)


def smooth(name, **own):
    def program(jaxopt, theta, **options):
        solver = getattr(jaxopt, name)(tree_loss, has_aux=True, **TIGHT | own | options)
        return solver, {"w": jnp.zeros(4), "b": jnp.zeros(())}, {"weight": theta, "data": (X, Y)}

    return program


def on_vector(name, function, **own):
    def program(jaxopt, theta, **options):
        return getattr(jaxopt, name)(function, **TIGHT | own | options), jnp.zeros(4), (theta,)

    return program


def lbfgsb(jaxopt, theta, **options):
    solver = jaxopt.LBFGSB(jax.value_and_grad(vector_loss), value_and_grad=True, **TIGHT | options)
    return solver, jnp.zeros(4), ((BOX[0], theta * jnp.ones(4)), 2 * theta)


def proximal(jaxopt, theta, **options):
    squares = jaxopt.objective.least_squares
    solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, **TIGHT | options)
    return solver, jnp.zeros(4), (theta / 3, (X, Y + theta))


def projected(jaxopt, theta, **options):
    simplex = jaxopt.projection.projection_simplex
    solver = jaxopt.ProjectedGradient(vector_loss, simplex, **TIGHT | options)
    return solver, jnp.ones(4) * (1 + theta) / 4, (1 + theta, theta)


def mirror(jaxopt, theta, **options):
    step = jaxopt.MirrorDescent.make_projection_grad(lambda y, _: jax.nn.softmax(y), jnp.log)
    solver = jaxopt.MirrorDescent(vector_loss, step, **{"stepsize": 0.3} | TIGHT | options)
    return solver, jnp.ones(4) / 4, (None, 10 * theta)


def block(jaxopt, theta, **options):
    squares, groups = jaxopt.objective.least_squares, jaxopt.prox.prox_group_lasso
    solver = jaxopt.BlockCoordinateDescent(squares, groups, **TIGHT | options)
    return solver, jnp.zeros((4, 2)), {"hyperparams_prox": theta / 2, "data": (X, TARGETS)}


def bisection(jaxopt, theta, **options):
    options = TIGHT | {"check_bracket": False} | options
    return jaxopt.Bisection(lambda x, a: x**3 - a, 0, 2, **options), None, (theta,)


def equality(jaxopt, theta, **options):
    solver = jaxopt.EqualityConstrainedQP(**TIGHT | options)
    return solver, None, {"params_obj": (Q * (1 + theta), C), "params_eq": (A, theta * jnp.ones(1))}


def box_cd(jaxopt, theta, **options):
    objective = Q + theta * jnp.eye(4), jnp.asarray(C) * theta
    return jaxopt.BoxCDQP(**TIGHT | options), jnp.zeros(4), (objective, tuple(map(jnp.array, BOX)))


def osqp(jaxopt, theta, **options):
    data = (Q, C * theta), (A, theta * jnp.ones(1)), (G, jnp.array([-0.1, 0.1, 5.0]))
    return jaxopt.OSQP(**TIGHT | options), None, data


def box_osqp(jaxopt, theta, **options):
    limits = jnp.array([theta, -jnp.inf, -1.0]), jnp.array([2.0, -theta, jnp.inf])
    solver = jaxopt.BoxOSQP(matvec_Q=lambda scale, x: scale * Q @ x, **TIGHT | options)
    data = (1 + theta, C / 10), G, limits
    return solver, solver.init_params(None, *data), data


def scipy(jaxopt, theta, **options):
    solver = jaxopt.ScipyMinimize(fun=vector_loss, method="BFGS", **TIGHT | options)
    return solver, jnp.zeros(4), (theta,)


def scipy_bounded(jaxopt, theta, **options):
    solver = jaxopt.ScipyBoundedMinimize(fun=vector_loss, method="l-bfgs-b", tol=1e-12, **options)
    return solver, jnp.zeros(4), ((BOX[0], theta * jnp.ones(4)), 2 * theta)


PROGRAMS = {
    "GradientDescent": smooth("GradientDescent"),
    "BFGS": smooth("BFGS", **SIMPLE_SEARCH),
    "LBFGS": smooth("LBFGS", **SIMPLE_SEARCH),
    "LBFGSB": lbfgsb,
    "NonlinearCG": smooth("NonlinearCG", **SIMPLE_SEARCH),
    "ProximalGradient": proximal,
    "ProjectedGradient": projected,
    "MirrorDescent": mirror,
    "BlockCoordinateDescent": block,
    "OptaxSolver": smooth("OptaxSolver", opt=optax.sgd(0.1, 0.5), implicit_diff=True),
    "GaussNewton": on_vector("GaussNewton", residuals),
    "LevenbergMarquardt": on_vector("LevenbergMarquardt", residuals),
    "Bisection": bisection,
    "Broyden": on_vector("Broyden", lambda x, a: x - contraction(x, a), maxiter=50),
    "FixedPointIteration": on_vector("FixedPointIteration", contraction),
    "AndersonAcceleration": on_vector("AndersonAcceleration", contraction),
    "EqualityConstrainedQP": equality,
    "BoxCDQP": box_cd,
    "OSQP": osqp,
    "BoxOSQP": box_osqp,
    "ScipyMinimize": scipy,
    "ScipyBoundedMinimize": scipy_bounded,
}


def call(method, *leading, arguments):
    """Pass a program's arguments by keyword if they are a dict, and else by position."""
    if isinstance(arguments, dict):
        return method(*leading, **arguments)
    return method(*leading, *arguments)


def assert_close(ours, theirs, tolerance):
    assert jax.tree.map(jnp.shape, jax.tree.leaves(ours)) == jax.tree.map(
        jnp.shape, jax.tree.leaves(theirs)
    )
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)
