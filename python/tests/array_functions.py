"""A use of each operation that can be traced. Each takes a matrix `x`, and a source `d` of seeded constants."""

import math

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from numpy import zeros
from scipy import ndimage, signal, special
from scipy.signal import fftconvolve
from scipy.spatial import distance

FIXED = np.arange(6.0)


class Constants:
    """Gives the same numbers for the same request, and so keeps a function pure."""

    def __init__(self, seed):
        self.seed = seed

    def __call__(self, *shape):
        return np.random.default_rng([self.seed, *shape]).uniform(0.5, 1.5, shape)

    def indices(self, limit, *shape):
        return np.random.default_rng([self.seed, limit, *shape]).integers(-limit, limit, shape)

    def sparse(self, rows, columns, kind=scipy.sparse.csr_array):
        return kind(self(rows, columns) * (self(rows, columns) > 1.2))


def framed(x, d):
    u = np.zeros((x.shape[0] + 2, x.shape[1] + 2))
    u[1:-1, 1:-1] = x
    u[0] = 1
    u[:, -1] = u[:, 1]
    return np.diff(u, axis=0)[:, 1:] * np.diff(u, axis=1)[1:]


def completed(x, d):
    u = FIXED.copy()
    u[FIXED > 3] = x[0, :2]
    v = zeros((3, 3))
    v[1][2] = x[1, 1]
    inner = v[:2]
    inner[0] = x[2, :3]
    w = np.ones((2, 3))
    w.ravel()[[4, 1]] = x[3, :2]
    w.reshape(3, 2)[0] *= x[4, :2]
    w.flat[5] = x[5, 0]
    return u[3:] * v + w.sum(0)


class Energy:
    def __call__(self, x, d):
        return float(self.length(x[0]))

    def length(self, row):
        return math.sqrt(sum(row**2))


def accumulated(x, d):
    g = np.zeros_like(x)
    flux = np.diff(x, axis=0) ** 2
    g[1:] += flux
    g[:-1] -= flux
    g[::2, 1::3] *= x[::2, 1::3]
    g[d(*x.shape) > 1.3] = 2
    g[[0, 2], [1, 3]] = x[1, :2]
    return g


def through_views(x, d):
    y = np.array(x)
    x.flatten()[0] = 7
    inner = y[1:-1]
    inner *= x[2:]
    y[0][1] = inner[0, 0]
    y[1] = 3
    return y + inner[0] * x


def stepped(x, d):
    u, loss = x, 0
    for _ in range(12):
        u = u + 0.1 * (np.roll(u, 1, 0) + np.roll(u, -1, 1) - 2 * u) + 0.05 * np.sin(u)
        loss = loss + np.mean(u**2)
    return loss


def recurred(x, d):
    y = np.empty(x.shape[1])
    y[0] = x[0, 0]
    for k in range(1, len(y)):
        y[k] = np.tanh(y[k - 1]) * x[1, k] + x[0, k]
    return y


def scattered(x, d):
    total = np.ones(x.shape[1])
    np.add.at(total, d.indices(len(total), x.size), x.ravel() ** 2)
    np.subtract.at(total, [0, 0], x[0, :2])
    return total


def apart(x, d):
    squares = np.sum((x[:, None, :3] - x[None, :, :3]) ** 2, axis=-1)
    np.fill_diagonal(squares, 1)
    return squares**-0.5


def over_pairs(pairs):
    def function(x, d):
        i, j = pairs(len(x))
        return np.sum((np.linalg.norm(x[i, :3] - x[j, :3] + 0.01, axis=1) - d(len(x), len(x))[i, j]) ** 2)

    return function


