"""Minimise a mean over data, a minibatch at a time."""

from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopt_lite.api.solve import solve
from jaxopt_lite.core import PyTree, Scalar, UserValue, is_concrete, require, require_positive
from jaxopt_lite.engine import Options, Solution
from jaxopt_lite.methods.minimization.stochastic.epochs import Epochs
from jaxopt_lite.problems.functions import call_of
from jaxopt_lite.problems.minimization.minibatches import batch_loss, count_rows, mean_loss
from jaxopt_lite.problems.problem import Problem


def minimize_stochastic(
    loss: Callable[..., PyTree],
    x0: PyTree,
    data: PyTree,
    args: UserValue = (),
    *,
    optimizer: optax.GradientTransformation,
    key: Array,
    batch_size: int,
    epochs: int | Array,
    average_from: int | Array | None = None,
    bounds: PyTree = None,
    domain: UserValue = None,
    prox: UserValue = None,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Minimise the mean of `loss(x, batch, *args)` over the rows of `data`.

    Each epoch shuffles the rows and makes one update for each minibatch. After it, `value` and
    `optimality` are measured on all the data, as in `minimize`. So `success` means the same as
    there, and a run that is still noisy after its last epoch ends as `MAX_STEPS`.

    `steps` counts epochs, and `evaluations` minibatches. By default, derivatives pass through
    the training (`diff="unrolled"`), so they also exist in the start and the learning rate.

    Args:
        loss: Returns the mean over the rows of its batch.
        x0: The start: any pytree of real or complex arrays.
        data: A pytree of arrays that share their leading axis.
        args: More arguments for `loss`.
        optimizer: Any Optax optimiser. Its schedule counts minibatches.
        key: The random key. The same key gives the same run.
        batch_size: The rows in a minibatch. Any that are left form a last, shorter one, whose
            gradient is scaled down in proportion.
        epochs: The most passes over the data.
        average_from: Return the Polyak-Ruppert average of the iterates after this many epochs.
        bounds: As in `minimize`.
        domain: As in `minimize`.
        prox: As in `minimize`.
        has_aux: Whether `loss` returns `(value, aux)`; `aux` is computed on all the data.
        **options: The shared keywords of `solve`, except `method` and `max_steps`. With
            `warm_start`, the optimiser, its schedule and the shuffles go on where they stopped.

    Examples:
        >>> import optax
        >>> solution = jl.minimize_stochastic(
        ...     lambda x, batch: jnp.mean((x - batch) ** 2) / 2,
        ...     0.0,
        ...     jnp.arange(8.0),
        ...     optimizer=optax.sgd(jl.robbins_monro(1.0)),
        ...     key=jax.random.key(0),
        ...     batch_size=2,
        ...     epochs=3,
        ... )
        >>> print(f"{solution.x:.2f}")
        3.50
    """
    for name, instead in (("method", "optimizer"), ("max_steps", "epochs")):
        if options.get(name) is not None:
            raise TypeError(f"minimize_stochastic takes {instead}, not {name}.")
    if not isinstance(batch_size, int | np.integer) or batch_size < 1:
        raise ValueError(f"batch_size is {batch_size!r}; it must be a Python integer, at least 1.")
    if not hasattr(key, "dtype"):
        raise TypeError(f"key is {key!r}; it must be a random key, such as jax.random.key(0).")
    require(epochs >= 0, f"epochs is {epochs}; it cannot be negative.")
    if options.setdefault("diff", "unrolled") == "unrolled" and not is_concrete(epochs):
        raise ValueError("epochs is traced; make it a Python integer, or pass diff='implicit'.")

    data = jax.tree.map(jnp.asarray, data)
    batch_size = min(int(batch_size), count_rows(data))
    call = (loss, has_aux, call_of(loss, args, "loss").tree[1])
    problem = Problem(
        mean_loss,
        (data, batch_size, *call),
        bounds=bounds,
        domain=domain,
        prox=prox,
        has_aux=has_aux,
    )
    options["max_steps"] = epochs
    options["method"] = Epochs(
        data=data,
        key=key,
        average_from=average_from,
        batch_size=batch_size,
        optimizer=optimizer,
        loss=call_of(batch_loss, call),
    )
    return solve(problem, x0, **options)


def robbins_monro(step_size: Scalar, power: Scalar = 1.0, delay: Scalar = 1.0) -> optax.Schedule:
    """The Optax schedule step_size / (1 + k/delay)^power, for updates k = 0, 1, ...

    For ½ < power ≤ 1 the steps sum to infinity and their squares do not, so SGD converges in
    spite of its noise. A power below 1 with averaging is robust to the choice of `step_size`.

    Examples:
        >>> print(jl.robbins_monro(1.0)(3))
        0.25

    References:
        Robbins and Monro, "A stochastic approximation method", 1951. Polyak and Juditsky,
        "Acceleration of stochastic approximation by averaging", 1992.
    """
    require_positive(step_size=step_size, delay=delay)
    require(power >= 0, f"power is {power}; it cannot be negative.")
    return lambda count: step_size / (1 + jnp.asarray(count, float) / delay) ** power
