"""The public calls: the textbook cases, awkward input, and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

INF = np.inf
# Absent rows are zero or switched off, so that one compiled program takes every case.
BLANK = {
    "P": np.zeros((2, 2)),
    "q": [0, 0],
    "G": np.zeros((2, 2)),
    "h": [INF, INF],
    "A": np.zeros((2, 2)),
    "b": [0, 0],
    "lb": [-INF, -INF],
    "ub": [INF, INF],
}
EYE, SUM = np.eye(2), {"A": [[1, 1], [0, 0]], "b": [1, 0]}
CAPPED = {"P": np.diag([2, 4]), "q": [-2, -2], "G": [[1, 0], [0, 0]], "h": [0.6, INF], **SUM}
TRIANGLE = {"q": [2, -1], "G": [[1, 1], [0, 0]], "h": [1, INF], "lb": [0, 0]}


def rescaled(data, factor):
    return data | {name: factor * np.array(data[name]) for name in "Pq" if name in data}


SOLVED = {
    "simplex": ({"P": EYE, **SUM, "lb": [0, 0]}, [0.5, 0.5]),
    "capped": (CAPPED, [0.6, 0.4]),
    "half plane": ({"P": EYE, "lb": [1, -INF]}, [1, 0]),
    "triangle": (TRIANGLE, [0, 1]),
    "1e20": (CAPPED | {"h": [0.6, 1e20], "lb": [-1e20, -INF], "ub": [1e20, 1e30]}, [0.6, 0.4]),
    "far bounds": (CAPPED | {"lb": [-1e10, -1e10], "ub": [1e10, 1e10]}, [0.6, 0.4]),
    "all rows off": ({"P": EYE, "q": [-1, 2], "G": EYE}, [1, -2]),
    "repeated rows": (CAPPED | {"G": [[1, 0], [1, 0]], "h": [0.6, 0.6]}, [0.6, 0.4]),
    "dependent rows": (CAPPED | {"A": [[1, 1], [2, 2]], "b": [1, 2]}, [0.6, 0.4]),
    "lb is ub": ({"P": EYE, "q": [1, 1], "lb": [3, -5], "ub": [3, 5]}, [3, -1]),
    "singular P": ({"P": np.diag([1, 0]), "q": [-1, 1], "lb": [0, 2]}, [1, 2]),
    "one triangle of P": ({"P": [[2, 2], [0, 2]], "q": [-3, -3], "ub": [9, 9]}, [1, 1]),
    "huge objective": (rescaled(CAPPED, 1e8), [0.6, 0.4]),
    "tiny objective": (rescaled(CAPPED, 1e-8), [0.6, 0.4]),
    "huge cost": (rescaled(TRIANGLE, 1e8), [0, 1]),
    "tiny cost": (rescaled(TRIANGLE, 1e-8), [0, 1]),
    "far solution": ({"q": [1, 1], "lb": [1e9, 1e9]}, [1e9, 1e9]),
    "slight curvature": ({"P": np.diag([1, 1e-10]), "q": [-1, -1e-9]}, None),
}
FAILED = {
    "infeasible": ({"G": [[1, 0], [-1, 0]], "h": [-1, -1]}, jl.Status.INFEASIBLE),
    "clashing equalities": ({"P": EYE, "A": np.ones((2, 2)), "b": [1, 2]}, jl.Status.INFEASIBLE),
    "empty row": ({"P": EYE, "h": [-1, INF]}, jl.Status.INFEASIBLE),
    "unbounded": ({"q": [-1, 0], "lb": [0, -INF]}, jl.Status.UNBOUNDED),
    "unbounded QP": ({"P": np.diag([1, 0]), "q": [1, -1], "lb": [0, 0]}, jl.Status.UNBOUNDED),
    "concave": ({"P": np.diag([1e3, -1]), "lb": [-1, -1], "ub": [1, 1]}, jl.Status.INVALID),
    "crossed": ({"P": EYE, "lb": [1, 0], "ub": [0, 0]}, jl.Status.INVALID),
    "NaN limit": (CAPPED | {"h": [np.nan, 1]}, jl.Status.INVALID),
    "NaN row": (CAPPED | {"G": [[np.nan, 0], [0, 0]]}, jl.Status.NONFINITE),
}


@pytest.mark.parametrize("method", ["interior_point", "dual_active_set"])
def test_small_cases_in_one_batch(method, dtype):
    cases = SOLVED | FAILED
    batch = {
        key: np.array([(BLANK | data)[key] for data, _ in cases.values()], dtype) for key in BLANK
    }

    def solve(shared, data):
        solution = jl.solve_qp(**data | {"q": shared * data["q"]}, method=method)
        return solution.x[0] + solution.multipliers.ineq[0], solution

    def total(shared, batch):
        results, solutions = jax.vmap(solve, (None, 0))(shared, batch)
        return jnp.sum(results), solutions

    slopes, solutions = jax.jit(jax.grad(total, (0, 1), has_aux=True))(np.ones((), dtype), batch)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))
    assert solutions.x.dtype == solutions.value.dtype == dtype
    solutions = jax.device_get(solutions)
    found = {name: jax.tree.map(lambda v, i=i: v[i], solutions) for i, name in enumerate(cases)}
    close = {"atol": 1e-6, "rtol": 1e-6} if dtype == "float64" else {"atol": 1e-3, "rtol": 1e-4}

    expected = dict.fromkeys(SOLVED, 0) | {name: status for name, (_, status) in FAILED.items()}
    assert {name: int(solution.status) for name, solution in found.items()} == expected
    assert np.isfinite(solutions.x).all()
    for name, (_, x) in SOLVED.items():
        if x is not None:
            np.testing.assert_allclose(found[name].x, x, **close, err_msg=name)
    simplex, capped = found["simplex"], found["capped"]
    np.testing.assert_allclose([simplex.value, simplex.multipliers.eq[0]], [0.25, -0.5], **close)
    np.testing.assert_allclose([capped.value, capped.gap], [-1.32, 0], **close)
    np.testing.assert_allclose([capped.multipliers.eq[0], capped.multipliers.ineq[0]], 0.4, **close)
    np.testing.assert_allclose(found["half plane"].multipliers.lower, [1, 0], **close)
    np.testing.assert_allclose(found["lb is ub"].multipliers.lower, [4, 0], **close)
    np.testing.assert_allclose(found["triangle"].value, -1, **close)
    np.testing.assert_allclose(found["infeasible"].certificate.multipliers.ineq, 0.5, **close)
    np.testing.assert_allclose(found["unbounded"].certificate.x, [1, 0], **close)


def test_problems_without_inequalities_take_one_step():
    P, nothing = [[2, 0], [0, 4]], {"G": np.zeros((0, 2)), "h": []}
    solution = jl.solve_qp(P, np.array([-2, -2]), A=[1, 1], b=1, **nothing)
    assert (solution.success, solution.steps) == (True, 1)
    np.testing.assert_allclose(solution.x, [2 / 3, 1 / 3], rtol=1e-14)
    assert solution.multipliers.ineq.shape == (0,)
    assert solution.multipliers.lower is None
    clash = jl.solve_qp(P, np.array([-2, -2]), A=[0, 0], b=1, **nothing)
    assert clash.status == jl.Status.INFEASIBLE

    solution = jl.solve_qp(np.float32(P), [-2, -2])
    assert (solution.success, solution.steps, solution.x.dtype) == (True, 1, "float32")
    np.testing.assert_allclose(solution.x, [1, 0.5], rtol=1e-6)
    assert jl.solve_qp(np.float32([[1, 0], [0, 0]]), [1, 1]).status == jl.Status.UNBOUNDED


def test_sparse_matrices_and_functions_state_the_same_problem():
    sparse = pytest.importorskip("scipy.sparse")
    P, G = np.array([[2.0, 1], [0, 3]]), np.array([[1.0, 0], [1, 1], [0, 5]])
    x, dual = np.array([1.0, -2]), np.arange(4.0)

    def products(P, G):
        form, _ = jl.QuadraticProgram(P, [1, 1], G, np.ones(3), [1, 2], 0).bind(None)
        return form.kind, jax.jit(lambda f: (f.hessian_product(x), f.apply(x), f.transpose(dual)))(
            form
        )

    expected = products(P, G)[1]
    for pair in [(sparse.csr_array(P), lambda v: G @ v), (P, sparse.coo_matrix(G))]:
        kind, found = products(*pair)
        assert kind == "sparse quadratic"
        jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": np.diag([1, -1])}, "negative eigenvalue -1"),
        ({"lb": [0, 2], "ub": 1}, "no room for entry 1"),
        ({"G": np.ones((1, 4)), "h": [1]}, r"G has 4 columns but q has 2 entries"),
        ({"G": EYE, "h": [1]}, "G has 2 rows but h has 1"),
        ({"A": EYE}, "A is given but b is None"),
        ({"P": np.ones((3, 2))}, "must be square"),
        ({"q": np.ones((5, 2))}, "jax.vmap"),
        ({"lb": np.zeros(3)}, "lb has shape"),
        ({"lb": [0, None]}, "array of numbers"),
        ({"q": [1j, 0]}, "complex"),
        ({"smoothing": -1.0}, "positive"),
        ({"method": "lbfgs"}, "interior_point"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.solve_qp(**{"P": EYE, "q": [0, 0]} | changes)


def test_cones_must_fit_the_rows():
    with pytest.raises(ValueError, match="3 entries in all but A has 2 rows"):
        jl.solve_conic(None, [0, 0], EYE, [0, 0], [jl.cones.psd(2)])
    with pytest.raises(TypeError, match="jl.cones"):
        jl.solve_conic(None, [0, 0], EYE, [0, 0], [("soc", 2)])
