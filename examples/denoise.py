"""Compiles a model once, and solves it for a series of weights, each time from the last solution."""

import numpy as np

import boxmin

DENOISE = """
param n;
param noisy {1..n};
param weight;
var clean {1..n} >= 0, <= 1;
minimize energy:
    sum {i in 1..n} (clean[i] - noisy[i])^2 + weight * sum {i in 2..n} (clean[i] - clean[i-1])^2;
"""

signal = np.clip(2 * np.sin(np.linspace(0, 30, 20_000)), 0, 1)
model = boxmin.Model(DENOISE, {"noisy": signal + np.random.default_rng(0).normal(0, 0.2, signal.size)})

solution = None
for weight in (1, 10, 100, 1000):
    solution = boxmin.solve(model, {"weight": weight}, start=solution)
    print(f"weight {weight:4}: {solution.status}, error {np.std(solution['clean'] - signal):.4f}")
print(solution)
