import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize, rosen

import jaxopt_lite as jl


def test_takes_the_steps_of_scipy_on_a_function_that_jax_cannot_differentiate():
    x0, steps = np.array([-1.2, 1.0, 2.1]), 80

    def fun(x):
        return jax.pure_callback(lambda x: rosen(np.asarray(x)), jax.ShapeDtypeStruct((), float), x)

    solution = jl.minimize(fun, x0, method="nelder_mead", trace=True, max_steps=2000)
    simplex = np.vstack([x0, x0 + np.diag(0.1 * np.abs(x0))])
    options = {"initial_simplex": simplex, "adaptive": True, "maxiter": steps, "return_all": True}
    peer = minimize(rosen, x0, method="Nelder-Mead", options=options)
    # The first step here only evaluates the simplex.
    np.testing.assert_allclose(np.asarray(solution.trace.x)[2 : steps + 1], peer.allvecs[1:])
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, atol=1e-7)


def test_success_does_not_rest_on_the_gradient():
    functions = [
        lambda x: jax.lax.stop_gradient(jnp.sum((x - 1) ** 2)),
        lambda x: 30 * jnp.abs(x[0] - x[1]) + jnp.abs(x[1] + x[2] - 2) + jnp.abs(x[2] - 1),
        lambda x: jnp.max(jnp.abs(x - 1)),
        lambda x: 0 * x[0],
    ]

    @jax.jit
    @jax.vmap
    def solve(index, x0):
        return jl.minimize(lambda x: jax.lax.switch(index, functions, x), x0, method="nelder_mead")

    index = np.arange(80) % 4
    solution = jax.device_get(solve(index, 3 * np.random.default_rng(0).normal(size=(80, 3))))
    assert np.all(solution.success[index < 3])
    np.testing.assert_allclose(solution.x[index < 3], 1, atol=1e-5)
    assert np.all(solution.status[index == 3] == jl.Status.STALLED)
