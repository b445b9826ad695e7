"""Whatever would form too large a dense matrix refuses, with the limit and what to use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.compat.linear_solve import solve_lu

LARGE = 200_000


def squares(x):
    return jnp.sum((x - 1) ** 2)


def minimize(method, **keywords):
    return lambda x: jl.minimize(squares, x, method=method, **keywords)


def root(**keywords):
    return lambda x: jl.root(jnp.sin, x, **keywords)


def linear_program(method):
    return lambda x: jl.solve_lp(x + 1, lb=0.0, method=method)


def check(x):
    return jl.check_kkt(jl.Problem(squares), jl.minimize(squares, x))


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        *((minimize(name), "lbfgs") for name in ("bfgs", "dfp", "sr1", "nelder_mead")),
        (minimize("bfgs", bounds=(0, 1)), "lbfgs"),
        (minimize(jl.newton()), "newton_cg"),
        (minimize(jl.trust_region(subproblem="exact")), "steihaug"),
        (minimize("interior_point", eq=jnp.sum), "augmented_lagrangian"),
        (minimize("sqp", eq=jnp.sum), "augmented_lagrangian"),
        (minimize(jl.penalty(inner="bfgs"), eq=jnp.sum), "lbfgs"),
        (root(method="newton"), "newton_cg"),
        (root(bounds=(0, 1)), "newton_cg"),
        (root(method=jl.broyden(initial="jacobian")), "identity"),
        (lambda x: jl.least_squares(jnp.sin, x, matrix_free=False), "matrix_free=True"),
        (lambda x: jl.least_squares(jnp.sin, x, covariance=True), "covariance=False"),
        *((linear_program(name), "sparse") for name in (None, "active_set", "seidel", "admm")),
        (check, "optimality"),
        (lambda x: solve_lu(lambda v: v, x), "solve_cg"),
    ],
)
def test_a_matrix_past_the_limit_is_refused(call, instead):
    with pytest.raises(ValueError, match=f"The limit is 8 GiB.*Use .*{instead}"):
        jax.eval_shape(call, np.zeros(LARGE))


@pytest.mark.parametrize(
    ("call", "size"),
    [
        (minimize("bfgs"), 32_768),
        (minimize("trust_region"), LARGE),
        (root(method="broyden"), LARGE),
    ],
)
def test_what_is_within_the_limit_is_taken(call, size):
    assert jax.eval_shape(call, np.zeros(size)).x.shape == (size,)
