"""NIST's Statistical Reference Datasets for nonlinear regression, from each of their starts."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl
from benchmarks.suites import sif
from benchmarks.suites.common import Case, read_table, timed_solve

DIGITS = 6
# The largest cosine between the residual and a column of the Jacobian at a stationary point.
STATIONARITY = 1e-4
POLISHING_STEPS = 50


def _cubic_ratio(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _exponentials(b, x):
    return sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _peaks(b, x):
    peaks = sum(b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + peaks


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss2": _peaks,
    "Hahn1": _cubic_ratio,
    "Lanczos1": _exponentials,
    "Lanczos3": _exponentials,
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * jnp.exp(-b[2] * x2),  # models log y
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": _cubic_ratio,
}
# The other datasets that sif2jax gives as residuals. It has Chwirut2 and Roszman1 only as sums.
UNLISTED = (
    *("BOXBOD", "ENSO", "GAUSS1", "GAUSS3", "KIRBY2", "LANCZOS2"),
    *("MGH09", "MGH17", "MISRA1B", "MISRA1D", "RAT42"),
)


@dataclass(frozen=True)
class Dataset:
    residual: Callable
    starts: list[np.ndarray]
    certified: np.ndarray


def load(data_dir, name):
    text = (Path(data_dir) / "nist" / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE)
    first, second, certified = np.array(rows, float).T
    y, *predictors = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    response = np.log(y) if "log[y]" in text else y
    return Dataset(lambda b: MODELS[name](b, *predictors) - response, [first, second], certified)


def load_unlisted(name):
    """A dataset from sif2jax, and SciPy's fit from each start.

    The package's certified values are missing or rounded, so the reference is SciPy's best
    fit, polished by Gauss-Newton steps.
    """
    source = sif.problem_class(name)
    starts = [np.array(source(y0_iD=i).y0, float) for i in sorted(source().provided_y0s)]

    def residual(b):
        return source().constraint(b)[0]

    fun, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    tightest = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    with np.errstate(all="ignore"):
        fits = [
            least_squares(
                lambda b: np.array(fun(b)), x, lambda b: np.array(jacobian(b)), **tightest
            )
            for x in starts
        ]
    # Among equal fits prefer the last start: it is the near one, and does not swap terms.
    best = min(reversed(fits), key=lambda fit: float(f"{fit.cost:.6e}")).x
    for _ in range(POLISHING_STEPS):
        best = best - np.linalg.lstsq(jacobian(best), fun(best))[0]
    return Dataset(residual, starts, best), [fit.x for fit in fits]


def correct_digits(x, certified):
    return -np.log10(np.maximum(np.max(np.abs(x / certified - 1)), 1e-16))


def is_stationary(residual, x):
    r, J = map(np.asarray, jax.jit(lambda b: (residual(b), jax.jacfwd(residual)(b)))(x))
    bound = STATIONARITY * np.linalg.norm(J, axis=0) * np.linalg.norm(r)
    # A nearly exact fit has a residual of rounding errors, at any angle to the columns.
    rounding = 1e-10 * np.abs(J).T @ (np.abs(J) @ np.abs(x))
    return bool(np.all(np.abs(J.T @ r) <= bound + rounding))


def run(dataset, start, method=None):
    solution, outcome = timed_solve(
        lambda x0: jl.least_squares(dataset.residual, x0, method=method), start
    )
    x = np.asarray(solution.x)
    digits = correct_digits(x, dataset.certified)
    outcome.solved = bool(digits >= DIGITS)
    if solution.success and not outcome.solved:
        outcome.false_success = not is_stationary(dataset.residual, x)
    outcome.detail = f"digits={digits:.1f}"
    return outcome


def cases(suite, options):
    def case(name, dataset, start, solved_by):
        solve = functools.partial(run, dataset, dataset.starts[start - 1], options.method)
        return Case(f"{name}/{start}", solve, solved_by)

    if options.unlisted:
        for name in filter(options.selects, UNLISTED):
            dataset, fits = load_unlisted(name)
            for start, fit in enumerate(fits, 1):
                solved = correct_digits(fit, dataset.certified) >= DIGITS
                yield case(name, dataset, start, ["scipy"] if solved else [])
        return
    for row in read_table(options.data_dir / suite / "reference.csv"):
        name, start = row["name"], int(row["start"])
        if options.selects(name) or options.selects(f"{name}/{start}"):
            yield case(name, load(options.data_dir, name), start, row["solved_by"].split())
