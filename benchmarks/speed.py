"""Time the workloads beside the peers, at equal accuracy.

The ratio is the fastest JAX peer's time over ours, or the native peer's where no JAX peer
exists. Peers may use `lax.map` where that is faster; a second ratio holds them to the plain
`vmap` that we use. Only a contender that is accurate on 99 % of the problems counts.
"""

import argparse
import json
import os
import platform
from pathlib import Path

import jax

from benchmarks import workloads
from benchmarks.measure import floor_seconds, measure

HEADER = f"  {'':<46} {'time':>10} {'accurate':>8} {'tol':>7} {'compile':>8} {'memory':>9}"


def format_row(row):
    if "error" in row:
        return f"  {row['name']:<46} ERROR {row['error']}"
    text = f"  {row['name']:<46} {1e3 * row['seconds']:>7.1f} ms"
    text += f" {row['share']:>8.1%} {row['tol']:>7.1e}"
    if "compile_seconds" in row:
        text += f" {row['compile_seconds']:>6.1f} s {row['peak_bytes'] / 1e6:>6.1f} MB"
    if "steps" in row:
        text += f"  {row['steps']:.1f} steps, {row['evaluations']:.1f} evaluations"
    return text if row["passed"] else f"{text}  (inaccurate: does not count)"


def run_contender(workload, contender, data):
    row = {"name": contender.label, "plain_vmap": contender.tile is None, "passed": False}
    try:
        row |= measure(workload, contender, data)
    except Exception as error:
        row["error"] = " ".join(f"{type(error).__name__}: {error}".split())[:200]
    print(format_row(row), flush=True)
    return row


def compare(ours, rivals):
    """The fastest accurate rival's name and its time over ours, or two Nones."""
    accurate = [row for row in rivals if row and row["passed"]]
    if not (ours["passed"] and accurate):
        return None, None
    fastest = min(accurate, key=lambda row: row["seconds"])
    return fastest["name"], fastest["seconds"] / ours["seconds"]


def run_workload(name, options):
    workload = workloads.load(name)
    data = workload.data(options.seed, options.batch)
    batch, accuracy = len(data[-1]), workload.accuracy.current
    print(f"\n{name}: batch {batch}, accuracy {accuracy:g}\n{HEADER}", flush=True)
    ours, peers, native = run_contender(workload, workload.ours, data), [], None
    if not options.ours_only:
        peers = [run_contender(workload, peer, data) for peer in workload.peers]
        native = workload.native and run_contender(workload, workload.native, data)
    against, ratio = compare(ours, peers if workload.peers else [native])
    return {
        "name": name,
        "held_out": name in workloads.HELD_OUT,
        "batch": batch,
        "accuracy": accuracy,
        "ours": ours,
        "peers": peers,
        "native": native,
        "against": against,
        "ratio": ratio,
        "vmap_ratio": compare(ours, [row for row in peers if row["plain_vmap"]])[1],
        "native_ratio": compare(ours, [native])[1],
        "floor_seconds": floor_seconds(workload, data, ours) if ours["passed"] else None,
    }


def print_summary(results):
    def cell(value, scale=1):
        return f"{'-':>10}" if value is None else f"{scale * value:>10.2f}"

    titles = ("ours, ms", "floor, ms", "ratio", "vmap only", "native")
    print(f"\n{'workload':<14}{''.join(f'{title:>10}' for title in titles)}  fastest peer")
    for result in results:
        ours = result["ours"]
        times = [ours["seconds"] if ours["passed"] else None, result["floor_seconds"]]
        cells = [cell(seconds, 1e3) for seconds in times]
        cells += [cell(result[key]) for key in ("ratio", "vmap_ratio", "native_ratio")]
        print(f"{result['name']:<14}{''.join(cells)}  {result['against'] or '-'}")


def main():
    known = workloads.LISTED + workloads.HELD_OUT
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=f"any of {', '.join(known)}")
    parser.add_argument("--float32", action="store_true", help="at each workload's looser accuracy")
    parser.add_argument("--ours-only", action="store_true", help="skip the peers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch", type=int, help="in place of each workload's own batch size")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save figures for the chart")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown workload {', '.join(unknown)}; choose from {', '.join(known)}")
    if options.batch is not None and options.batch < 1:
        parser.error(f"--batch must be at least 1, not {options.batch}")

    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)  # It would hide compile times.
    report = {
        "dtype": "float32" if options.float32 else "float64",
        "seed": options.seed,
        "jax": jax.__version__,
        "hardware": f"{jax.default_backend()}, {os.cpu_count()} {platform.machine()} cores",
        "workloads": [],
    }
    for name in options.names or known:
        report["workloads"].append(run_workload(name, options))
        if options.json:
            options.json.write_text(json.dumps(report, indent=1))
    print_summary(report["workloads"])


if __name__ == "__main__":
    main()
