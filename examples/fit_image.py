"""Fits a decay at every pixel of an image, in one call."""

import numpy as np

import boxmin


def decay(t, height, lifetime, background):
    return height * np.exp(-t / lifetime) + background


t = np.linspace(0, 10, 100)
lifetimes = 1 + np.hypot(*np.mgrid[-1:1:64j, -1:1:64j])
counts = np.random.default_rng(0).poisson(decay(t, 500, lifetimes[..., None], 5))

popt, pcov, _, message, _ = boxmin.curve_fit(decay, t, counts, p0=[400, 1, 0], bounds=(0, np.inf), full_output=True)
print(message)
print(f"parameters {popt.shape}, covariances {pcov.shape}")
print(f"median error of the lifetimes: {np.median(np.abs(popt[..., 1] - lifetimes)):.3f}")
