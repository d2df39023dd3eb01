"""Solves torsion.mod and draws the README's picture: the stress potential, with the yielded zones in orange.

python scripts/draw_torsion.py PICTURE.png
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import boxmin

SIZE = 300


def draw(potential: np.ndarray, path: str) -> None:
    to_edge = np.minimum(np.arange(SIZE + 2), np.arange(SIZE + 2)[::-1]) / (SIZE + 1)
    yielded = np.isclose(potential, np.minimum.outer(to_edge, to_edge), rtol=1e-12, atol=0)
    figure = Figure(figsize=(4, 4), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(potential, cmap="Blues")
    axes.contourf(yielded, levels=[0.5, 1.5], colors="#f08c2e")
    axes.contour(potential, levels=12, colors="#10243e", linewidths=0.6)
    axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    draw(
        boxmin.solve(Path(__file__).parent.parent / "examples" / "models" / "torsion.mod", data={"N": SIZE})["v"],
        sys.argv[1],
    )
