import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_lite as jl
from jaxopt_lite.engine import derivatives
from jaxopt_lite.problems.constrained.form import Constrained


def at_solution(problem, x, multipliers):
    """The engine's derivative rule at a known solution, so that no method need be compiled."""
    form, _ = problem.bind(x)
    still = jax.lax.stop_gradient(form)
    point = still.evaluate(*jax.lax.stop_gradient((x, multipliers)))
    measure = still.verify(point, still.measure(point, None, 1e-8), 1e-8, False)
    form, z = form.unknowns(point, measure)
    z = derivatives.of_solution(form, z, True)
    value = derivatives.of_value(form, z, point.value, True)
    outputs = form.outputs(z, point, jl.Status.CONVERGED)
    return outputs.x, value, outputs.multipliers, measure.optimality


def test_derivatives_to_second_order_match_finite_differences():
    """θ holds a weight in `args`, two closed-over right-hand sides, and a bound."""

    def results(theta):
        solution = jl.minimize(
            lambda x, weight: weight * x[0] * x[3] * jnp.sum(x[:3]) + x[2],
            np.array([1.0, 5, 5, 1]),
            args=(theta[0],),
            eq=lambda x, _: x @ x - theta[1],
            ineq=lambda x, _: {"product": theta[2] - x[0] * x[1] * x[2] * x[3], "idle": x[1] - 9},
            bounds=(theta[3], 5),
            tol=1e-12,
        )
        found = {"x": solution.x, "value": solution.value, "y": solution.multipliers}
        return found, found

    def twice(theta):
        second, (first, found) = jax.jacfwd(
            lambda t: (lambda first, found: (first, (first, found)))(
                *jax.jacrev(results, has_aux=True)(t)
            ),
            has_aux=True,
        )(theta)
        return found, first, second

    program, theta, h = jax.jit(twice), np.array([1.0, 40, 25, 1]), 1e-4
    found, first, second = program(theta)
    y = found["y"]
    expected = [-y.eq, y.ineq["product"], y.lower.sum()]
    np.testing.assert_allclose(first["value"][1:], expected, rtol=1e-8)
    for i, move in enumerate(h * np.eye(4)):
        ahead, behind = (ravel_pytree(program(theta + s * move)[:2])[0] for s in (1, -1))
        exact = ravel_pytree(jax.tree.map(lambda leaf, i=i: leaf[..., i], (first, second)))[0]
        np.testing.assert_allclose(exact, (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-6)


def test_derivatives_with_dependent_constraints_and_a_fixed_variable(dtype):
    def solution(t):
        problem = jl.Problem(
            lambda x: jnp.sum(x**2) / 2,
            eq=lambda x: jnp.array([1, 2]) * (x[0] + x[1] - 2 * t),
            bounds=tuple(jnp.stack([far, far, t**2]) for far in (-jnp.inf, jnp.inf)),
        )
        x, value, *_ = at_solution(problem, jnp.stack([t, t, t**2]), jnp.stack([-t, 0]))
        return jnp.append(x, value)

    first, second = jax.jit(lambda t: (jax.jacrev(solution)(t), jax.hessian(solution)(t)))(1.5)
    np.testing.assert_allclose(first, [1, 1, 3, 9.75], atol=1e-4)
    np.testing.assert_allclose(second, [0, 0, 2, 15.5], atol=1e-4)


def test_large_problems_are_differentiated_without_a_matrix():
    """Each pair of coordinates is projected onto a unit circle."""
    count = 10_000
    targets = 2 + np.random.default_rng(0).uniform(size=(2, count))

    def exact(targets):
        return (targets / jnp.linalg.norm(targets, axis=0)).ravel()

    def problem(targets):
        return jl.Problem(
            lambda x: jnp.sum((x - targets.ravel()) ** 2) / 2,
            ineq=lambda x: (x[:count] ** 2 + x[count:] ** 2 - 1) / 2,
        )

    def found(targets):
        multipliers = jnp.linalg.norm(targets, axis=0) - 1
        return at_solution(problem(targets), exact(targets), multipliers)[0]

    assert problem(targets).bind(np.zeros(2 * count))[0].default_method == "augmented_lagrangian"
    ours, expected = (jax.jit(jax.grad(lambda t, f=f: f(t).sum()))(targets) for f in (found, exact))
    np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_optimality_tells_good_points_from_poor_ones_at_any_scale(dtype):
    @jax.jit
    def optimality(x, y, weight, offset, unit):
        problem = jl.Problem(
            lambda x: weight * jnp.sum(x**2) / 2 + offset, ineq=lambda x: unit * (1 - x[0])
        )
        return at_solution(problem, x, y[None] * weight / unit)[3]

    for scales in [(1, 0, 1), (1e8, 0, 1), (1e-8, 0, 1), (1, 1e6, 1), (1, 0, 1e8), (1, 0, 1e-8)]:

        def at(x, y, scales=scales):
            return optimality(*(np.array(part, dtype) for part in (x, y, *scales)))

        assert at([1, 0], 1) <= 10 * np.finfo(dtype).eps
        assert at([1, 0.1], 1) > 1e-2  # not stationary
        assert at([0.9, 0], 0.9) > 1e-2  # not feasible
        assert at([1.1, 0], 1.1) > 1e-2  # not complementary


def test_a_negative_multiplier_is_not_optimal():
    problem = jl.Problem(lambda x: -x[0], ineq=lambda x: -x[0])
    assert jax.jit(lambda: at_solution(problem, jnp.zeros(1), -jnp.ones(1))[3])() >= 1


def test_multipliers_are_shaped_like_their_constraints():
    x0 = {"a": np.zeros((2, 3), "float32"), "b": np.float32(0)}
    solution = jax.eval_shape(
        lambda: jl.minimize(
            lambda x: (jnp.sum(x["a"] ** 2), x["b"]),
            x0,
            eq=lambda x: (x["a"].T - np.ones(2), {"b": x["b"]}),
            bounds=(0, None),
            has_aux=True,
        )
    )
    y = solution.multipliers
    assert jax.tree.map(np.shape, y.eq) == ((3, 2), {"b": ()})
    assert jax.tree.map(np.shape, y.lower) == {"a": (2, 3), "b": ()}
    assert y.ineq is None
    assert {leaf.dtype for leaf in jax.tree.leaves(y)} == {np.dtype("float32")}


def test_derivative_helpers_need_only_reverse_mode():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    form, _ = jl.Problem(jnp.sum, eq=cube, ineq=cube).bind(jnp.zeros(2))
    x, y = np.array([1.0, 2.0]), np.arange(4.0)
    np.testing.assert_allclose(
        jax.jit(Constrained.jacobian)(form, x).dense(), [[3, 0], [0, 12]] * 2
    )
    np.testing.assert_allclose(jax.jit(Constrained.hessian)(form, x, y).dense(), np.diag([12, 48]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ineq": lambda x: x <= 1}, "returns booleans"),
        ({"ineq": lambda x: 1j * x}, "complex"),
        ({"eq": lambda x: None}, "returns None"),
        ({"eq": jnp.sin, "prox": jl.prox.l1(1.0)}, "cannot be combined"),
        ({"eq": jnp.sin, "method": "lbfgs"}, "interior_point"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        jl.minimize(jnp.sum, np.ones(2), **keywords)


def test_warm_start_of_another_shape():
    earlier = jl.Solution(np.ones(2), 0, None, jl.Multipliers(eq=np.ones(3)), 0, 0, 0, 0)
    with pytest.raises(ValueError, match=r"multipliers.eq has shapes \(3,\)"):
        jl.minimize(jnp.sum, np.ones(2), eq=jnp.sin, warm_start=earlier)


def test_the_rounding_of_huge_multipliers_excuses_no_gradient():
    statement = jl.Problem(lambda x: x[1], eq=lambda x: x[0] ** 2 - 1, bounds=([1, -np.inf], None))
    form, guess = statement.bind(jnp.ones(2))
    point = form.evaluate(guess.x, jnp.array([1e18]))
    assert form.verify(point, form.measure(point, None, 1e-8), 1e-8, True).optimality > 1e-5
