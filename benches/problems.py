"""The large example models, each as arguments for boxmin and as a hand-written NumPy objective with its gradient."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from command import ROOT
from numpy.typing import NDArray
from PIL import Image
from scipy import io, ndimage, sparse

Array = NDArray[np.float64]

MODELS = ROOT / "examples" / "models"
DATA = Path(os.environ["BOXMIN_DATA"]) if os.environ.get("BOXMIN_DATA") else None


@dataclass
class Problem:
    name: str
    arguments: list[str]
    evaluate: Callable[[Array], tuple[float, Array]]
    start: Array
    lower: Array
    upper: Array
    # The value alone, on JAX arrays, for a peer that differentiates it.
    traced: Callable[[Any], Any] | None = None

    def optimality(self, x: Array, gradient: Array) -> float:
        return float(np.abs(np.clip(-gradient, self.lower - x, self.upper - x)).max())

    def is_solved(self, x: Array, tolerance: float) -> bool:
        """With a little slack, since two gradients round differently."""
        return self.optimality(x, self.evaluate(x)[1]) <= tolerance * (1 + 1e-6)


def torsion(size: int) -> Problem:
    side, spacing = size + 2, 1 / (size + 1)
    load = 5 * spacing**2
    to_edge = spacing * np.minimum(np.arange(side), np.arange(side)[::-1])
    distance = np.minimum.outer(to_edge, to_edge).ravel()

    def evaluate(x: Array) -> tuple[float, Array]:
        v = x.reshape(side, side)
        down, across = v[1:, :-1] - v[:-1, :-1], v[:-1, 1:] - v[:-1, :-1]
        gradient = np.zeros_like(v)
        gradient[:-1, :-1] = -load - down - across
        gradient[1:, :-1] += down
        gradient[:-1, 1:] += across
        value = 0.5 * (np.vdot(down, down) + np.vdot(across, across)) - load * v[:-1, :-1].sum()
        return float(value), gradient.ravel()

    def traced(x: Any) -> Any:
        v = x.reshape(side, side)
        here = v[:-1, :-1]
        return (0.5 * ((v[1:, :-1] - here) ** 2 + (v[:-1, 1:] - here) ** 2) - load * here).sum()

    arguments = [str(MODELS / "torsion.mod"), "--set", f"N={size}"]
    return Problem(f"torsion, N = {size}", arguments, evaluate, np.zeros(side**2), -distance, distance, traced)


def chain(size: int) -> Problem:
    target = 2 * np.sin(np.arange(1, size + 1))

    def evaluate(x: Array) -> tuple[float, Array]:
        miss, growth, link = x - target, 0.1 * np.exp(x), x[1:] - x[:-1] ** 2
        gradient = 2 * miss + growth
        gradient[1:] += 2 * link
        gradient[:-1] -= 4 * link * x[:-1]
        return float(miss @ miss + growth.sum() + link @ link), gradient

    def traced(x: Any) -> Any:
        growth = 0.1 * x.__array_namespace__().exp(x)
        return ((x - target) ** 2 + growth).sum() + ((x[1:] - x[:-1] ** 2) ** 2).sum()

    arguments = [str(MODELS / "chain.mod"), "--set", f"N={size}"]
    return Problem("chain", arguments, evaluate, np.zeros(size), np.full(size, -1.0), np.full(size, 1.5), traced)


def bell() -> Array:
    """The blur of deblur.mod along one axis. The peers get to use that it is separable."""
    weights = np.exp(-(np.arange(-3.0, 4.0) ** 2) / (2 * 1.5**2))
    return np.asarray(weights / weights.sum())


def blur(image: Array, mode: str = "constant") -> Array:
    return np.asarray(ndimage.correlate1d(ndimage.correlate1d(image, bell(), 0, mode=mode), bell(), 1, mode=mode))


def deblur(folder: Path, size: int) -> Problem:
    """The photograph if it is at hand and of that size, and else a blurred pattern of rings."""
    if DATA and size == 512:
        name, path = "deblur, photograph", DATA / "image" / "camera_blurred.png"
        seen = np.asarray(Image.open(path), dtype=float) / 255
    else:
        name, path = "deblur, rings", folder / f"rings{size}.npy"
        rings = 0.9 * (np.hypot(*(np.indices((size, size)) - size / 3)) // 9 % 2)
        seen = np.clip(blur(rings, "reflect") + np.random.default_rng(0).normal(0, 0.01, rings.shape), 0, 1)
        np.save(path, seen)
    side = size + 6

    def evaluate(x: Array) -> tuple[float, Array]:
        image = x.reshape(side, side)
        misfit = blur(image)[3:-3, 3:-3] - seen
        down, across = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1]
        edge = np.sqrt(down**2 + across**2 + 1e-4)
        gradient, share = blur(np.pad(misfit, 3)), 0.002 / edge
        down *= share
        across *= share
        gradient[:-1, :-1] -= down + across
        gradient[1:, :-1] += down
        gradient[:-1, 1:] += across
        return float(0.5 * np.vdot(misfit, misfit) + 0.002 * edge.sum()), gradient.ravel()

    def traced(x: Any) -> Any:
        image = x.reshape(side, side)
        rows: Any = sum(weight * image[p : p + size] for p, weight in enumerate(bell()))
        misfit: Any = sum(weight * rows[:, q : q + size] for q, weight in enumerate(bell())) - seen
        here = image[:-1, :-1]
        edge = ((image[1:, :-1] - here) ** 2 + (image[:-1, 1:] - here) ** 2 + 1e-4) ** 0.5
        return 0.5 * (misfit**2).sum() + 0.002 * edge.sum()

    arguments = [str(MODELS / "deblur.mod"), "--data", f"b={path}"]
    return Problem(name, arguments, evaluate, np.full(side**2, 0.5), np.zeros(side**2), np.ones(side**2), traced)


def nnls(folder: Path, size: int) -> Problem:
    """A seeded sparse matrix with twice as many rows as columns, and six entries a row."""
    random, height = np.random.default_rng(0), 2 * size
    rows, columns = np.repeat(np.arange(height), 6), random.integers(size, size=6 * height)
    entries, side = random.normal(size=6 * height), random.normal(size=height)
    matrix = sparse.csr_array((entries, (rows, columns)), shape=(height, size))
    transposed = matrix.T.tocsr()
    io.mmwrite(folder / f"A{size}.mtx", matrix, precision=17)
    np.save(folder / f"b{size}.npy", side)

    def evaluate(x: Array) -> tuple[float, Array]:
        misfit = matrix @ x - side
        return float(0.5 * misfit @ misfit), transposed @ misfit

    def traced(x: Any) -> Any:
        return 0.5 * (((x[columns] * entries).reshape(height, 6).sum(1) - side) ** 2).sum()

    arguments = [str(MODELS / "nnls.mod"), "--data", f"A={folder}/A{size}.mtx", "--data", f"b={folder}/b{size}.npy"]
    return Problem("nnls", arguments, evaluate, np.zeros(size), np.zeros(size), np.full(size, np.inf), traced)
