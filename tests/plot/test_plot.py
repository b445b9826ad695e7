"""The plots draw the right numbers in the right places."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite import plot

Figure = pytest.importorskip("matplotlib.figure").Figure

NAN = np.nan
PATH = np.array([[2.0, 2.0], [1.0, 0.5], [0.0, 0.0], [NAN, NAN]])
WINDOW = ((-3, 3), (-3, 3))


@pytest.fixture
def ax():
    return Figure().subplots()


def bowl(x):
    return jnp.sum(x**2)


def solved(x=PATH, steps=2, status=0):
    trace = jl.Trace(np.array([8.0, 3, 2, NAN]), np.array([4.0, 2, 1e-9, NAN]), x)
    status, steps = np.asarray(status), np.asarray(steps)
    return jl.Solution(None, 0.0, None, jl.Multipliers(), status, 0.0, steps, steps, trace)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def is_shaded(ax, point):
    (shade,) = [artist for artist in ax.collections if getattr(artist, "filled", False)]
    # A hole is a ring inside another, so count the rings round the point.
    (region,) = shade.get_paths()
    return sum(type(region)(ring).contains_point(point) for ring in region.to_polygons()) % 2 == 1


def test_a_real_nested_batch(ax):
    def solve(x0):
        return jl.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, max_steps=30, trace=True)

    starts = np.linspace(0, 3, 12).reshape(2, 3, 2)
    solution = jax.jit(jax.vmap(jax.vmap(solve)))(starts)
    lines = plot.convergence({"bfgs": solution}, ax=ax).lines
    assert legend(ax) == ["bfgs"] and len({line.get_color() for line in lines}) == 1
    steps, optimality = np.ravel(solution.steps), np.ravel(solution.optimality)
    ends = [line.get_ydata()[last] for line, last in zip(lines, steps, strict=True)]
    np.testing.assert_array_equal(ends, optimality)

    *_, rings, stars = plot.iterates(bowl, solution, ax=Figure().subplots()).collections
    np.testing.assert_array_equal(rings.get_offsets(), starts.reshape(-1, 2))
    np.testing.assert_array_equal(stars.get_offsets(), np.reshape(solution.x, (-1, 2)))


def test_convergence_of_the_value(ax):
    (line,) = plot.convergence(solved(), optimal_value=1.5, ax=ax).lines
    np.testing.assert_array_equal(line.get_xydata(), [[0, 6.5], [1, 1.5], [2, 0.5]])
    assert ax.get_yscale() == "log" and ax.get_legend() is None


@pytest.mark.parametrize("longest", [3, 5, 1000])
def test_batch_counts_every_problem_under_its_status(ax, longest):
    plot.batch(solved(steps=[[3, 3], [longest, 3]], status=[[0, 0], [1, 0]]), ax=ax)
    assert legend(ax) == ["CONVERGED: 3", "MAX_STEPS: 1"]
    for bars, count, steps in zip(ax.containers, (3, 1), (3, longest), strict=True):
        (bar,) = [bar for bar in bars if bar.get_height()]
        assert bar.get_height() == count and 0 < steps - bar.get_x() < bar.get_width()


@pytest.mark.parametrize(
    ("constraints", "inside", "outside"),
    [
        ({"bounds": (jnp.array([-1.0, -jnp.inf]), 2.0)}, (0, -2.5), [(-1.2, 0), (0, 2.2)]),
        ({"domain": jl.sets.l2_ball(2.0)}, (1.3, 1.3), [(1.5, 1.5)]),
        ({"domain": jl.sets.simplex()}, (0.3, 0.7), [(0.3, 0.5), (1.5, -0.5)]),
        ({"prox": jl.prox.l1(9.0, nonnegative=True)}, (0.1, 2), [(-0.2, 2)]),
        ({"ineq": lambda x: x[0] - x[1], "bounds": (None, 2.0)}, (0, 1), [(1, 0), (0, 2.2)]),
    ],
)
def test_the_infeasible_region_is_shaded(ax, constraints, inside, outside):
    plot.iterates(jl.Problem(bowl, **constraints), solved(), limits=WINDOW, ax=ax)
    assert not is_shaded(ax, inside) and all(is_shaded(ax, point) for point in outside)
    assert legend(ax) == ["infeasible"]


def test_contours_and_equalities_lie_where_they_should(ax):
    problem = jl.Problem(lambda x, a: bowl(x - a), (1.0,), eq=lambda x, a: x[0] - 2 * x[1] - a)
    contours, equality, *_ = plot.iterates(problem, solved(), limits=WINDOW, ax=ax).collections
    for level, curve in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(np.sum((curve.vertices - 1) ** 2, axis=1), level, atol=1e-3)
    np.testing.assert_allclose(equality.get_paths()[0].vertices @ [1, -2], 1, atol=1e-6)
    assert legend(ax) == ["equality"]


@pytest.mark.parametrize(
    ("x", "fun", "names"),
    [
        ({"a": PATH[:, 0], "b": PATH[:, 1]}, lambda x: x["a"] * x["b"], ("x['a']", "x['b']")),
        (PATH @ [1, 1j], lambda z: abs(z), ("Re x", "Im x")),
    ],
)
def test_iterates_of_any_structure(ax, dtype, x, fun, names):
    (line,) = plot.iterates(fun, solved(x), ax=ax).lines
    np.testing.assert_array_equal(line.get_xydata(), PATH[:3])
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    assert ax.get_xlim()[0] < 0 and ax.get_ylim()[1] > 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plot.convergence(solved().replace(trace=None)), "trace=True"),
        (lambda ax: plot.convergence([solved()]), "must be a Solution"),
        (lambda ax: plot.convergence({}), "no solutions"),
        (lambda ax: plot.convergence(solved(), optimal_value=[0, 1], ax=ax), "2 entries"),
        (lambda ax: jax.jit(plot.batch)(solved()), "traced"),
        (lambda ax: plot.iterates(bowl, solved(np.zeros((4, 3)))), "x has 3"),
        (lambda ax: plot.iterates(bowl, solved(None)), "2 real variables"),
        (lambda ax: plot.iterates(bowl, solved(PATH * NAN)), "give limits"),
        (lambda ax: plot.iterates(bowl, solved(), limits=(0, 1)), "left, right"),
        (lambda ax: plot.iterates(jl.LinearProgram([1.0, 1.0]), solved()), "jl.Problem"),
    ],
)
def test_errors(ax, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ax)


def test_only_drawing_needs_matplotlib():
    program = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from jaxopt_lite import Solution, plot\n"
        "plot.batch(Solution(*[0] * 8))"
    )
    root = jl.__path__[0] + "/.."
    result = subprocess.run([sys.executable, "-c", program], cwd=root, capture_output=True)
    assert b"ImportError: jl.plot needs Matplotlib" in result.stderr
