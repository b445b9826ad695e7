import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_lite as jl

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 3))
y = X @ np.array([1.0, -2.0, 0.0]) + 0.3 * rng.normal(size=50)
KEY = jax.random.key(0)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def train(optimizer, key=KEY, **keywords):
    keywords = {"batch_size": 8, "epochs": 3} | keywords
    return jl.minimize_stochastic(
        loss, np.zeros(3), (X, y), optimizer=optimizer, key=key, **keywords
    )


def test_every_row_counts_once_in_each_epoch():
    solution = jl.minimize_stochastic(
        lambda x, batch: (jnp.mean(batch @ x), len(batch)),
        np.zeros(11, np.float32),
        np.eye(11, dtype=np.float32),
        optimizer=optax.sgd(4.0),
        key=KEY,
        batch_size=4,
        epochs=3,
        has_aux=True,
    )
    np.testing.assert_allclose(solution.x, -3, rtol=1e-6)
    np.testing.assert_allclose(solution.value, -3, rtol=1e-6)
    assert solution.x.dtype == np.float32
    assert (solution.steps, solution.evaluations, solution.aux) == (3, 9, 11)
    assert solution.status == jl.Status.MAX_STEPS


def test_keys_and_learning_rates_in_a_batch_with_gradients_through_training():
    def final_loss(rate, seed):
        solution = train(optax.sgd(rate, momentum=0.5), jax.random.key(seed))
        return solution.value, solution

    rates, seeds = np.array([0.05, 0.05, 0.05, 0.05 - 1e-6, 0.05 + 1e-6, 1e30]), np.r_[1, [0] * 5]
    run = jax.jit(jax.vmap(jax.value_and_grad(final_loss, has_aux=True)))
    (values, solution), slopes = jax.device_get(run(rates, seeds))
    assert values[0] != values[1] == values[2]
    np.testing.assert_allclose(slopes[1], (values[4] - values[3]) / 2e-6, rtol=1e-6)
    np.testing.assert_array_equal(
        solution.status, [jl.Status.MAX_STEPS] * 5 + [jl.Status.NONFINITE]
    )
    assert np.isfinite(solution.x).all()


@pytest.mark.thorough
def test_keys_spread_over_devices():
    run = jax.vmap(lambda seed: train(optax.sgd(0.1), jax.random.key(seed), diff="implicit").x)
    mesh, spec = jax.sharding.Mesh(jax.devices(), ("keys",)), jax.sharding.PartitionSpec("keys")
    spread = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(spread(np.arange(2)), jax.jit(run)(np.arange(2)), atol=1e-12)


def test_averaging_beats_the_last_iterate_and_a_warm_start_goes_on():
    @jax.jit
    def run(epochs, average_from, warm_start):
        optimizer = optax.sgd(jl.robbins_monro(0.3, 0.6, 100))
        options = {"epochs": epochs, "average_from": average_from, "warm_start": warm_start}
        return train(optimizer, batch_size=5, diff="implicit", **options)

    best = np.linalg.lstsq(X, y)[0]
    # Here a run starts from all zeros, so one compiled program serves for cold and warm starts.
    start = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(run, 0, 10, None))
    last, averaged = (run(60, first, start) for first in (60, 10))
    assert np.linalg.norm(averaged.x - best) < np.linalg.norm(last.x - best) / 2
    np.testing.assert_allclose(run(30, 10, run(30, 10, start)).x, averaged.x, atol=1e-12)


@pytest.mark.thorough
def test_sgd_with_a_term_is_proximal_sgd():
    solution = train(optax.sgd(0.1), batch_size=50, epochs=5, prox=jl.prox.l1(0.2))
    w = np.zeros(3)
    for _ in range(5):
        w = w - 0.1 * X.T @ (X @ w - y) / 50
        w = np.sign(w) * np.maximum(np.abs(w) - 0.02, 0)
    np.testing.assert_allclose(solution.x, w, atol=1e-12)


def test_adam_with_a_term_finds_the_lasso_solution():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    w = np.asarray(train(optimizer, batch_size=10, epochs=200, prox=jl.prox.l1(0.2)).x)
    assert w[2] == 0
    np.testing.assert_allclose((X.T @ (X @ w - y) / 50)[:2], [-0.2, 0.2], atol=2e-3)


def test_an_optimiser_with_a_line_search_as_the_method():
    def rosenbrock(x):
        return 100 * (x["b"] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2

    solution = jl.minimize(rosenbrock, {"a": -1.2, "b": 1.0}, method=optax.lbfgs())
    assert solution.success
    assert solution.steps < 60
    np.testing.assert_allclose(list(solution.x.values()), 1, atol=1e-7)


@pytest.mark.thorough
def test_an_optimiser_with_a_key_in_its_state_on_complex_numbers():
    optimizer = optax.chain(optax.add_noise(1e-30, 0.5, KEY), optax.sgd(0.2))
    solution = jl.minimize(lambda z: jnp.abs(z - (1 + 2j)) ** 2, 0j, method=optimizer)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1 + 2j, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": (X, y[:9])}, "share a leading axis"),
        ({"batch_size": 0}, "at least 1"),
        ({"key": 0}, "must be a random key"),
        ({"optimizer": optax.adam}, "must be an Optax optimiser"),
        ({"max_steps": 5}, "takes epochs"),
        ({"loss": lambda w, batch: batch[1]}, "mean over its batch"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"loss": loss, "data": (X, y), "optimizer": optax.sgd(0.1), "key": KEY, "batch_size": 8}
    with pytest.raises((TypeError, ValueError), match=message):
        jl.minimize_stochastic(x0=np.zeros(3), epochs=1, **good | changes)
