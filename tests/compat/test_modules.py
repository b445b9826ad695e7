"""The functions of the submodules, against JAXopt's."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_lite import compat
from jaxopt_lite.compat.implicit_diff import custom_fixed_point, custom_root, root_jvp, root_vjp
from tests.compat.programs import BOX, A, C, G, Q, X, Y, assert_close

pytest.importorskip("jaxopt")

LABELS = np.arange(12) % 2
SUMS = np.full(4, 0.25), np.array([0.1, 0.2, 0.3, 0.4])


def proxes(m, x):
    tree = {"a": x, "b": 2 * x[:2]}
    names = "none lasso non_negative_lasso group_lasso ridge non_negative_ridge".split()  # noqa: SIM905
    return [
        *(getattr(m, f"prox_{name}")(tree, 0.8, 0.9) for name in names),
        m.prox_lasso(0.9 * x),
        m.prox_lasso(tree, jax.tree.map(lambda leaf: leaf**2 / 3, tree)),
        m.prox_elastic_net(tree, (0.7, 2.0), 0.9),
    ]


def projections(m, x):
    sized = "hypercube simplex l1_sphere l1_ball l2_sphere l2_ball linf_ball".split()  # noqa: SIM905
    return [
        *(getattr(m, f"projection_{name}")(x, 1.2) for name in sized),
        m.projection_non_negative(x),
        m.projection_box(x, BOX),
        m.projection_sparse_simplex(x, 2, value=3.0),
        m.projection_hyperplane(x, (A[0], 0.5)),
        m.projection_halfspace(x, (C, 0.5)),
    ]


def iterative_projections(m, x):
    matrix = Q * x / 5
    return [
        m.projection_affine_set(x, (A, np.ones(1))),
        m.projection_polyhedron(x, (A, np.ones(1), G, np.zeros(3)), check_feasible=False),
        m.projection_box_section(x, (-np.ones(4), np.ones(4), np.ones(4), 0.7)),
        m.projection_transport(matrix, SUMS),
        m.projection_birkhoff(matrix),
        m.kl_projection_transport(matrix, SUMS),
        m.kl_projection_birkhoff(matrix),
    ]


def losses(m, x):
    kinds = "logistic", "sparsemax", "hinge", "perceptron"
    return [
        jax.vmap(m.huber_loss)(C / 3, x),
        *(jax.vmap(getattr(m, f"binary_{kind}_loss"))(LABELS[:4], 0.9 * x) for kind in kinds),
        *(getattr(m, f"multiclass_{kind}_loss")(label, x) for kind in kinds for label in (1, 3)),
    ]


def objectives(m, x):
    W, classes = jnp.outer(x, x[:2]), (X, LABELS)
    return [
        m.least_squares(x, (X, Y)),
        m.ridge_regression(x, 0.3, (X, Y)),
        m.binary_logreg(x, classes),
        m.multiclass_logreg(W, classes),
        m.multiclass_logreg_with_intercept((W, x[2:]), classes),
        m.l2_multiclass_logreg(W, 0.3, classes),
        m.l2_multiclass_logreg_with_intercept((W, x[2:]), 0.3, classes),
        m.multiclass_linear_svm_dual(X @ W, 0.3, (X, np.eye(2)[LABELS])),
    ]


def linear_solves(m, x):
    skew = Q + np.triu(Q) / 2
    return [
        *(solve(lambda v: Q @ v, x, ridge=0.5) for solve in (m.solve_cg, m.solve_cholesky)),
        *(solve(lambda v: skew @ v, x, 0.5) for solve in (m.solve_lu, m.solve_qr, m.solve_inv)),
        m.solve_bicgstab(lambda v: skew @ v, x, tol=1e-12),
        m.solve_gmres(lambda v: skew @ v, x, tol=1e-12),
        m.solve_normal_cg(lambda v: X @ v, X @ x**2, ridge=0.5, init=jnp.zeros(4), tol=1e-12),
    ]


def tree_operations(m, x):
    a, b = {"x": x, "y": (x[0] + 2j,)}, {"x": x**2, "y": (x[1] * 1j,)}
    pairs = "add sub mul div dot vdot vdot_real".split()  # noqa: SIM905
    singles = "sum l2_norm inf_norm zeros_like ones_like negative conj real imag".split()  # noqa: SIM905
    return [
        *(getattr(m, f"tree_{name}")(a, b) for name in pairs),
        *(getattr(m, f"tree_{name}")(a) for name in singles),
        m.tree_add_scalar_mul(a, 2.0, m.tree_scalar_mul(3.0, b)),
        m.tree_where({"x": x > 0, "y": (False,)}, a, 0.0),
    ]


@pytest.mark.parametrize(
    "module, calls, tolerance",
    [
        ("prox", proxes, 1e-12),
        ("projection", projections, 1e-12),
        ("loss", losses, 1e-12),
        ("objective", objectives, 1e-12),
        ("linear_solve", linear_solves, 1e-9),
        ("tree_util", tree_operations, 1e-12),
        # JAXopt finds these to its default tolerance, 1e-3.
        pytest.param("projection", iterative_projections, 3e-3, marks=pytest.mark.thorough),
    ],
)
def test_values_agree(module, calls, tolerance):
    modules = [importlib.import_module(f"{name}.{module}") for name in (compat.__name__, "jaxopt")]
    assert_close(*jax.jit(lambda x: [calls(m, x) for m in modules])(C), tolerance)


def test_custom_root_takes_a_numpy_solver_with_keywords_and_aux():
    @custom_root(lambda x, ridge, b: Q @ x + ridge * x - b, has_aux=True)
    def solver(init, ridge, b=C):
        return np.linalg.solve(Q + np.asarray(ridge) * np.eye(4), b), "aux"

    inverse = np.linalg.inv(Q + 0.5 * np.eye(4))
    assert solver(None, 0.5)[1] == "aux"
    slope = jax.grad(lambda ridge: solver(None, ridge=ridge)[0][0])(0.5)
    assert slope == pytest.approx(-(inverse @ inverse @ C)[0])


@pytest.mark.parametrize("solve", [None, lambda matvec, b: b / matvec(1.0)])
def test_custom_fixed_point_has_second_derivatives(solve):
    root = custom_fixed_point(lambda x, a: (x + a / x) / 2, solve=solve)(lambda _, a: jnp.sqrt(a))
    assert jax.jit(jax.hessian(root, 1))(None, 4.0) == pytest.approx(-1 / 32)


def test_root_jvp_and_root_vjp():
    given = lambda x, a, b: b * x**2 - a, 2.0, (4.0, 1.0)
    both = jax.jit(lambda: (root_jvp(*given, (1.0, 0.0)), root_vjp(*given, 1.0)))()
    assert_close(both, (0.25, (0.25, -1.0)), 1e-12)
