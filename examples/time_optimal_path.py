"""The fastest lap of a fixed track under a limit on grip, as a second-order cone program.

Acceleration is linear in b, the squared rate of progress along the track. With c ≤ √b and
d ≥ 2/(c + c⁺) for each segment's duration, the lap time is linear too.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from _pictures import save

import jaxopt_lite as jl

jax.config.update("jax_enable_x64", True)

SEGMENTS, GRIP, TOP_SPEED = 48, 8.0, 22.0


def track(s):
    angle = 2 * np.pi * s / SEGMENTS
    radius = 50 + 14 * np.cos(2 * angle) + 9 * np.sin(3 * angle)
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)


s = np.arange(SEGMENTS)
following = np.roll(s, -1)
tangent = track(s + 1) - track(s)
bend = 4 * (track(s + 1) - 2 * track(s + 0.5) + track(s))
stretch = np.linalg.norm(track(s + 0.5) - track(s - 0.5), axis=1)  # metres per segment


def acceleration(b):
    return (tangent * (b[following] - b)[:, None] + bend * (b[following] + b)[:, None]) / 2


def slacks(x):
    """Affine in x. After the speed limits, each row of three is (t, u, v) with t ≥ ‖(u, v)‖."""
    b, c, d = x.reshape(3, SEGMENTS)
    rate, one = (c + c[following]) / 2, jnp.ones(SEGMENTS)
    grip = jnp.column_stack([GRIP * one, acceleration(b)])
    root = jnp.column_stack([b + 1, b - 1, 2 * c])
    duration = jnp.column_stack([rate + d, rate - d, 2 * one])
    return jnp.append((TOP_SPEED / stretch) ** 2 - b, jnp.vstack([grip, root, duration]))


@jax.jit
def fastest_lap():
    cones = [jl.cones.nonnegative(SEGMENTS)] + [jl.cones.second_order(3)] * (3 * SEGMENTS)
    zero, total_duration = jnp.zeros(3 * SEGMENTS), np.repeat([0.0, 0.0, 1.0], SEGMENTS)
    return jl.solve_conic(None, total_duration, -jax.jacfwd(slacks)(zero), slacks(zero), cones)


lap = jax.device_get(fastest_lap())
b = lap.x[:SEGMENTS]
reference = scipy.optimize.minimize(
    lambda b: np.sum(2 / (np.sqrt(b) + np.sqrt(b[following]))),
    np.ones(SEGMENTS),
    bounds=scipy.optimize.Bounds(0.01, (TOP_SPEED / stretch) ** 2),
    constraints={"type": "ineq", "fun": lambda b: GRIP - np.linalg.norm(acceleration(b), axis=1)},
    tol=1e-9,
    options={"maxiter": 500},
)
print(f"The fastest lap takes {lap.value:.5f} s, found in {lap.steps} steps")
print(f"SciPy, on the problem without cones, finds {reference.fun:.5f} s")
assert lap.success and abs(lap.value - reference.fun) < 1e-4

speed, distance = stretch * np.sqrt(b), np.cumsum(stretch) - stretch[0]
grip = np.linalg.norm(acceleration(b), axis=1)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(*track(np.linspace(0, SEGMENTS, 300)).T, color="lightgray", zorder=0)
figure.colorbar(left.scatter(*track(s).T, c=speed), label="speed (m/s)")
left.set(title=f"A lap in {lap.value:.1f} s", xlabel="x (m)", ylabel="y (m)", aspect="equal")
right.plot(distance, speed / TOP_SPEED, label="speed")
right.plot(distance + stretch / 2, grip / GRIP, label="acceleration")
right.set(title="What holds the car back", xlabel="distance (m)", ylabel="share of its limit")
right.legend()
save(figure, "time_optimal_path")
