"""Seeded inputs for the ten workloads in models/, each with its NumPy function, and a gradient for the peers.

Every generator takes a `factor`, by which its data and the work of an evaluation grow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from problems import Array, Problem
from scipy import fft, io, signal, sparse, spatial, special

MODELS = Path(__file__).with_name("models")
# A vectorised exp or log, and a root or a division, take as long as about so many additions and multiplications.
ELEMENTARY_FLOPS = 30
ROOT_FLOPS = 16


@dataclass(kw_only=True)
class Workload:
    evaluate: Callable[[Array], tuple[float, Array]]
    # The value alone, as a user writes it.
    objective: Callable[[Array], Any]
    start: Array
    lower: Array | float
    upper: Array | float
    # The model's parameters: numbers, arrays and sparse matrices.
    data: dict[str, Any]
    # It is solved once the optimality has fallen to this share of its value at the start.
    reduction: float
    # The least arithmetic of an objective with its gradient, by the usual algorithm.
    flops: float

    def data_bytes(self) -> int:
        """A sparse entry counts as its value and one 32-bit index."""
        return sum(
            12 * value.nnz if sparse.issparse(value) else np.asarray(value).nbytes for value in self.data.values()
        )

    def optimality(self, x: Array) -> float:
        return float(np.abs(np.clip(-self.evaluate(x)[1], self.lower - x, self.upper - x)).max())

    def problem(self, name: str, folder: Path) -> Problem:
        """Writes the data to files in `folder`."""
        arguments = [str(MODELS / f"{name}.mod")]
        for parameter, value in self.data.items():
            if np.isscalar(value):
                arguments += ["--set", f"{parameter}={value}"]
                continue
            path = folder / f"{name}_{parameter}.{'mtx' if sparse.issparse(value) else 'npy'}"
            (io.mmwrite if sparse.issparse(value) else np.save)(path, value)
            arguments += ["--data", f"{parameter}={path}"]
        lower, upper = (np.full(self.start.shape, bound, dtype=float) for bound in (self.lower, self.upper))
        return Problem(name, arguments, self.evaluate, np.clip(self.start, lower, upper), lower, upper)


def side_of(length: int, factor: float) -> int:
    """The side of a square that has `factor` times the area."""
    return round(length * factor**0.5)


def logistic(factor: float) -> Workload:
    random = np.random.default_rng(1)
    m = round(40_000 * factor)
    n = 300
    X = random.normal(size=(m, n)) + random.normal(size=(m, 8)) @ random.normal(size=(8, n)) * 0.3
    y = np.where(X @ random.normal(0, 0.1, n) + random.logistic(size=m) > 0, 1.0, -1.0)

    def evaluate(w: Array) -> tuple[float, Array]:
        margin = y * (X @ w)
        return float(np.logaddexp(0, -margin).sum() + 0.5 * w @ w), w - (y * special.expit(-margin)) @ X

    return Workload(
        evaluate=evaluate,
        objective=lambda w: np.logaddexp(0, -y * (X @ w)).sum() + 0.5 * np.dot(w, w),
        start=np.zeros(n),
        lower=0,
        upper=np.inf,
        data={"X": X, "y": y},
        reduction=1e-6,
        flops=m * (4 * n + 2 * ELEMENTARY_FLOPS + ROOT_FLOPS),
    )


def unmix(factor: float) -> Workload:
    random = np.random.default_rng(4)
    m = side_of(4000, factor)
    n = side_of(1000, factor)
    A = random.random((m, n))
    b = A @ (random.random(n) * (random.random(n) < 0.3)) + random.normal(0, 0.5, m)

    def evaluate(x: Array) -> tuple[float, Array]:
        miss = A @ x - b
        return 0.5 * float(miss @ miss), miss @ A

    return Workload(
        evaluate=evaluate,
        objective=lambda x: 0.5 * np.sum((A.dot(x) - b) ** 2),
        start=np.zeros(n),
        lower=0,
        upper=np.inf,
        data={"A": A, "b": b},
        reduction=1e-8,
        flops=4 * m * n,
    )


def svm(factor: float) -> Workload:
    random = np.random.default_rng(3)
    n = side_of(2500, factor)
    points = random.normal(size=(n, 10))
    y = np.sign(points[:, 0] * points[:, 1] + points[:, 2] + 0.5 * random.normal(size=n))
    Q = np.exp(-spatial.distance.cdist(points, points, "sqeuclidean") / 10) * np.outer(y, y)

    def evaluate(a: Array) -> tuple[float, Array]:
        product = Q @ a
        return float(0.5 * a @ product - a.sum()), product - 1

    return Workload(
        evaluate=evaluate,
        objective=lambda a: 0.5 * a.T @ Q @ a - np.sum(a),
        start=np.zeros(n),
        lower=0,
        upper=1,
        data={"Q": Q},
        reduction=1e-4,
        flops=2 * n * n,
    )


def nmf(factor: float) -> Workload:
    random = np.random.default_rng(2)
    m = side_of(1000, factor)
    n = side_of(800, factor)
    rank = 16
    V = random.gamma(0.4, size=(m, rank)) @ random.gamma(0.4, size=(rank, n)) + 0.1 * random.random((m, n))
    W0 = random.random((m, rank))
    H0 = random.random((rank, n))

    def objective(x: Array) -> Any:
        return 0.5 * np.linalg.norm(x[: m * rank].reshape(m, rank) @ x[m * rank :].reshape(rank, n) - V) ** 2

    def evaluate(x: Array) -> tuple[float, Array]:
        W = x[: m * rank].reshape(m, rank)
        H = x[m * rank :].reshape(rank, n)
        miss = W @ H - V
        return 0.5 * float(np.vdot(miss, miss)), np.concatenate([(miss @ H.T).ravel(), (W.T @ miss).ravel()])

    return Workload(
        evaluate=evaluate,
        objective=objective,
        start=np.concatenate([W0.ravel(), H0.ravel()]),
        lower=0,
        upper=np.inf,
        data={"V": V, "W0": W0, "H0": H0},
        reduction=1e-4,
        flops=6 * m * n * rank,
    )


def layout(factor: float) -> Workload:
    random = np.random.default_rng(8)
    n = side_of(1200, factor)
    truth = random.normal(0, [0.6, 0.5, 0.15], (n, 3))
    D = spatial.distance.cdist(truth, truth)
    start = np.clip(truth[:, :2] + random.normal(0, 0.3, (n, 2)), -0.99, 0.99) + random.uniform(-0.005, 0.005, (n, 2))

    def objective(flat: Array) -> Any:
        p = flat.reshape(n, 2)
        i, j = np.triu_indices(n, 1)
        return np.sum((np.linalg.norm(p[i] - p[j], axis=1) - D[i, j]) ** 2)

    def evaluate(flat: Array) -> tuple[float, Array]:
        p = flat.reshape(n, 2)
        distance = spatial.distance.cdist(p, p)
        miss = distance - D
        pull = np.divide(miss, distance, out=np.zeros_like(miss), where=distance > 0)
        return 0.5 * float(np.vdot(miss, miss)), 2 * (pull.sum(axis=1)[:, None] * p - pull @ p).ravel()

    return Workload(
        evaluate=evaluate,
        objective=objective,
        start=start.ravel(),
        lower=-5,
        upper=5,
        data={"D": D, "start": start},
        reduction=1e-3,
        flops=n * n / 2 * (16 + 2 * ROOT_FLOPS),
    )


def counts(factor: float) -> Workload:
    random = np.random.default_rng(5)
    size = side_of(384, factor)
    width = 31
    side = size + width - 1
    p, q = np.mgrid[:width, :width] - width // 2
    psf = (1 + (p**2 + 0.7 * q**2 + 0.4 * p * q) / 9) ** -2.5
    psf /= psf.sum()
    shape = [fft.next_fast_len(side, real=True)] * 2
    spectrum = fft.rfft2(psf, shape)

    def blur(x: Array) -> Array:
        return np.asarray(fft.irfft2(fft.rfft2(x, shape) * spectrum.conj(), shape)[:size, :size])

    i, j = np.mgrid[:side, :side]
    scene = 200 * np.maximum(np.sin(i / 17) * np.cos(j / 23), 0) + 5000 * (random.random((side, side)) < 0.002)
    c = random.poisson(1 + np.maximum(blur(scene), 0)).astype(float)

    def objective(flat: Array) -> Any:
        x = flat.reshape(side, side)
        mean = 1 + signal.fftconvolve(x, psf[::-1, ::-1], mode="valid")
        roughness = np.sum(np.diff(x, axis=0)[:, :-1] ** 2 + np.diff(x, axis=1)[:-1] ** 2)
        return np.sum(mean - c * np.log(mean)) + 0.002 * roughness

    def evaluate(flat: Array) -> tuple[float, Array]:
        x = flat.reshape(side, side)
        mean = 1 + blur(x)
        gradient = fft.irfft2(fft.rfft2(1 - c / mean, shape) * spectrum, shape)[:side, :side]
        down = x[1:, :-1] - x[:-1, :-1]
        right = x[:-1, 1:] - x[:-1, :-1]
        gradient[:-1, :-1] -= 0.004 * (down + right)
        gradient[1:, :-1] += 0.004 * down
        gradient[:-1, 1:] += 0.004 * right
        roughness = np.vdot(down, down) + np.vdot(right, right)
        return float((mean - c * np.log(mean)).sum() + 0.002 * roughness), gradient.ravel()

    real_fft_flops = 2.5 * side**2 * np.log2(side**2)
    return Workload(
        evaluate=evaluate,
        objective=objective,
        start=np.full(side * side, 50.0),
        lower=0,
        upper=np.inf,
        data={"c": c, "psf": psf},
        reduction=1e-4,
        flops=4 * real_fft_flops + side**2 * (22 + ELEMENTARY_FLOPS + ROOT_FLOPS),
    )


def tomography(factor: float) -> Workload:
    random = np.random.default_rng(6)
    size = side_of(160, factor)
    bins = int(1.5 * size)
    i, j = (axis.ravel() - (size - 1) / 2 for axis in np.mgrid[:size, :size])

    def projection(angle: float) -> sparse.csr_array:
        place = i * np.cos(angle) + j * np.sin(angle) + bins / 2
        low = np.floor(place).astype(int)
        where = (np.concatenate([low, low + 1]), np.tile(np.arange(size * size), 2))
        return sparse.csr_array((np.concatenate([low + 1 - place, place - low]), where), (bins, size**2))

    A = sparse.vstack([projection(angle) for angle in np.linspace(0, np.pi, 60, endpoint=False)], format="csr")
    A.eliminate_zeros()
    transposed = A.T.tocsr()
    body = 0.4 * (i**2 + 1.5 * j**2 < (0.42 * size) ** 2) + 0.5 * ((i - 15) ** 2 + (j + 10) ** 2 < (0.1 * size) ** 2)
    b = A @ body + random.normal(0, 0.3, A.shape[0])

    def objective(flat: Array) -> Any:
        x = flat.reshape(size, size)
        miss = A @ flat - b
        norm = np.sqrt((x[1:, :-1] - x[:-1, :-1]) ** 2 + (x[:-1, 1:] - x[:-1, :-1]) ** 2 + 1e-4)
        return 0.5 * miss @ miss + 0.5 * norm.sum()

    def evaluate(flat: Array) -> tuple[float, Array]:
        x = flat.reshape(size, size)
        miss = A @ flat - b
        down = x[1:, :-1] - x[:-1, :-1]
        right = x[:-1, 1:] - x[:-1, :-1]
        norm = np.sqrt(down**2 + right**2 + 1e-4)
        gradient = (transposed @ miss).reshape(size, size)
        gradient[:-1, :-1] -= 0.5 * (down + right) / norm
        gradient[1:, :-1] += 0.5 * down / norm
        gradient[:-1, 1:] += 0.5 * right / norm
        return float(0.5 * miss @ miss + 0.5 * norm.sum()), gradient.ravel()

    return Workload(
        evaluate=evaluate,
        objective=objective,
        start=np.zeros(size * size),
        lower=0,
        upper=1,
        data={"A": A, "b": b},
        reduction=1e-3,
        flops=4 * A.nnz + size**2 * (12 + 2 * ROOT_FLOPS),
    )


def mesh(factor: float) -> Workload:
    random = np.random.default_rng(7)
    count = round(60_000 * factor)
    points = random.random((count, 2))
    corners = spatial.Delaunay(points).simplices
    pairs = (corners.ravel(), np.roll(corners, 1, axis=1).ravel())
    links = sparse.csr_array((np.ones(corners.size), pairs), (count, count))
    links = ((links + links.T) > 0).astype(float)
    on_rim = np.abs(points - 0.5).max(axis=1) > 0.49
    K = (sparse.diags_array(links.sum(axis=1) + on_rim) - links).tocsr()
    load = np.full(count, -40 / count)
    obstacle = -0.1 - 0.4 * ((points - 0.5) ** 2).sum(axis=1)

    def evaluate(u: Array) -> tuple[float, Array]:
        force = K @ u
        return float(0.5 * u @ force - load @ u), force - load

    return Workload(
        evaluate=evaluate,
        objective=lambda u: 0.5 * u @ (K @ u) - load @ u,
        start=np.zeros(count),
        lower=obstacle,
        upper=np.inf,
        data={"K": K, "load": load, "obstacle": obstacle},
        reduction=1e-4,
        flops=2 * K.nnz + 5 * count,
    )


def surface(factor: float) -> Workload:
    size = side_of(200, factor)
    h = 1 / (size + 1)
    i, j = np.mgrid[: size + 2, : size + 2]
    arch = 1 - (2 * i * h - 1) ** 2
    edge = (np.minimum(i, j) == 0) | (np.maximum(i, j) == size + 1)
    rim = np.where((j == 0) | (j == size + 1), arch, 0)
    plate = (np.abs(i * h - 0.5) <= 0.25) & (np.abs(j * h - 0.5) <= 0.25)

    def objective(flat: Array) -> Any:
        v = flat.reshape(size + 2, size + 2)
        down = np.diff(v, axis=0)
        right = np.diff(v, axis=1)
        near = np.sqrt(h * h + down[:, :-1] ** 2 + right[:-1] ** 2)
        far = np.sqrt(h * h + down[:, 1:] ** 2 + right[1:] ** 2)
        return 0.5 * h * np.sum(near + far)

    def evaluate(flat: Array) -> tuple[float, Array]:
        v = flat.reshape(size + 2, size + 2)
        down = np.diff(v, axis=0)
        right = np.diff(v, axis=1)
        near = np.sqrt(h * h + down[:, :-1] ** 2 + right[:-1] ** 2)
        far = np.sqrt(h * h + down[:, 1:] ** 2 + right[1:] ** 2)
        along = np.zeros_like(down)
        along[:, :-1] += down[:, :-1] / near
        along[:, 1:] += down[:, 1:] / far
        across = np.zeros_like(right)
        across[:-1] += right[:-1] / near
        across[1:] += right[1:] / far
        gradient = np.zeros_like(v)
        gradient[1:] += along
        gradient[:-1] -= along
        gradient[:, 1:] += across
        gradient[:, :-1] -= across
        return 0.5 * h * float(near.sum() + far.sum()), 0.5 * h * gradient.ravel()

    return Workload(
        evaluate=evaluate,
        objective=objective,
        start=arch.ravel(),
        lower=np.where(edge, rim, plate).ravel(),
        upper=np.where(edge, rim, np.inf).ravel(),
        data={"N": size},
        reduction=1e-5,
        flops=size**2 * (24 + 4 * ROOT_FLOPS),
    )


def entropy(factor: float) -> Workload:
    random = np.random.default_rng(9)
    n = round(300_000 * factor)
    weight = 10 ** random.uniform(-2, 2, n)
    price = random.uniform(-2.5, 1, n)

    def evaluate(x: Array) -> tuple[float, Array]:
        slope = weight * (np.log(x) + price)
        return float(x @ slope), slope + weight

    return Workload(
        evaluate=evaluate,
        objective=lambda x: np.sum(weight * (special.xlogy(x, x) + price * x)),
        start=np.ones(n),
        lower=1e-6,
        upper=2,
        data={"weight": weight, "price": price},
        reduction=1e-4,
        flops=n * (5 + ELEMENTARY_FLOPS),
    )


GENERATORS = {
    generator.__name__: generator
    for generator in (logistic, unmix, svm, nmf, layout, counts, tomography, mesh, surface, entropy)
}
