"""The JAX peers behind one signature: solve(tol, x0, *args) -> x.

They are imported on first use, so that our side runs without them.
"""

import jax
import jax.numpy as jnp

# For JAXopt's L-BFGS: halving from a unit step beats its default search, zoom, on these problems.
BACKTRACKING = {
    "linesearch": "backtracking",
    "condition": "wolfe",
    "decrease_factor": 0.5,
    "linesearch_init": "max",
}


def optimistix_minimize(fun, method, max_steps=1000, **options):
    def solve(tol, x0, *args):
        import lineax
        import optimistix as optx

        return optx.minimise(
            lambda x, args: fun(x, *args),
            getattr(optx, method)(rtol=tol, atol=tol, **options),
            x0,
            args,
            max_steps=max_steps,
            throw=False,
            # These two matter only to derivatives.
            adjoint=optx.ImplicitAdjoint(lineax.Cholesky()),
            tags=frozenset({lineax.positive_semidefinite_tag}),
        ).value

    return solve


def optimistix_least_squares(residual, method, max_steps=200):
    def solve(tol, x0, *args):
        import lineax
        import optimistix as optx

        # The normal equations are faster than its default, QR.
        solver = getattr(optx, method)(tol, tol, linear_solver=lineax.Normal(lineax.Cholesky()))
        return optx.least_squares(
            lambda x, args: residual(x, *args), solver, x0, args, max_steps=max_steps, throw=False
        ).value

    return solve


def jaxopt_solver(fun, method, max_steps=1000, **options):
    def solve(tol, x0, *args):
        import jaxopt

        solver = getattr(jaxopt, method)(fun, tol=tol, maxiter=max_steps, verbose=False, **options)
        return solver.run(x0, *args).params

    return solve


def optax_lbfgs(fun, memory=10, max_steps=1000):
    """Optax has no loop of its own, so this one stops on the very norm that is checked."""

    def solve(tol, x0, *args):
        import optax

        def objective(x):
            return fun(x, *args)

        # Halving from a unit step beats its default search, zoom, on these problems.
        search = optax.scale_by_backtracking_linesearch(
            20, decrease_factor=0.5, increase_factor=jnp.inf, store_grad=True
        )
        optimizer = optax.lbfgs(memory_size=memory, linesearch=search)

        def step(carry):
            x, value, gradient, state = carry
            updates, state = optimizer.update(
                gradient, state, x, value=value, grad=gradient, value_fn=objective
            )
            return x + updates, optax.tree.get(state, "value"), optax.tree.get(state, "grad"), state

        def unfinished(carry):
            _, _, gradient, state = carry
            return (jnp.abs(gradient).max() > tol) & (optax.tree.get(state, "count") < max_steps)

        start = (x0, *jax.value_and_grad(objective)(x0), optimizer.init(x0))
        return jax.lax.while_loop(unfinished, step, start)[0]

    return solve
