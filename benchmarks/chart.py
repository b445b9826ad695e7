"""Draw the ratios that `python -m benchmarks.speed --json FILE` saved, losses included."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

WIN, LOSS = "#2a78b5", "#c8452f"
MARKERS = {
    "vmap_ratio": ("o", "fastest JAX peer under plain vmap"),
    "native_ratio": ("D", "native solver in a loop"),
}


def draw(report):
    results = report["workloads"]
    figure = Figure(figsize=(9, 1.8 + 0.42 * len(results)), layout="constrained")
    axes = figure.subplots()
    for position, result in enumerate(results):
        ratio, label = result["ratio"], "no ratio"
        if ratio is not None:
            axes.barh(position, ratio - 1, left=1, height=0.6, color=WIN if ratio >= 1 else LOSS)
            label = f"{ratio:.3g}×  {result['against']}"
        axes.text(1.02, position, label, va="center", size=9, transform=axes.get_yaxis_transform())
    for key, (marker, label) in MARKERS.items():
        points = [(result[key], i) for i, result in enumerate(results) if result[key] is not None]
        if points:
            axes.plot(*zip(*points, strict=True), marker, color="0.2", mfc="white", label=label)
    axes.axvline(1, color="0.2", linewidth=1)
    axes.set_xscale("log")
    axes.set_xlim(left=min(0.5, axes.get_xlim()[0]), right=max(10, axes.get_xlim()[1]))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.xaxis.set_minor_formatter("")
    names = [result["name"] + " (held out)" * result["held_out"] for result in results]
    axes.set_yticks(range(len(results)), names)
    axes.set_ylim(len(results) - 0.5, -0.5)
    axes.set_xlabel("peer's time over ours (bars: the fastest peer; below 1× we lose)")
    axes.set_title(f"{report['dtype']}, JAX {report['jax']}, {report['hardware']}", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chart", description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("out", type=Path, metavar="OUT.png")
    options = parser.parse_args()
    draw(json.loads(options.file.read_text())).savefig(options.out, dpi=150)


if __name__ == "__main__":
    main()
