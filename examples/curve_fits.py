"""Ten thousand noisy peaks, fitted at once, with an error bar on every parameter."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _pictures import save
from scipy.optimize import curve_fit

import jaxopt_lite as jl

CURVES, NOISE = 10_000, 0.1
rng = np.random.default_rng(0)
t = np.linspace(-5, 5, 64)


def peak(t, height, centre, width, offset, exp=np.exp):
    return height * exp(-(((t - centre) / width) ** 2) / 2) + offset


truth = rng.uniform([1, -2, 0.5, 0], [3, 2, 1.2, 1], (CURVES, 4))
curves = peak(t, *truth.T[:, :, None]) + NOISE * rng.normal(size=(CURVES, len(t)))


def fit(y):
    guess = jnp.array([jnp.ptp(y), jnp.asarray(t)[y.argmax()], 1, y.min()])
    return jl.least_squares(lambda p: peak(t, *p, exp=jnp.exp) - y, guess, covariance=True)


fits = jax.device_get(jax.jit(jax.vmap(fit))(curves))
print(fits)
assert fits.success.all()

for i in range(20):
    best, covariance = curve_fit(peak, t, curves[i], truth[i])
    assert np.allclose(fits.x[i], best, atol=1e-3)
    assert np.allclose(fits.standard_errors[i], np.sqrt(np.diag(covariance)), rtol=1e-2)
coverage = np.mean(np.abs(fits.x - truth) < fits.standard_errors)
print("The first 20 fits and their error bars agree with SciPy's")
print(f"{coverage:.1%} of the error bars hold the true value; theory says 67.9%")
assert abs(coverage - 0.679) < 0.01

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for i in range(3):
    left.plot(t, curves[i], f"C{i}.", t, peak(t, *fits.x[i]), f"C{i}")
left.set(title="Three of the fits", xlabel="t", ylabel="y")
heights = truth[:40, 0]
middle.errorbar(heights, fits.x[:40, 0] - heights, fits.standard_errors[:40, 0], fmt=".")
middle.axhline(0, color="gray", linestyle=":")
middle.set(title="Forty error bars", xlabel="true height", ylabel="fitted − true height")
jl.plot.batch(fits, ax=right).set_title("Steps taken")
save(figure, "curve_fits")
