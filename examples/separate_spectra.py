"""Splits the spectra of a reaction into those of three species and their amounts, and draws separate_spectra.png."""

import matplotlib.pyplot as plt
import numpy as np

import boxmin

random = np.random.default_rng(0)
time = np.linspace(0, 10, 400)
wavelength = np.linspace(400, 700, 300)
first, second = np.exp(-time), 1.5 * (np.exp(-time / 3) - np.exp(-time))
amounts = np.column_stack([first, second, 1 - first - second])
spectra = np.exp(-(((wavelength - np.array([[460], [550], [630]])) / 30) ** 2))
measured = amounts @ spectra + random.normal(0, 0.02, (400, 300))


def misfit(factors, measured):
    amounts, spectra = factors["amounts"], factors["spectra"]
    closure = np.sum((amounts.sum(axis=1) - 1) ** 2)
    roughness = np.sum(np.diff(spectra, 2) ** 2) + np.sum(np.diff(amounts, 2, axis=0) ** 2)
    return np.linalg.norm(amounts @ spectra - measured) ** 2 + 100 * closure + 30 * roughness


# The reaction begins with the first species alone, which equal bounds say.
lower, upper = np.zeros((400, 3)), np.ones((400, 3))
lower[0] = upper[0] = 1, 0, 0
start = {"amounts": np.full((400, 3), 1 / 3), "spectra": measured[[0, 60, -1]]}
bounds = {"amounts": (lower, upper), "spectra": (0, None)}
solution = boxmin.solve(misfit, {"measured": measured}, start=start, bounds=bounds, tol=1e-4)
print(solution)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
axes[0].pcolormesh(wavelength, time, measured)
axes[0].set(title="Measured", xlabel="Wavelength (nm)", ylabel="Time")
axes[1].plot(wavelength, solution["spectra"].T)
axes[1].set(title="Spectra", xlabel="Wavelength (nm)")
axes[2].plot(time, solution["amounts"])
axes[2].set(title="Amounts", xlabel="Time")
figure.savefig("separate_spectra.png")
