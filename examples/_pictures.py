"""Where the examples put their pictures."""

from pathlib import Path

import matplotlib.pyplot as plt

OUTPUT = Path(__file__).parent / "output"


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png")
    plt.close(figure)
    print(f"Saved {OUTPUT / name}.png")
