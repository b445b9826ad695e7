"""A thousand models at once, a tuned penalty, a Lasso path and an SVM, on breast-cancer data."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, lasso_path
from sklearn.svm import SVC

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

data = load_breast_cancer()
X = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
y = 2.0 * data.target - 1
rows, features = X.shape
held_out = np.arange(rows) % 5 == np.arange(5)[:, None]  # a mask for each of five folds


def timed(title, function, *args):
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    compiled = time.perf_counter()
    result = jax.block_until_ready(program(*args))
    print(f"{title}: {time.perf_counter() - compiled:.2f} s, after {compiled - start:.1f} s of JIT")
    return jax.device_get(result)


def compare(ours, theirs, tolerance):
    difference = np.abs(ours - theirs).max()
    print(f"  coefficients differ from scikit-learn's by at most {difference:.0e}")
    assert difference < tolerance


# 1. Logistic regression for every fold and penalty, in one jit(vmap(...)).
def log_loss(model, mask):
    margins = y * (X @ model["weights"] + model["bias"])
    return jnp.sum(mask * jax.nn.softplus(-margins)) / jnp.sum(mask)


def fit(penalty, fold):
    def objective(model):
        return log_loss(model, ~fold) + penalty / 2 * jnp.sum(model["weights"] ** 2)

    solution = jl.minimize(objective, {"weights": jnp.zeros(features), "bias": 0.0})
    return solution, log_loss(solution.x, fold)


def cross_validate(penalty):
    solutions, losses = jax.vmap(fit, (None, 0))(penalty, held_out)
    return solutions, losses.mean()


penalties = np.logspace(-4, 0, 200)
fits, losses = timed("1000 logistic models", jax.vmap(cross_validate), penalties)
assert fits.success.all()

train, start = ~held_out[0], time.perf_counter()
references = [
    LogisticRegression(C=1 / (penalty * train.sum()), solver="newton-cholesky", tol=1e-8)
    .fit(X[train], y[train])
    .coef_[0]
    for penalty in penalties[::10]
]
print(f"  scikit-learn takes {time.perf_counter() - start:.2f} s for {len(references)} of them")
compare(fits.x["weights"][::10, 0], references, 1e-3)

# 2. The best penalty, from the validation loss's gradient, which passes through the solver.
loss_and_slope = jax.jit(jax.value_and_grad(lambda t: cross_validate(jnp.exp(t))[1]))
start = time.perf_counter()
log_penalty, step_size, tried = np.log(0.1), 20.0, []
loss, slope = jax.device_get(loss_and_slope(log_penalty))
while abs(slope) > 1e-5:
    tried.append((np.exp(log_penalty), loss))
    log_penalty, previous = log_penalty - step_size * slope, slope
    loss, slope = jax.device_get(loss_and_slope(log_penalty))
    step_size *= previous / (previous - slope)  # the secant rule
print(f"Tuning the penalty: {time.perf_counter() - start:.1f} s with JIT, in {len(tried)} steps")
print(f"  {np.exp(log_penalty):.2e} has validation loss {loss:.6f}")
print(f"  the grid's best, {penalties[losses.argmin()]:.2e}, has {losses.min():.6f}")
assert loss < losses.min() + 1e-7


# 3. A Lasso path, by FISTA.
def lasso(weight):
    def misfit(w):
        return jnp.mean((X @ w - y) ** 2) / 2

    return jl.minimize(misfit, jnp.zeros(features), prox=jl.prox.l1(weight), method="fista")


weights = np.logspace(0, -2.5, 60)
path = timed("A Lasso path of 60 models", jax.vmap(lasso), weights)
assert path.success.all()
compare(path.x, lasso_path(X, y, alphas=weights, tol=1e-12, max_iter=100_000)[1].T, 1e-4)


# 4. A linear support-vector machine, from its dual QP.
def svm(signed, C):
    dual = jl.solve_qp(signed @ signed.T, -jnp.ones(rows), A=y, b=0.0, lb=0.0, ub=C)
    return dual, dual.x @ signed, dual.multipliers.eq[0]


dual, normal, bias = timed(f"An SVM as a QP in {rows} variables", svm, y[:, None] * X, 0.1)
assert dual.success
compare(normal, SVC(kernel="linear", C=0.1, tol=1e-8).fit(X, y).coef_[0], 1e-4)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
left.semilogx(penalties, losses, label="200 penalties × 5 folds")
left.plot(*np.transpose(tried), "C1o", label="gradient steps")
left.plot(np.exp(log_penalty), loss, "k*", markersize=12, label="tuned penalty")
left.set(title="Logistic regression", xlabel="penalty", ylabel="validation loss")
left.legend()
middle.semilogx(weights, path.x)
middle.set(title="Lasso path", xlabel="l1 weight", ylabel="coefficients")
right.hist([(X @ normal + bias)[y == sign] for sign in (-1, 1)], 40, stacked=True)
right.legend(data.target_names)
right.set(title="Support-vector machine", xlabel="decision value", ylabel="tumours")
save(figure, "quickstart")
