"""Finds the shape of a canvas that is stretched over five poles, and draws tent.png."""

import matplotlib.pyplot as plt
import numpy as np

import boxmin

SIZE = 200
STEP = 1 / (SIZE + 1)

x, y = np.meshgrid(*[np.linspace(STEP, 1 - STEP, SIZE)] * 2)
poles = np.zeros((SIZE, SIZE))
for across, along, height in (0.5, 0.5, 0.14), *((a, b, 0.09) for a in (0.22, 0.78) for b in (0.22, 0.78)):
    poles[np.hypot(x - across, y - along) < 0.06] = height


def energy(height):
    """The area of the canvas, which is pegged down all round, and its weight."""
    pegged = np.pad(height, 1)
    slopes = np.diff(pegged, axis=0)[:, 1:] / STEP, np.diff(pegged, axis=1)[1:] / STEP
    return STEP**2 * (np.sum(np.sqrt(1 + slopes[0] ** 2 + slopes[1] ** 2)) + 0.5 * np.sum(height))


solution = boxmin.solve(energy, start=poles, bounds=(poles, None))
print(solution)

figure, axes = plt.subplots(subplot_kw={"projection": "3d"}, layout="constrained")
axes.plot_surface(x, y, solution["x"], cmap="YlOrRd", rcount=100, ccount=100)
axes.set(box_aspect=(1, 1, 0.35))
figure.savefig("tent.png")
