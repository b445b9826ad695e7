"""Solve outside test collections with default settings, and compare with the peers.

DATA_DIR holds `cutest.csv` and the folders `nist`, `maros_meszaros`, `netlib` and
`netlib_infeasible`, each with its problems and a `reference.csv`. The `conic` suite is generated.
"""

import argparse
from collections import Counter
from pathlib import Path

import jax

from benchmarks.suites import conic, convex, cutest, nist
from benchmarks.suites.common import DEFAULT_CACHE, Options, Outcome

SUITES = {
    "unconstrained": cutest,
    "bounded": cutest,
    "constrained": cutest,
    "nist": nist,
    "maros_meszaros": convex,
    "netlib": convex,
    "netlib_infeasible": convex,
    "conic": conic,
}
HEADER = (
    f"{'problem':<12} {'status':<10} {'steps':>5} {'value':>15} {'solved':<6} {'false':<5} "
    f"{'compile':>7} {'solve':>8}  details [peers that solved it]"
)


def attempt(case):
    try:
        return case.run()
    except Exception as error:
        return Outcome("ERROR", detail=" ".join(f"{type(error).__name__}: {error}".split())[:160])
    finally:
        jax.clear_caches()  # Hundreds of compiled programs would exhaust the memory maps.


def format_row(case, outcome):
    return (
        f"{case.name:<12} {outcome.status:<10} {outcome.steps:>5} {outcome.value:>15.8g} "
        f"{'yes' if outcome.solved else 'NO':<6} {'FALSE' if outcome.false_success else '-':<5} "
        f"{outcome.compile_seconds:>6.1f}s {outcome.seconds:>7.3f}s  "
        f"{outcome.detail} [{' '.join(case.solved_by)}]"
    )


def run_suite(suite, options):
    """Print a row for each problem and return the lines of a summary."""
    outcomes, peer_counts, native_counts, native_seconds = {}, Counter(), Counter(), Counter()
    for case in SUITES[suite].cases(suite, options):
        if not outcomes:
            print(f"\n{suite}\n{HEADER}", flush=True)
        outcomes[case.name] = attempt(case)
        peer_counts.update(case.solved_by)
        row = format_row(case, outcomes[case.name])
        for name, peer in case.native_peers.items() if options.peers else ():
            solved, seconds = peer()
            native_counts[name] += solved
            native_seconds[name] += seconds
            row += f" {name}={seconds:.3f}s{'' if solved else '(missed)'}"
        print(row, flush=True)
    if not outcomes:
        return []

    missed = [name for name, outcome in outcomes.items() if not outcome.solved]
    false = [name for name, outcome in outcomes.items() if outcome.false_success]
    unconfirmed = [
        k for k, o in outcomes.items() if o.solved and o.status in ("STALLED", "MAX_STEPS")
    ]
    seconds = sum(outcome.seconds for outcome in outcomes.values() if outcome.status != "ERROR")
    lists = {
        "peers": [f"{name} {count}" for name, count in peer_counts.most_common()],
        "peers run here": [
            f"{k} {native_counts[k]} in {t:.2f} s" for k, t in native_seconds.items()
        ],
        "missed": missed,
        "false successes": false,
        "solved without claiming success": unconfirmed,
    }
    return [
        f"{suite}: solved {len(outcomes) - len(missed)} of {len(outcomes)} in {seconds:.2f} s, "
        f"{len(false)} false successes",
        *(f"  {title}: {', '.join(items)}" for title, items in lists.items() if items),
    ]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suites", description=__doc__)
    parser.add_argument("data_dir", type=Path, metavar="DATA_DIR")
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="these problems")
    parser.add_argument("--method", help="a method's name, in place of the default")
    parser.add_argument("--unlisted", action="store_true", help="the problems that no table lists")
    parser.add_argument("--peers", action="store_true", help="time PIQP, Clarabel and HiGHS")
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, help="for computed references")
    arguments = vars(parser.parse_args())
    suites, options = arguments.pop("suites") or list(SUITES), Options(**arguments)
    if unknown := set(suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    try:
        summary = [line for suite in suites for line in run_suite(suite, options)]
    except FileNotFoundError as error:
        parser.error(f"{error}; --help says what DATA_DIR must hold")
    print("", *summary or ["No problem matches."], sep="\n")


if __name__ == "__main__":
    main()
