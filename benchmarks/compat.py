"""Time JAXopt's own programs for two workloads, before and after the change of one import.

Each program is timed at equal accuracy, under plain `vmap` and, where that suits JAXopt better,
under `lax.map`. A last ratio sets the best of all those times against the layer's best.
"""

import argparse
import dataclasses
import sys
from unittest import mock

import jax

from benchmarks import workloads
from benchmarks.speed import HEADER, compare, run_contender
from jaxopt_lite import compat

NAMES = ("logistic", "lasso")


def programs(workload):
    """The workload's JAXopt contenders, each also under plain `vmap`."""
    own = [peer for peer in workload.peers if peer.name.startswith("JAXopt")]
    plain = [dataclasses.replace(peer, tile=None) for peer in own]
    return list({peer.label: peer for peer in own + plain}.values())


def run_workload(name, seed, batch):
    workload = workloads.load(name)
    data = workload.data(seed, batch)
    print(f"\n{name}, through JAXopt\n{HEADER}", flush=True)
    before = [run_contender(workload, program, data) for program in programs(workload)]
    print(f"\n{name}, through jaxopt_lite.compat\n{HEADER}", flush=True)
    with mock.patch.dict(sys.modules, jaxopt=compat):
        after = [run_contender(workload, program, data) for program in programs(workload)]

    print()
    for theirs, ours in zip(before, after, strict=True):
        report(ours["name"], compare(ours, [theirs])[1])
    best = min(after, key=lambda row: (not row["passed"], row.get("seconds", 0)))
    report("best against best", compare(best, before)[1])


def report(label, ratio):
    print(f"  {label:<46} {'no accurate pair' if ratio is None else f'{ratio:7.1f} times faster'}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compat", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch", type=int, help="in place of each workload's own batch size")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown workload {', '.join(unknown)}; choose from {', '.join(NAMES)}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # It would hide compile times.
    for name in options.names or NAMES:
        run_workload(name, options.seed, options.batch)


if __name__ == "__main__":
    main()
