"""Model-predictive control of a car, with warm starts, and its cost learned from its driving."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

HORIZON, STEP, TIGHTEST = 12, 0.5, 0.25  # steps ahead, metres in each, and the largest curvature
START, MOVES = np.array([0.0, -0.5, 0.0]), 60  # x, y and heading; the length of a drive


def lane(x):
    return 1.5 * (jnp.tanh(x - 8) - jnp.tanh(x - 19))


def move(state, curvature):
    heading = state[2] + STEP * curvature / 2
    return state + STEP * jnp.array([jnp.cos(heading), jnp.sin(heading), curvature])


def cost(steering, state, weights):
    _, states = jax.lax.scan(lambda state, u: (move(state, u),) * 2, state, steering)
    x, y, heading = states.T
    return jnp.mean(weights[0] * (y - lane(x)) ** 2 + weights[1] * heading**2 + steering**2)


def plan(state, weights, warm_start=None):
    limits = (-TIGHTEST, TIGHTEST)
    return jl.minimize(
        cost, jnp.zeros(HORIZON), (state, weights), bounds=limits, warm_start=warm_start
    )


@jax.jit
def drive(weights, first_plan):
    def step(carry, _):
        state, previous = carry
        solution = plan(state, weights, previous.replace(x=jnp.append(previous.x[1:], 0)))
        return (move(state, solution.x[0]), solution), (state, solution)

    return jax.lax.scan(step, (START, first_plan), length=MOVES)[1]


def first_move(log_weights, state):
    solution = plan(state, jnp.exp(log_weights))
    return solution.x[0], solution


# Plans from cold starts, each with the gradient of its first move in the weights.
sensitivities = jax.jit(jax.vmap(jax.grad(first_move, has_aux=True), (None, 0)))

weights, guess = np.array([0.8, 0.3]), np.array([0.05, 1.0])
_, cold = jax.device_get(sensitivities(np.log(weights), np.tile(START, (MOVES, 1))))
first_plan = jax.tree.map(lambda leaf: leaf[0], cold)
states, warm = jax.device_get(drive(weights, first_plan))

# Recover the weights from the steering by damped Gauss-Newton steps through the solver.
learned = guess
for _ in range(25):
    jacobian, cold = jax.device_get(sensitivities(np.log(learned), states))
    error = warm.x[:, 0] - cold.x[:, 0]
    damped = jacobian.T @ jacobian + (error @ error) * np.eye(2)
    learned = learned * np.exp(np.linalg.solve(damped, jacobian.T @ error))

print(f"A plan takes {warm.steps.mean():.1f} steps from a warm start, {cold.steps.mean():.1f} cold")
print(f"The driver's weights are {weights}; learning from {guess} finds {learned.round(4)}")
assert warm.success.all() and cold.success.all() and np.allclose(learned, weights, rtol=1e-3)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5.2), sharex=True, layout="constrained")
top.plot(states[:, 0], jax.jit(lane)(states[:, 0]), color="lightgray", linewidth=6, label="lane")
for label, chosen, style in (
    ("the driver", weights, "k."),
    ("first guess", guess, "C1--"),
    ("learned", learned, "C0-"),
):
    states, plans = jax.device_get(drive(chosen, first_plan))
    top.plot(*states.T[:2], style, label=label)
    bottom.plot(states[:, 0], plans.x[:, 0], style)
bottom.hlines([-TIGHTEST, TIGHTEST], 0, states[-1, 0], "gray", ":", label="steering limits")
top.set(title="A double lane change", ylabel="y (m)")
bottom.set(xlabel="x (m)", ylabel="curvature (1/m)")
top.legend()
bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.06))
save(figure, "predictive_control")
