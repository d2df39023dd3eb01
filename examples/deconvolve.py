"""Restores a blurred picture of photon counts, with a variable for each pixel, and draws deconvolve.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve

import boxmin

random = np.random.default_rng(0)
row, column = np.mgrid[-1:1:286j, -1:1:286j]
radius, angle = np.hypot(row, column), np.arctan2(row, column)
scene = 400.0 * (np.sin(18 * angle) > 0) * (radius < 0.8)
psf = (1 + (np.mgrid[-15:16, -15:16] ** 2).sum(axis=0) / 25) ** -2.5
psf /= psf.sum()
counts = random.poisson(1 + fftconvolve(scene, psf, mode="valid"))


def energy(x):
    mean = 1 + fftconvolve(x, psf, mode="valid")
    edges = np.sqrt(25 + np.diff(x, axis=0)[:, 1:] ** 2 + np.diff(x, axis=1)[1:] ** 2)
    return np.sum(mean - counts * np.log(mean)) + 0.003 * np.sum(edges)


solution = boxmin.solve(energy, start=np.full(scene.shape, counts.mean()), bounds=(0, np.inf), tol=1e-4, progress=True)
print(solution)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for own, title, picture in zip(axes, ("Counts", "Restored"), (counts, solution["x"][15:-15, 15:-15]), strict=False):
    own.imshow(picture, cmap="magma", vmin=0, vmax=450)
    own.set(title=title, xticks=[], yticks=[])
axes[2].semilogy(solution.history["iteration"], solution.history["optimality"])
axes[2].set(title="Projected gradient", xlabel="Iteration")
figure.savefig("deconvolve.png")
