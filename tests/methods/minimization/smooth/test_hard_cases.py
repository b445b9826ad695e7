"""Every smooth method on what trips solvers. One program for each method serves all cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

search = jl.line_search
FUNCTIONS = {
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "logarithm": lambda x: jnp.sum(x - jnp.log(x)),
    "bowl": lambda x: jnp.cosh(x[0] - 1) + 2 * (x[1] - x[0]) ** 2 - 1,
    "wells": lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
    "slope": lambda x: x[0],
}
USUAL = {
    "bfgs": jl.bfgs(),
    "newton": jl.newton(),
    "trust_region": jl.trust_region(),
    "nelder_mead": jl.nelder_mead(),
}
RARE = {
    "dfp": jl.dfp(),
    "sr1": jl.sr1(),
    "nonlinear_cg": jl.nonlinear_cg(),
    "barzilai_borwein": jl.gradient_descent(barzilai_borwein=True),
    "heavy_ball": jl.heavy_ball(),
    "lbfgs": jl.lbfgs(),
    "newton_cg": jl.newton_cg(),
    "gradient_descent": jl.gradient_descent(),
    "short_steps": jl.gradient_descent(barzilai_borwein="short"),
    "nesterov": jl.nesterov(),
    "hybrid": jl.newton(variant="hybrid"),
    "clip": jl.newton(indefinite="clip"),
    "ldl": jl.newton(indefinite="ldl"),
    "steihaug": jl.trust_region(subproblem="steihaug"),
    "dogleg": jl.trust_region(subproblem="dogleg"),
    "cauchy": jl.trust_region(subproblem="cauchy"),
    "fletcher_reeves": jl.nonlinear_cg(variant="fletcher_reeves"),
    "polak_ribiere": jl.nonlinear_cg(variant="polak_ribiere"),
    "hestenes_stiefel": jl.nonlinear_cg(variant="hestenes_stiefel"),
    "dai_yuan": jl.nonlinear_cg(variant="dai_yuan"),
    "armijo": jl.bfgs(line_search=search.armijo(), cautious=1e-12),
    "goldstein": jl.lbfgs(line_search=search.goldstein()),
    "wolfe": jl.bfgs(line_search=search.wolfe()),
    "nonmonotone": jl.newton(line_search=search.nonmonotone()),
    "bisection": jl.nonlinear_cg(line_search=search.exact()),
    "golden_section": jl.dfp(line_search=search.exact("golden_section")),
}
CASES = [
    pytest.param(
        method,
        dtype,
        id=f"{name}-{dtype}",
        marks=[] if name in USUAL and dtype == "float64" else pytest.mark.thorough,
    )
    for name, method in (USUAL | RARE).items()
    for dtype in ("float64", "float32")
]


@pytest.mark.parametrize(("method", "precision"), CASES)
def test_hard_cases(method, precision):
    @jax.jit
    def program(index, x0, factor, offset, tol):
        def fun(x):
            return factor * jax.lax.switch(index, list(FUNCTIONS.values()), x) + offset

        return jl.minimize(fun, x0, method=method, tol=tol, max_steps=100_000)

    double = precision == "float64"

    def solve(name, x0, factor=1, offset=0, tol=1e-8 if double else 1e-5):
        numbers = (np.asarray(value, precision) for value in (x0, factor, offset, tol))
        return jax.device_get(program(list(FUNCTIONS).index(name), *numbers))

    by_values = isinstance(method, jl.nelder_mead)
    for case in [
        ("rosenbrock", [-1.2, 1]),
        ("rosenbrock", [0, 0]),
        ("logarithm", [20, 3]),
        ("wells", [0.1, 2]),
        ("bowl", [3, -2]),
        ("bowl", [3, -2], 1e8),
        ("bowl", [3, -2], 1e-8),
        ("bowl", [3, -2], 1, 1e6 if double or not by_values else 1),
    ]:
        solution = solve(*case)
        # Noise in a float32 gradient can keep a slow method just short of the tolerance.
        assert solution.success or (not double and solution.status == jl.Status.STALLED), case
        assert solution.x.dtype == precision
        error = np.abs(np.abs(solution.x) - 1).max()
        assert error < (5e-3 if not double else 1e-4 if by_values else 1e-5), (case, solution)

    at_minimum = solve("bowl", [1, 1])
    assert at_minimum.success
    assert by_values or at_minimum.steps == 0
    assert not solve("slope", [0, 0]).success

    unreachable = solve("logarithm", [0.3, 1.7], 1.1, tol=0)
    assert unreachable.status == jl.Status.STALLED or unreachable.optimality == 0
    assert unreachable.evaluations < 2000
    np.testing.assert_allclose(unreachable.x, 1, atol=1e-7 if double else 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.bfgs(line_search="armijo"), "jl.line_search.armijo()"),
        (lambda: jl.lbfgs(memory=0), "at least 1"),
        (lambda: jl.nonlinear_cg(variant="pr"), "'polak_ribiere'"),
        (lambda: jl.trust_region(trust_radius=0.0), "positive"),
        (lambda: jl.heavy_ball(momentum=1.0), "momentum is 1.0"),
        (lambda: jl.gradient_descent(step_size=0.1, line_search=search.armijo()), "only one"),
        (lambda: jl.gradient_descent(metric=np.eye(3)), r"must be \(2, 2\)"),
        (lambda: jl.newton(indefinite="eigen"), "'clip'"),
        (lambda: jl.newton(variant="pure", line_search=search.armijo()), "no line search"),
        (lambda: search.wolfe(decrease=0.5, curvature=0.1), "decrease < curvature"),
        (lambda: search.goldstein(0.6), r"\(0, 0.5\)"),
    ],
)
def test_bad_options_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.minimize(FUNCTIONS["bowl"], np.zeros(2), method=make())
