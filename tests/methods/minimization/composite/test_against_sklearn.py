import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

datasets = pytest.importorskip("sklearn.datasets")
linear_model = pytest.importorskip("sklearn.linear_model")
THOROUGH = pytest.mark.thorough


@pytest.mark.parametrize(
    "method",
    ["fista", *(pytest.param(name, marks=THOROUGH) for name in ("coordinate_descent", "admm"))],
)
def test_lasso_and_elastic_net_on_diabetes_with_derivatives(method):
    X, y = datasets.load_diabetes(return_X_y=True)

    def fit(alpha, ratio):
        term = jl.prox.elastic_net(alpha * ratio, alpha * (1 - ratio))
        solution = jl.minimize(
            lambda x: jnp.mean((X @ x["w"] + x["b"] - y) ** 2) / 2,
            {"w": jnp.zeros(10), "b": 0.0},
            prox=jl.prox.parts({"w": term, "b": None}),
            method=method,
            tol=1e-10,
        )
        return jnp.append(solution.x["w"], solution.x["b"]), solution.success

    def reference(alpha, ratio):
        model = linear_model.ElasticNet(alpha, l1_ratio=ratio, tol=1e-14, max_iter=10**5).fit(X, y)
        return np.append(model.coef_, model.intercept_)

    cases = np.array([[0.1, 1.0], [1.0, 1.0], [0.01, 0.5]])
    both = jax.vmap(lambda a, r: jax.jvp(lambda a: fit(a, r), (a,), (1.0,), has_aux=True))
    for (alpha, ratio), x, slope, success in zip(cases, *jax.jit(both)(*cases.T), strict=True):
        expected, h = reference(alpha, ratio), 1e-4 * alpha
        assert success
        np.testing.assert_allclose(x, expected, atol=1e-5)
        np.testing.assert_array_equal(x == 0, expected == 0)
        difference = (reference(alpha + h, ratio) - reference(alpha - h, ratio)) / (2 * h)
        np.testing.assert_allclose(slope, difference, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("method", [pytest.param("fista", marks=THOROUGH), "coordinate_descent"])
def test_sparse_logistic_regression_on_digits(method):
    X, digit = datasets.load_digits(return_X_y=True)
    X, y = X[np.isin(digit, (3, 8))] / 16, np.where(digit[np.isin(digit, (3, 8))] == 3, 1, -1)
    model = linear_model.LogisticRegression(
        C=0.2, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-10, random_state=0
    )
    expected = model.fit(X, y).coef_[0]
    solution = jl.minimize(
        lambda w: jnp.sum(jax.nn.softplus(-y * (X @ w))),
        np.zeros(64),
        prox=jl.prox.l1(1 / 0.2),
        method=method,
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
    np.testing.assert_array_equal(np.asarray(solution.x) == 0, expected == 0)
