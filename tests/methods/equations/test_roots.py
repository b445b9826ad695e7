"""`root` and `fixed_point`: the methods' theory, hard systems, and the stopping rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl


def thorough(*names):
    return [pytest.param(name, marks=pytest.mark.thorough) for name in names]


def run(function, *inputs):
    return jax.tree.map(np.asarray, jax.jit(function)(*inputs))


def circle(x):
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 2, jnp.exp(x[0] - 1) - x[1]])


def errors(method, **options):
    solution = run(
        lambda x: jl.root(circle, x, method=method, trace=True, **options), np.array([1.5, 1.2])
    )
    return np.linalg.norm(solution.trace.x[: solution.steps + 1] - 1, axis=1)


def test_newton_converges_quadratically():
    error = errors("newton")
    assert error[-1] < 1e-9 and (error[1:] <= error[:-1] ** 2 + 1e-15).all()


@pytest.mark.parametrize("method", ["newton_cg", "broyden"])
def test_converges_superlinearly(method):
    error = errors(method, tol=1e-13)
    assert error[-1] < 1e-12 and len(error) < 13 and error[-1] / error[-3] < 1e-4


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (jl.broyden(initial="identity", step_size=1.0), 10),  # Gay's theorem: 2n
        (jl.anderson(), 6),  # It is GMRES, a step behind: n + 1
    ],
)
def test_ends_on_a_linear_system(method, steps):
    A = np.eye(5) + 0.3 * np.random.default_rng(0).normal(size=(5, 5))
    solution = run(lambda x: jl.root(lambda x: A @ x - 1, x, method=method), np.zeros(5))
    assert solution.success and solution.steps <= steps
    np.testing.assert_allclose(solution.x, np.linalg.solve(A, np.ones(5)), atol=1e-8)


def test_anderson_without_memory_is_the_plain_iteration():
    method = jl.anderson(memory=0)
    solution = run(lambda x: jl.fixed_point(jnp.cos, x, method=method, max_steps=3), 1.0)
    np.testing.assert_allclose(solution.x, np.cos(np.cos(np.cos(1))), rtol=1e-14)


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


# Each has three unknowns, so that one program solves them all. The first three are from Moré,
# Garbow and Hillstrom (1981).
HARD = [
    (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], x[2]], [-120, 100, 1], [1, 1, 0]),
    (helical_valley, [-1, 0, 0], [1, 0, 0]),
    (
        lambda x: [1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001, x[2]],
        [0, 1, 1],
        [1.098159329e-5, 9.106146740, 0],
    ),
    (jnp.arctan, [10, -3, 2], [0, 0, 0]),  # Pure Newton diverges.
    (jnp.log, [20, 3, 0.1], [1, 1, 1]),  # A full step lands on NaN.
    (lambda x: [x[0] * x[1] - 2, x[0] - 1, x[2]], [0, 0, 0], [1, 2, 0]),  # J is singular at first.
    (lambda x: x**3, [1, 2, -1], [0, 0, 0]),  # J is singular at the root.
    (lambda x: x**2 + 1, [1, 2, 0.5], None),
    (lambda x: jnp.where(x < 0.3, x - 0.31, x + 1), [1.0, 2, -1], None),  # a jump across zero
]


def test_default_method_on_hard_systems():
    def fun(x, which):
        return jax.lax.switch(which, [lambda x, f=f: jnp.asarray(f(x)) for f, *_ in HARD], x)

    starts = np.array([start for _, start, _ in HARD], float), np.arange(len(HARD))
    solution = run(lambda s: jax.lax.map(lambda s: jl.root(fun, s[0], s[1]), s), starts)
    for x, success, (*_, root) in zip(solution.x, solution.success, HARD, strict=True):
        assert success == (root is not None) and np.isfinite(x).all(), (x, root)
        if success:
            np.testing.assert_allclose(x, root, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["newton", *thorough("newton_cg", "broyden")])
def test_scale_of_the_equations_does_not_matter(method, dtype):
    def solve(scale, x0, tol):
        return jl.root(lambda x: scale * circle(x / 1.1), x0, method=method, tol=tol)

    tol = 1e-8 if dtype == "float64" else 1e-5
    cases = [
        ([1, 1], [2, 1.5], tol),
        ([1e8, 1e8], [2, 1.5], tol),
        ([1e-8, 1e-8], [2, 1.5], tol),
        ([1e8, 1e8], [1.1, 1.1], tol),
        ([1, 1e-10], [1.1 * 2**0.5, 0], tol),  # The large equation holds at the start.
        ([1, 1], [2, 1.5], 0),
    ]
    solution = run(jax.vmap(solve), *(np.array(part, dtype) for part in zip(*cases, strict=True)))
    right = np.abs(solution.x - 1.1).max(axis=1) < 30 * tol
    assert solution.x.dtype == dtype and solution.success[:4].all() and right[[0, 1, 2, 3, 5]].all()
    assert solution.steps[3] == 0 and solution.steps[5] < 50
    # Only `newton` balances the equations; the others need only be honest.
    assert right[4] >= solution.success[4] >= (method == "newton")


@pytest.mark.parametrize("method", ["anderson", *thorough("newton_cg", "broyden")])
def test_large_nonsymmetric_fixed_point_in_float32(method):
    rng = np.random.default_rng(1)
    W, b = (0.04 * rng.normal(size=(300, 300))).astype("f"), rng.normal(size=300).astype("f")
    solution = run(lambda W: jl.fixed_point(lambda x: jnp.tanh(W @ x + b), 0 * b, method=method), W)
    assert solution.success and solution.x.dtype == np.float32 and solution.evaluations < 40
    np.testing.assert_allclose(np.tanh(W @ solution.x + b), solution.x, atol=2e-5)


def test_preconditioned_newton_krylov_on_a_convection_problem():
    n = 100
    A = (2 * np.eye(n) - 1.2 * np.eye(n, k=-1) - 0.8 * np.eye(n, k=1)) * n**2
    inverse = np.linalg.inv(A)
    method = jl.newton_cg(preconditioner=lambda v: inverse @ v, memory=4, max_inner_steps=4)
    solution = run(lambda x: jl.root(lambda u: A @ u - jnp.exp(u), x, method=method), np.zeros(n))
    assert solution.success and solution.steps <= 5
    np.testing.assert_allclose(A @ solution.x, np.exp(solution.x), atol=2e-8)


def test_complex_root_of_a_function_with_only_a_reverse_rule():
    square = jax.custom_vjp(lambda z: z * z)
    square.defvjp(lambda z: (z * z, z), lambda z, g: (2 * z * g,))

    def height(a):
        solution = jl.root(lambda z: (square(z) + a, 2 * z), 1 + 1j, has_aux=True)
        return solution.x.imag, solution.aux

    (x, aux), slope = run(jax.value_and_grad(height, has_aux=True), 4.0)
    np.testing.assert_allclose([x, aux, slope], [2, 4j, 0.25], atol=1e-8)


@pytest.mark.thorough
def test_complementarity_problem_of_kojima_and_shindo(dtype):
    def fun(x, scale):
        a, b, c, d = jnp.where(x < 0, jnp.nan, x)
        return scale * jnp.stack(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    starts = np.array([[1, 1, 1, 1], [5, 5, 5, 5], [2, -1, 0, 1], [1, 0, 4, 0]], dtype)
    scales = np.array([1, 1e6, 1e-6, 1], dtype)
    solution = run(jax.vmap(lambda x, s: jl.root(fun, x, s, bounds=(0, None))), starts, scales)
    roots = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    assert solution.success.all()
    assert (np.abs(solution.x[:, None] - roots).max(axis=2).min(axis=1) < 1e-4).all()
    np.testing.assert_allclose(solution.multipliers.lower[3], [0, 31, 0, 4], atol=1e-3)


def test_linear_complementarity_in_a_box():
    rng = np.random.default_rng(2)
    B, S = rng.normal(size=(2, 50, 6, 6))
    M, q = B @ B.mT + 0.1 * np.eye(6) + S - S.mT, 5 * rng.normal(size=(50, 6))
    bounds = np.array([0, 0, -1, -np.inf, -np.inf, 0.5]), np.array([np.inf, 1, 1, 0, np.inf, 0.5])
    solve = jax.vmap(lambda M, q: jl.root(lambda x: M @ x + q, jnp.zeros(6), bounds=bounds))
    solution = run(solve, M, q)
    F = np.einsum("bij,bj->bi", M, solution.x) + q
    assert solution.success.all()
    np.testing.assert_allclose(np.clip(solution.x - F, *bounds), solution.x, atol=2e-8)
    np.testing.assert_allclose(
        solution.multipliers.lower - solution.multipliers.upper, F, atol=2e-8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.root(lambda x: x[:1], np.ones(2)), "use least_squares"),
        (lambda: jl.root(jnp.sin), "give a starting point"),
        (lambda: jl.root(jnp.sin, 1.0, method="brent"), "cannot solve a root-finding"),
        (lambda: jl.root(jnp.sin, 1.0, bounds=(0, 2), method="broyden"), "semismooth_newton"),
        (lambda: jl.root(jnp.sin, np.ones(2), bracket=(0, 1)), "one real unknown"),
        (lambda: jl.root(jnp.sin, bracket=(0, np.inf)), "finite"),
        (lambda: jl.fixed_point(lambda x: x[:1], np.ones(2)), "those of x"),
        (lambda: jl.fixed_point(lambda x: 1j * x, 1.0), "make the start complex"),
        (lambda: jl.solve_linear(np.ones((3, 2)), np.ones(3)), r"must be \(3, 3\)"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("method", "option"),
    [
        (jl.semismooth_newton, "trust_radius"),
        (jl.semismooth_newton, "step_size"),
        (jl.broyden, "step_size"),
        (jl.broyden, "memory"),
    ],
)
def test_an_option_that_must_be_positive_is_checked(method, option):
    with pytest.raises(ValueError, match=f"{option} is -1"):
        method(**{option: -1})
