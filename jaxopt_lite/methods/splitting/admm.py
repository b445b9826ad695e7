"""The alternating direction method of multipliers."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core import Scalar, derived, require, require_positive, static
from jaxopt_lite.engine import Form, Method
from jaxopt_lite.linalg import max_norm, norm
from jaxopt_lite.methods.minimization.composite.start import feasible_start
from jaxopt_lite.methods.minimization.composite.subproblem import Inner
from jaxopt_lite.methods.splitting.blocks import Pencil, factorise, minimise
from jaxopt_lite.methods.splitting.penalty import Penalty
from jaxopt_lite.problems.minimization.form import Minimization, Point
from jaxopt_lite.problems.splitting.form import Block, ScaledIdentity, Split, SplitPoint


class Iterate(NamedTuple):
    first: Inner  # x
    second: Inner  # z
    multiplier: Array
    penalty: Penalty

    @property
    def evaluations(self) -> Array:
        """By the subproblems, so far."""
        return self.first.evaluations + self.second.evaluations


class ADMMState(NamedTuple):
    point: Point | SplitPoint
    iterate: Iterate
    evaluations: Array


class Alternating(Method):
    """The iteration and the options that both forms share."""

    patience = 500

    penalty: Scalar | None = None
    adaptive: bool = static(default=True)
    relaxation: Scalar = 1.6
    inner_tol: Scalar = 0.01
    max_inner_steps: int = static(default=100)
    pencils: tuple[Pencil | None, Pencil | None] = derived((None, None))  # set by `specialise`

    def __post_init__(self) -> None:
        require_positive(
            penalty=self.penalty, inner_tol=self.inner_tol, max_inner_steps=self.max_inner_steps
        )
        within = (self.relaxation > 0) & (self.relaxation < 2)
        require(within, f"relaxation is {self.relaxation}; it must lie between 0 and 2.")

    def resume(self, problem: Form, fresh: ADMMState, previous: ADMMState) -> ADMMState:
        if self.penalty is not None:
            return fresh
        penalty = fresh.iterate.penalty._replace(value=previous.iterate.penalty.value)
        return fresh._replace(iterate=fresh.iterate._replace(penalty=penalty))

    def _first_penalty(self, starts: list[tuple[Block, Array]]) -> Array:
        if self.penalty is not None:
            return jnp.asarray(self.penalty)
        for pencil in self.pencils:
            if pencil is not None:
                return pencil.balance
        curvatures = [
            block.slope_near(x, block.objective.gradient(x)) / jnp.maximum(max_norm(x), 1)
            for block, x in starts
        ]
        largest = jnp.max(jnp.stack(curvatures))
        return jnp.where(largest > 0, largest, 1)

    def _begin(self, x: Array, z: Array, multiplier: Array, penalty: Array) -> Iterate:
        penalty = penalty.astype(x.dtype)
        first, second = (Inner(v, 1 / penalty, jnp.int32(0), jnp.bool(True)) for v in (x, z))
        return Iterate(first, second, multiplier, Penalty.of(penalty))

    def _advance(self, blocks: tuple[Block, Block], constant: Array, old: Iterate) -> Iterate:
        """One iteration, in which `image` is Ax, `rest` is c − Bz and `scaled` is u."""
        penalty, inner = old.penalty.value, (self.inner_tol, self.max_inner_steps)
        scaled, rest = old.multiplier / penalty, constant - blocks[1].operator(old.second.x)

        first = minimise(blocks[0], self.pencils[0], rest - scaled, penalty, old.first, inner)
        image = blocks[0].operator(first.x)
        relaxed = rest + self.relaxation * (image - rest)
        target = constant - relaxed - scaled
        second = minimise(blocks[1], self.pencils[1], target, penalty, old.second, inner)
        new_rest = constant - blocks[1].operator(second.x)
        scaled += relaxed - new_rest

        new = Iterate(first, second, penalty * scaled, old.penalty)
        if not self.adaptive:
            return new
        # Each residual relative to its own terms, with the denominators multiplied out.
        primal = norm(image - new_rest) * norm(scaled)
        dual = norm(new_rest - rest) * jnp.maximum(norm(image), norm(new_rest))
        return new._replace(penalty=old.penalty.rebalanced(primal, dual, norm(image - rest)))


class SplitADMM(Alternating):
    """ADMM for a convex f(x) + g(z) with Ax + Bz = c, in scaled form.

    x ← argmin f(x) + ½ρ‖Ax + Bz − c + u‖², then z likewise, then u ← u + Ax + Bz − c; the
    multiplier is ρu. A term or a set whose matrix is a number takes one `prox`. A quadratic of up
    to 2048 variables takes a linear solve, from one factorisation that serves every ρ. Anything
    else takes inner steps of `fista`.

    Attributes:
        penalty: The first ρ. By default it matches the curvature of f and g at the start.
        adaptive: While progress is slow, change ρ to balance the primal and dual residuals.
        relaxation: Between 0 and 2: the z and u steps take this multiple of the move in Ax.
        inner_tol: The factor by which inner steps must shrink their residual.
        max_inner_steps: The most of them for one subproblem.

    Examples:
        >>> method = jl.admm(relaxation=1.0)
        >>> solution = jl.solve_split(lambda x: (x - 2) ** 2, jl.prox.l1(1.0), 0.0, method=method)
        >>> print(f"{solution.z:.2f}")
        1.50

    References:
        Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical
        learning via the alternating direction method of multipliers", 2011. Wohlberg, "ADMM
        penalty parameter selection by residual balancing", 2017.
    """

    name = "admm"
    solves = ("split",)

    def specialise(self, problem: Split) -> Self:
        pencils = (factorise(s) if s.objective.kind == "smooth" else None for s in problem.blocks)
        return self.replace(pencils=tuple(pencils))

    def start(self, problem: Split, guess: SplitPoint) -> ADMMState:
        x, z = (feasible_start(s.objective, v) for s, v in zip(problem.blocks, guess, strict=False))
        point = SplitPoint(x, z, guess.multiplier)
        penalty = self._first_penalty(list(zip(problem.blocks, (x, z), strict=True)))
        return ADMMState(point, self._begin(*point, penalty), jnp.int32(1))

    def step(self, problem: Split, state: ADMMState) -> ADMMState:
        new = self._advance(problem.blocks, problem.constant, state.iterate)
        point = SplitPoint(new.first.x, new.second.x, new.multiplier)
        work = 1 + new.evaluations - state.iterate.evaluations
        return ADMMState(point, new, state.evaluations + work)


class ProximalADMM(Alternating):
    """ADMM for `minimize`: `fun` takes x, the term or set takes z, and x = z. It returns z.

    x ← argmin f(x) + ½ρ‖x − z + u‖², then z ← prox(x + u, 1/ρ), then u ← u + x − z. The options
    are those for `solve_split`. `fun` is kept within `bounds`, but the x of a `domain` lies
    outside it until the end.

    Examples:
        >>> solution = jl.minimize(lambda x: (x - 2) ** 2, 0.0, prox=jl.prox.l1(1.0), method="admm")
        >>> print(f"{solution.x:.2f}")
        1.50

    References:
        Parikh and Boyd, "Proximal algorithms", 2014, section 4.4.
    """

    name = "admm"
    solves = ("bound-constrained", "set-constrained", "composite")

    def specialise(self, problem: Minimization) -> Self:
        return self.replace(pencils=(factorise(_split(problem)[0]), None))

    def start(self, problem: Minimization, guess: Array) -> ADMMState:
        point = problem.evaluate(feasible_start(problem, guess))
        penalty = self._first_penalty([(_split(problem)[0], point.x)])
        # With this multiplier, a start at the solution stays there.
        iterate = self._begin(point.x, point.x, -point.gradient, penalty)
        return ADMMState(point, iterate, jnp.int32(1))

    def step(self, problem: Minimization, state: ADMMState) -> ADMMState:
        old = state.iterate
        if self.pencils[0] is not None:
            # A linear solve may begin anywhere, and z is within the bounds.
            old = old._replace(first=old.first._replace(x=old.second.x))
        new = self._advance(_split(problem), jnp.zeros_like(old.multiplier), old)
        point = problem.evaluate(new.second.x)
        work = 1 + new.evaluations - old.evaluations
        return ADMMState(point, new, state.evaluations + work)


def _split(problem: Minimization) -> tuple[Block, Block]:
    smooth = problem.replace(term=None, domain=None)
    return Block(smooth, ScaledIdentity(1.0), True), Block(problem, ScaledIdentity(-1.0), False)
