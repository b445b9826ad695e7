"""What all suites share: a result row, a timed solve, reference tables and a cache."""

import csv
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import jax

import jaxopt_lite as jl

DEFAULT_CACHE = Path(tempfile.gettempdir()) / "jaxopt_lite_benchmarks"


@dataclass(frozen=True)
class Options:
    data_dir: Path
    method: str | None = None
    only: tuple[str, ...] = ()
    unlisted: bool = False
    peers: bool = False
    cache: Path = DEFAULT_CACHE

    def selects(self, name):
        return not self.only or name.lower() in map(str.lower, self.only)


@dataclass
class Outcome:
    """Our result on one problem, as judged by the suite's own check."""

    status: str
    steps: int = 0
    value: float = float("nan")
    solved: bool = False
    false_success: bool = False
    seconds: float = float("nan")
    compile_seconds: float = float("nan")
    detail: str = ""


@dataclass(frozen=True)
class Case:
    name: str
    run: Callable[[], Outcome]
    solved_by: list[str]
    # Each native peer returns whether it met the suite's rule, and its time.
    native_peers: dict[str, Callable[[], tuple[bool, float]]] = field(default_factory=dict)


def timed_solve(solve, *inputs):
    """Compile and run `solve`; return the solution and an outcome still to be judged."""
    start = time.perf_counter()
    compiled = jax.jit(solve).lower(*inputs).compile()
    ready = time.perf_counter()
    solution = jax.block_until_ready(compiled(*inputs))
    end = time.perf_counter()
    return solution, Outcome(
        status=jl.Status(int(solution.status)).name,
        steps=int(solution.steps),
        value=float(solution.value),
        seconds=end - ready,
        compile_seconds=ready - start,
    )


def read_table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def cached(path, compute):
    """The JSON value at `path`, computed and stored on first use."""
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())
