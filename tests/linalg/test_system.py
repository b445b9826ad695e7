"""Each back end keeps the interface, and a new one needs no change to a method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.linalg import Dense, Function, Iterations, Kind, Operator
from jaxopt_lite.linalg.equilibration import Scales
from jaxopt_lite.problems.constrained.form import Constrained
from jaxopt_lite.problems.equations.form import System
from jaxopt_lite.problems.minimization.form import Minimization


def matrix_of(kind, rng, n):
    square = rng.normal(size=(n, n)) / n**0.5
    if kind == Kind.GENERAL:
        return square + 3 * np.eye(n)
    signs = np.where((np.arange(n) < 2) & (kind == Kind.SYMMETRIC), -8, 1)
    return square @ square.T + np.diag(signs)


# Each order takes other kernels: unrolled, rolled, and LAPACK.
@pytest.mark.parametrize("n", [5, 20, 180])
@pytest.mark.parametrize("kind", list(Kind))
def test_back_ends_equilibrate_solve_and_report(kind, n):
    rng = np.random.default_rng(n)
    plain, x, units = matrix_of(kind, rng, n), rng.normal(size=n), 10 ** rng.uniform(-6, 6, n)
    matrix, rhs = units[:, None] * plain * units, jnp.asarray(units * (plain @ x))

    @jax.jit
    def solve(matrix):
        scales, iterations = Scales(1 / units, 1 / units), Iterations(1e-8, 10 * n)
        operators = Dense(matrix), Function.square(lambda v: matrix @ v, n)
        both = [operator.factorise(kind, scales, iterations) for operator in operators]
        found = [factorisation.solve(rhs, refinements=1) for factorisation in both]
        inertia = both[0].inertia() if kind in (Kind.DEFINITE, Kind.SYMMETRIC) else None
        return found, both[0].residual(jnp.zeros(n).at[0].set(1), rhs), inertia

    found, residual, inertia = solve(matrix)
    np.testing.assert_allclose(units * np.array(found), [x, x], atol=1e-11)
    np.testing.assert_allclose(residual, rhs - matrix[:, 0], rtol=1e-12)
    if inertia is not None:
        positive = np.sum(np.linalg.eigvalsh(plain) > 0)
        assert inertia == (positive, n - positive)


def test_factors_that_do_not_show_the_inertia_say_so():
    with pytest.raises(TypeError, match="LU does not show the inertia"):
        Dense(jnp.eye(1)).factorise(Kind.GENERAL).inertia()


class Opaque(Operator):
    """A back end that is no `Dense`, and refuses to become one."""

    inside: Dense

    @property
    def shape(self):
        return self.inside.shape

    def dense(self):
        raise AssertionError("A method asked for all the entries.")


def delegated(name):
    def call(self, *args):
        result = getattr(self.inside, name)(*(getattr(arg, "inside", arg) for arg in args))
        return Opaque(result) if isinstance(result, Dense) else result

    return call


PRODUCTS = "matvec", "rmatvec", "row_norms", "column_norms", "diagonal", "factors"
ALGEBRA = "entrywise", "scaled", "masked", "shifted", "gram", "plus_product", "bordered", "selected"
for name in PRODUCTS + ALGEBRA:
    setattr(Opaque, name, delegated(name))


def valley(x):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize(
    ("form", "problem", "method", "expected"),
    [
        (Minimization, jl.Problem(valley, bounds=(-2, 0.5)), "newton", [0.5, 0.25]),
        (System, jl.RootProblem(lambda x: x * x[::-1] ** 2 - 8), "newton", [2, 2]),
        (Constrained, jl.Problem(jnp.sum, ineq=lambda x: x @ x - 2), "interior_point", [-1, -1]),
    ],
    ids=["minimum", "root", "constrained"],
)
def test_methods_take_a_new_back_end(form, problem, method, expected, monkeypatch):
    used = []

    def wrapped(derivative):
        return lambda *args: used.append(derivative) or Opaque(derivative(*args))

    for name in {"hessian", "jacobian"} & set(vars(form)):
        monkeypatch.setattr(form, name, wrapped(getattr(form, name)))
    solution = jl.solve(problem, jnp.array([0.4, 0.9]), method=method)
    assert used and solution.success
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)