FUNCTIONS = {
    "slices": lambda x, d: x[1:, ::-1][:, 1::2] * x[-2::-1, 1::2][None, ..., None][0, :, :, 0] + x[2, 3],
    "empty slices": lambda x, d: np.concatenate([x[:0], x[3:3] ** 2, x]) + x[5:2].sum(),
    "fancy rows": lambda x, d: np.exp(x)[d.indices(len(x), 3 * len(x))],
    "fancy pairs": lambda x, d: np.sin(x)[d.indices(len(x), 4, 3), d.indices(x.shape[1], 3)],
    "fancy columns": lambda x, d: x[:, [3, 0, 0, -1]] * x[np.arange(len(x))[::-1], :4],
    "runs": lambda x, d: x[np.r_[2:5, 0, 0, 4:1:-1]],
    "mask": lambda x, d: np.log(x - 9 * (d(*x.shape) < 1))[d(*x.shape) >= 1],
    "take": lambda x, d: np.take(x, [1, 3], axis=1) * x.take([4, 7]) + np.take(x, [99999, 1], mode="wrap"),
    "take_along_axis": lambda x, d: np.take_along_axis(x, d.indices(x.shape[1], len(x), 1), 1),
    "reshape": lambda x, d: (x[1:] - x[:-1]).ravel() ** 2 * d(x[1:].size) + x.T[:, 1:].reshape(-1),
    "reshape across": lambda x, d: (x * x[::-1]).reshape(x.shape[::-1])[1:] * x.T[1:],
    "reshape in Fortran order": lambda x, d: np.reshape(x**2, x.shape[::-1], order="F").flatten("F"),
    "axes": lambda x, d: np.moveaxis(np.expand_dims(x, 1) * d(3, 1), 0, -1).swapaxes(0, 1).squeeze().T,
    "flips": lambda x, d: np.flip(x) * np.fliplr(x) + np.rot90(np.flipud(x), 2) * np.flip(x, 0),
    "windows": lambda x, d: np.lib.stride_tricks.sliding_window_view(x, 3, axis=1).prod(axis=-1),
    "tile and repeat": lambda x, d: np.tile(x, (2, 3)) * np.repeat(np.repeat(x, 2, axis=0), 3, 1),
    "uneven repeat": lambda x, d: np.repeat(x[:3], [1, 0, 2], axis=0) + np.tile(x[0], (3, 1)),
    "join": lambda x, d: np.hstack([x, np.vstack([x[0], x[1:] ** 2]), np.column_stack([x[:, 0], d(len(x))])]),
    "stack": lambda x, d: np.stack([x, d(*x.shape), x**2], -1) * np.dstack([x, x, x]),
    "append": lambda x, d: np.append(np.insert(x[0], 2, x[1, 1]), [1, 2]) * np.delete(np.r_[d(4), d(x.shape[1])], 0),
    "split": lambda x, d: np.split(x, [2, 4])[1] * np.array_split(x, len(x) - 1)[0] + np.hsplit(x, [1])[0][:2],
    "array of arrays": lambda x, d: np.array([x[0], np.asarray(x)[1] ** 2, d(x.shape[1])], dtype=float),
    "meshgrid": lambda x, d: np.multiply(*np.meshgrid(x[0], x[:, 1])) + np.subtract.outer(x[:, 0], x[1]),
    "roll": lambda x, d: np.roll(x, (1, -2), (0, 1)) * np.roll(x**2, 7),
    "tril": lambda x, d: np.tril(x, 1) * np.triu(x**2, -2) + np.tril(x[0])[0],
    "diagonals": lambda x, d: np.diag(np.diag(x, 1), -1).sum(0) * np.trace(x) + x.diagonal()[0],
    "diff": lambda x, d: np.diff(x**2, 2, axis=0)[:, 1:] * np.diff(x, prepend=0)[2:, 1:] + np.ediff1d(x)[0],
    "gradient": lambda x, d: np.multiply(*np.gradient(x, 0.5, 2)) + np.gradient(x**2, axis=1, edge_order=2),
    "uneven gradient": lambda x, d: np.gradient(x, np.cumsum(d(len(x))), axis=0, edge_order=2),
    "matrix by vector": lambda x, d: d(90, x.size) @ x.ravel() * (np.exp(x).ravel() @ d(x.size, 90)),
    "dot method": lambda x, d: d(9, len(x)).dot(d(len(x), len(x)).dot(x[:, 0])) * d(len(x)).dot(x[:, 1]),
    "matrix by matrix": lambda x, d: (x @ x.T) @ np.dot(np.tanh(x), d(x.shape[1], 5)) / x.size,
    "quadratic form": lambda x, d: 0.5 * x[:, 0].T @ d(len(x), len(x)).T @ x[:, 0] + np.vdot(x, x) + x[0].dot(x[1]),
    "stacked products": lambda x, d: (d(2, 1, 4, len(x)) @ np.stack([x, x**2, -x])) @ x[0],
    "other products": lambda x, d: np.inner(x, x)[:4, :6] * np.kron(x[:2, :3], x[2:4, :2]) + np.outer(x[0, :4], d(6)),
    "cross": lambda x, d: np.cross(x[:, :3], x[::-1, 1:4]) @ np.linalg.matrix_power(x[:3, :3], 2),
    "einsum": lambda x, d: np.einsum("ij,jk,lk->il", x, d(x.shape[1], 7), x[:5, :7]) + np.einsum("ii", x[:4, :4]),
    "einsum with dots": lambda x, d: np.einsum("...j,...j", x, d(3, 1, x.shape[1]) * x) + np.einsum("ij->i", x),
    "tensordot": lambda x, d: (
        np.tensordot(d(3, *x.shape), x) * np.tensordot(x, d(x.shape[1], 3, len(x)), ([0, 1], [2, 0]))
    ),
    "norm": lambda x, d: np.linalg.norm(x) * np.linalg.norm(x, axis=0) + np.linalg.norm(x, 3, 0) + np.linalg.norm(x, 1),
    "other norms": lambda x, d: np.linalg.norm(x[0], np.inf) + scipy.linalg.norm(x[1], 1) + np.linalg.norm(x - x) ** 2,
    "sums": lambda x, d: x.sum(0) * x.mean(axis=1, keepdims=True) + np.sum(x, where=d(*x.shape) > 1) + np.add.reduce(x),
    "sums of three axes": lambda x, d: np.sum(np.sin(x[:, None] * d(5, 1)), axis=(0, 2)),
    "extremes": lambda x, d: x.max(0) * x.min(axis=1, keepdims=True) + np.ptp(x) + np.prod(1 + x / x.size, 0),
    "moments": lambda x, d: x.var(0) * np.std(x, ddof=1) + np.average(x, 0, d(len(x))),
    "missing data": lambda x, d: np.nansum((x - np.where(d(*x.shape) > 1, np.nan, 2)) ** 2),
    "cumsum": lambda x, d: np.cumsum(x**2).reshape(x.shape) / x.size + x.cumsum(0) * np.add.accumulate(x, 1) / x.size,
    "logsumexp": lambda x, d: special.logsumexp(900 + x, axis=1) - 900 + special.logsumexp(x, b=d(*x.shape)),
    "softmax": lambda x, d: special.softmax(x - 900, 0) * special.log_softmax(x, axis=1) + special.softmax(x),
    "xlogy": lambda x, d: special.xlogy(x, x) + special.xlogy(np.floor(d(*x.shape)), x) + special.softplus(x),
    "where and out": lambda x, d: np.divide(x, x - 1, out=np.ones_like(x), where=x > 1.2) + np.full(x.shape, x[0, 0]),
    "sparse on the left": lambda x, d: d.sparse(70, x.size) @ np.exp(x).ravel() * d.sparse(70, len(x)).dot(x[:, 0]),
    "sparse on the right": lambda x, d: (
        x @ d.sparse(x.shape[1], 9, scipy.sparse.coo_array) * (x[0] @ d.sparse(x.shape[1], 9))
    ),
    "sparse by a matrix": lambda x, d: d.sparse(8, len(x), scipy.sparse.csc_array) @ x**2,
    "sparse by rows of a table": lambda x, d: d.sparse(900, len(x)) @ np.cos(x[:, :, None] * np.arange(1, 4)).sum(2),
    "products of picked rows": lambda x, d: np.sum(x[np.arange(2000) ** 2 % len(x)] * x[np.arange(2000) % 3], axis=1),
    "sparse matrices": lambda x, d: (
        d.sparse(8, len(x), scipy.sparse.csr_matrix) * x[:, 0] + scipy.sparse.eye(8, len(x)) @ x[:, 1]
    ),
    "bincount": lambda x, d: np.bincount(abs(d.indices(9, x.size)), weights=x.ravel() ** 2, minlength=12),
    "distances": lambda x, d: distance.cdist(x, x) + distance.cdist(x[:, :2], d(len(x), 2), "sqeuclidean"),
    "distances in a plane": lambda x, d: np.linalg.norm(x[:, None, :2] - x[:, :2], axis=-1),
    "pdist": lambda x, d: np.sum(distance.pdist(x[:, :3]) * d(len(x) * (len(x) - 1) // 2)),
    "upper pairs": over_pairs(lambda n: np.triu_indices(n, 1)),
    "lower pairs": over_pairs(lambda n: np.tril_indices(n)),
    "a variable kernel": lambda x, d: fftconvolve(x, x[:5, :4] ** 2, "same") + fftconvolve(x[:2, :3], x)[1:, 2:],
    "a wide kernel": lambda x, d: signal.oaconvolve(np.exp(x), d(11, 10), "same") / 99,
    "along one axis": lambda x, d: fftconvolve(x, d(len(x), 5), axes=1) + fftconvolve(x, d(1, 5), axes=-1),
    "in three dimensions": lambda x, d: ndimage.convolve(np.stack([x, x**2, -x]), d(2, 3, 3), mode="wrap"),
    "a filter by transforms": lambda x, d: np.fft.irfft2(np.fft.rfft2(x) * np.fft.rfft2(d(3, 6), x.shape), x.shape),
    "a padded filter": lambda x, d: scipy.fft.irfftn(scipy.fft.rfftn(x, (90, 300)) / 9 * d(151), (90, 300))[:9, :9],
    "a complex filter": lambda x, d: abs(np.fft.ifft2((d(*x.shape) + 1j) * np.fft.fft2(x, norm="ortho"))),
    "a long filter": lambda x, d: np.fft.irfft(np.fft.rfft(x, 300, 0) * np.fft.rfft(d(5), 300).conj()[:, None], axis=0),
    "feedback": lambda x, d: signal.lfilter([1, 2], [1, -0.5], x),
    "solves": lambda x, d: (
        np.linalg.solve(d(len(x), len(x)) + 9 * np.eye(len(x)), x)
        * scipy.linalg.cho_solve((d(3, 3), True), x[:3, 0])[0]
    ),
    "cosine transform": lambda x, d: scipy.fft.idct(scipy.fft.dct(x, norm="ortho") * x, axis=0),
    "cumprod": lambda x, d: np.cumprod(0.9 + x / 10, 1) + np.logaddexp.reduce(x) + np.linspace(x[0], x[1] ** 2, len(x)),
    "blocks": lambda x, d: np.block([[x, x[:, :1]], [x[0], 2]]) * np.c_[np.r_[0, x[:, 0]], np.r_[x, x[:1]]],
    "lists": lambda x, d: np.linalg.norm([x, x**2], axis=0) * np.mean([x, d(*x.shape)], axis=0) + np.sum([x[0], x[1]]),
    "methods": Energy(),
    "lfilter": lambda x, d: signal.lfilter(d(4), 2, x, axis=0),
    "gaussian": lambda x, d: (
        ndimage.gaussian_filter(x, (1, 2.5), (1, 0)) * ndimage.gaussian_filter1d(x, 1.2, 0, mode="wrap")
    ),
    "uniform": lambda x, d: ndimage.uniform_filter(x, (3, 4)) * ndimage.uniform_filter1d(x, 5, axis=0),
    "edges": lambda x, d: ndimage.laplace(x, mode="constant", cval=1) * ndimage.sobel(x, 0) + ndimage.prewitt(x),
    **{
        function.__name__: function
        for function in (framed, completed, accumulated, through_views, stepped, recurred, scattered, apart)
    },
}

for _mode in "constant", "edge", "wrap", "symmetric", "reflect":
    FUNCTIONS[f"pad, {_mode}"] = lambda x, d, mode=_mode: np.pad(x**2, ((1, 2), (3, 17)), mode) + np.pad(x[0, :1], 1)[1]
for _mode in "full", "same", "valid":
    for _function in signal.convolve, signal.correlate, fftconvolve, signal.convolve2d, signal.correlate2d:
        FUNCTIONS[f"signal.{_function.__name__}, {_mode}"] = lambda x, d, mode=_mode, function=_function: (
            np.concatenate([function(a, b, mode).ravel() for a, b in ((x, d(4, 5)), (x, d(3, 2)), (d(4, 3), x))])
        )
    for _function in np.convolve, np.correlate:
        FUNCTIONS[f"{_function.__name__}, {_mode}"] = lambda x, d, mode=_mode, function=_function: np.concatenate(
            [
                function(a, b, mode)
                for a, b in ((x[0], d(4)), (d(3), x[0]), (d(4), x[1]), (x.ravel(), x[1]), (x[0], x[1]))
            ]
        )
for _mode in "wrap", "symm", "fill":
    FUNCTIONS[f"convolve2d, {_mode}"] = lambda x, d, mode=_mode: signal.convolve2d(x, d(4, 4), "same", mode, 2)
for _mode in "reflect", "constant", "nearest", "mirror", "wrap":
    FUNCTIONS[f"ndimage, {_mode}"] = lambda x, d, mode=_mode: (
        ndimage.convolve(x, d(4, 5), mode=mode, cval=2, origin=(1, -1)) * ndimage.correlate(x, d(2, 3), mode=mode)
        + ndimage.convolve1d(x, d(4), 0, mode=mode) * ndimage.correlate1d(x, d(6), mode=mode, origin=1)
    )
