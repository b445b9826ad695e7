"""Maros and Mészáros's QPs, the Netlib LPs and Chinneck's infeasible LPs."""

import functools
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.io import loadmat

import jaxopt_lite as jl
from benchmarks.suites import convex_peers
from benchmarks.suites.common import Case, read_table, timed_solve

TOLERANCE = 1e-6
INFINITY = 1e20  # as the files write it


@dataclass(frozen=True)
class Program:
    """Minimise ½xᵀPx + qᵀx + offset with row_lower ≤ rows·x ≤ row_upper and lb ≤ x ≤ ub."""

    P: np.ndarray | None  # None for an LP
    q: np.ndarray
    offset: float
    rows: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def constraints(self):
        """G, h, A and b of Gx ≤ h and Ax = b, possibly with no rows."""
        equal = self.row_lower == self.row_upper
        above = np.isfinite(self.row_upper) & ~equal
        below = np.isfinite(self.row_lower) & ~equal
        G = np.vstack([self.rows[above], -self.rows[below]])
        h = np.concatenate([self.row_upper[above], -self.row_lower[below]])
        return G, h, self.rows[equal], self.row_upper[equal]

    def arguments(self):
        """Dense keywords for `jl.solve_qp`, or for `jl.solve_lp` if P is None."""
        data = {"c": self.q} if self.P is None else {"P": self.P, "q": self.q}
        data |= {k: v for k, v in zip("GhAb", self.constraints(), strict=True) if v.size}
        return data | {k: v for k, v in [("lb", self.lb), ("ub", self.ub)] if np.isfinite(v).any()}

    def value(self, x):
        return self.q @ x + self.offset + (0.0 if self.P is None else 0.5 * x @ self.P @ x)

    def violation(self, x):
        """The largest violation of a row or bound, relative to 1 + |row|·|x|."""
        activity = np.concatenate([self.rows @ x, x])
        size = 1 + np.concatenate([np.abs(self.rows) @ np.abs(x), np.abs(x)])
        lower, upper = np.append(self.row_lower, self.lb), np.append(self.row_upper, self.ub)
        return np.max(np.maximum(lower - activity, activity - upper) / size, initial=0.0)


def _limits(values):
    values = np.asarray(values, float).ravel()
    return np.where(np.abs(values) >= 0.99 * INFINITY, np.copysign(np.inf, values), values)


def read_mat(path):
    data = loadmat(path)
    P, A = (sparse.csc_array(data[key]).toarray().astype(float) for key in "PA")
    lower, upper, m = _limits(data["l"]), _limits(data["u"]), len(A) - len(P)
    q, offset = data["q"].ravel().astype(float), float(data["r"].item())
    return Program(P, q, offset, A[:m], lower[:m], upper[:m], lower[m:], upper[m:])


def read_mps(path):
    import highspy

    highs = highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise OSError(f"HiGHS cannot read {path}.")
    lp = highs.getLp()
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    rows = sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).toarray()
    limits = map(_limits, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return Program(None, np.array(lp.col_cost_), lp.offset_, rows, *limits)


def load(data_dir, suite, name):
    for path in (Path(data_dir) / suite).glob(f"{name}.*"):
        return read_mat(path) if path.suffix == ".mat" else read_mps(path)
    raise FileNotFoundError(f"{Path(data_dir) / suite} has no problem called {name!r}.")


def meets_rule(program, best, x, infeasible):
    """`best` is None for a problem that has no feasible point."""
    if best is None:
        return infeasible
    close = abs(program.value(x) - best) <= TOLERANCE * max(1, abs(best))
    return bool(close and program.violation(x) <= TOLERANCE)


def run(program, best, method=None):
    solve = jl.solve_lp if program.P is None else jl.solve_qp
    solution, outcome = timed_solve(
        lambda data: solve(**data, method=method), jax.device_put(program.arguments())
    )
    x = np.asarray(solution.x)
    outcome.value = program.value(x)
    outcome.solved = meets_rule(program, best, x, outcome.status == "INFEASIBLE")
    outcome.false_success = bool(solution.success) and not outcome.solved
    outcome.detail = f"n={x.size} m={len(program.rows)} violation={program.violation(x):.0e}"
    if best is not None:
        outcome.detail += f" error={abs(outcome.value - best) / max(1, abs(best)):.0e}"
    return outcome


def run_peer(peer, program, best):
    x, infeasible, seconds = peer(program)
    return meets_rule(program, best, x, infeasible), seconds


def cases(suite, options):
    """With `unlisted`, the files of the suite's folder that its table does not name."""
    folder = options.data_dir / suite
    rows = {row["name"]: row for row in read_table(folder / "reference.csv")}
    names = list(rows)
    if options.unlisted:
        names = sorted({path.name.split(".")[0] for path in folder.glob("*.m*")} - set(rows))
    for name in filter(options.selects, names):
        program = load(options.data_dir, suite, name)
        peers = convex_peers.suitable(program)
        row = rows.get(name) or peer_reference(suite, program, peers)
        best = float(row["best"]) if "best" in row else None
        yield Case(
            name,
            functools.partial(run, program, best, options.method),
            row["solved_by"].split(),
            {k: functools.partial(run_peer, peer, program, best) for k, peer in peers.items()},
        )


def peer_reference(suite, program, peers):
    """A row like the table's: the lowest feasible value of any peer, and who reached it."""
    results = {name: peer(program)[:2] for name, peer in peers.items()}
    row = {}
    if suite != "netlib_infeasible":
        values = [
            program.value(x) for x, _ in results.values() if program.violation(x) <= TOLERANCE
        ]
        row["best"] = min(values, default=np.nan)
    solved_by = [
        k for k, result in results.items() if meets_rule(program, row.get("best"), *result)
    ]
    return row | {"solved_by": " ".join(solved_by)}
