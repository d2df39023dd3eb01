"""`nnls` and `lsq_linear`, which solve linear least squares within bounds for any number of right-hand sides."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, Box, broadcast, floats, floats_or_lazy, is_lazy
from ._batch import Job
from ._model import LruCache, Model, read_data
from ._solution import tally

MODEL = """
param m; param n; param A {1..m, 1..n}; param b {1..m}; param lower {1..n}; param upper {1..n};
var x {j in 1..n} >= lower[j], <= upper[j];
minimize misfit: sum {i in 1..m} (sum {j in 1..n} A[i,j] * x[j] - b[i])^2;
"""

SPARSE_MODEL = """
param m; param n; set ENTRIES within {1..m, 1..n}; param A {ENTRIES};
param b {1..m}; param lower {1..n}; param upper {1..n};
var x {j in 1..n} >= lower[j], <= upper[j];
minimize misfit: sum {i in 1..m} (sum {(i,j) in ENTRIES} A[i,j] * x[j] - b[i])^2;
"""

#: A matrix with more entries than this, once it is no taller than it is wide, goes to the methods for large problems.
MAX_ENTRIES = 2_000_000
#: A sparse matrix with more entries than this, zeros included, stays sparse.
MAX_DENSIFIED = 4_000_000

_models: LruCache[Model] = LruCache(2)


def nnls(A: ArrayLike, b: ArrayLike, *, maxiter: int | None = None, **options: Any) -> tuple[Array, Any]:
    """Minimises ``|A x - b|`` over ``x >= 0``, as `scipy.optimize.nnls` does.

    Args:
        A: A matrix, which all right-hand sides share.
        b: A right-hand side, or an array of them with any leading axes. With a Dask array, so are the results.
        maxiter: The most variables that one solve may free, counting each time.
        **options: Those of `solve`, such as ``device`` and ``threads``.

    Returns:
        The solutions ``x`` and the norms of their residuals, with the leading axes of `b`. Among many right-hand sides,
        one that is not finite gets NaN, with a warning.

    Raises:
        ValueError: The shapes do not agree, or `A` or a single `b` is not finite.
        RuntimeError: A single solve has not converged. Among many, that is a warning.

    >>> x, norms = nnls([[1, 0], [1, 0], [0, 1]], [[2, 1, 1], [-1, -1, -1]])
    >>> x.round(6).tolist(), norms.round(6).tolist()
    ([[1.5, 1.0], [0.0, 0.0]], [0.707107, 1.732051])
    """
    options.pop("atol", None)
    matrix = _matrix(A)
    b = floats_or_lazy(b, "b")
    if b.shape == (matrix.shape[0], 1) and matrix.shape[0] > 1:
        b = b[:, 0]
    box = Box(np.zeros(matrix.shape[1]), np.full(matrix.shape[1], np.inf))
    x, status, _ = _solve(matrix, b, box, {"max_iter": maxiter or None, **options})
    if b.ndim == 1 and not is_lazy(b) and status != "converged":
        raise RuntimeError("Maximum number of iterations reached." if status == "iteration_limit" else f"nnls {status}")
    if not is_lazy(status) and (status != "converged").any():
        _warn(f"Of the right-hand sides, {tally(status)}.")
    norms = _lengths(_times(matrix, x) - b)
    return x, norms if is_lazy(norms) or norms.ndim else float(norms)


def lsq_linear(
    A: Any,
    b: ArrayLike,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: float = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: float | str | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
    **options: Any,
) -> Any:
    """Minimises ``|A x - b|^2 / 2`` within bounds, as `scipy.optimize.lsq_linear` does.

    Args:
        A: An array, a sparse array or a `LinearOperator`, which all right-hand sides share.
        b: A right-hand side, or an array of them with any leading axes.
        bounds: ``(lower, upper)`` or a `Bounds`. Each side broadcasts against ``x``. Equal sides fix a variable.
        method: Accepted and not used, as are `tol` and the arguments for LSMR: the solution is exact to rounding.
        max_iter: The most variables that one solve may free, counting each time.
        verbose: With 1 or 2, a line on the outcome is printed.
        **options: Those of `solve`, such as ``device`` and ``threads``.

    Returns:
        An `OptimizeResult` with SciPy's fields, each with the leading axes of `b`. ``status`` is 3 if the bounds did
        not matter, 1 for any other solution, 0 at `max_iter`, and otherwise -1, as where `b` is not finite.

    Raises:
        ValueError: The shapes do not agree, the bounds cross, or `A` or a single `b` is not finite.

    >>> lsq_linear([[1, 0], [1, 0], [0, 1]], [2, 1, 3], bounds=(0, 2)).x.round(6).tolist()
    [1.5, 2.0]
    """
    from ._scipy import OptimizeResult

    if method not in ("trf", "bvls"):
        raise ValueError("`method` must be 'trf' or 'bvls'")
    if lsq_solver not in (None, "exact", "lsmr"):
        raise ValueError("`solver` must be None, 'exact' or 'lsmr'.")
    if verbose not in (0, 1, 2):
        raise ValueError("`verbose` must be in [0, 1, 2].")
    if max_iter is not None and max_iter <= 0:
        raise ValueError("`max_iter` must be None or positive integer.")
    matrix = _matrix(A)
    b = np.atleast_1d(floats(b, "b"))
    lower, upper = box = _box(bounds, (*b.shape[:-1], matrix.shape[1]))
    x, status, steps = _solve(matrix, b, box, {"max_iter": max_iter, **options})

    is_unbounded = np.zeros(status.shape, bool)
    unbounded = None
    if isinstance(matrix, np.ndarray):
        # Where columns are dependent, SciPy's solution is the shortest, if that is within the bounds.
        shortest, *rest = np.linalg.lstsq(matrix, np.nan_to_num(b, posinf=0, neginf=0).reshape(-1, len(matrix)).T, -1)
        shortest = shortest.T.reshape(x.shape)
        unbounded = (shortest, rest[0].reshape(b.shape[:-1]) if b.ndim > 1 and rest[0].size else rest[0], *rest[1:])
        misses = [_lengths(_times(matrix, point) - b) for point in (shortest, x)]
        is_as_good = misses[0] <= misses[1] * (1 + 1e-12) + 1e-14 * _lengths(b)
        is_unbounded = ((lower <= shortest) & (shortest <= upper)).all(-1) & is_as_good
        x = np.where(is_unbounded[..., None], shortest, x)
    residuals = _times(matrix, x) - b
    gradient = _times(matrix.T, residuals)
    active = np.where(x <= lower, -1, np.where(x >= upper, 1, 0)) * ~is_unbounded[..., None]
    codes = np.select([is_unbounded, status == "converged", status == "iteration_limit"], [3, 1, 0], -1)
    each = {
        "cost": 0.5 * np.sum(residuals**2, axis=-1),
        "optimality": np.abs(np.where(x == np.where(gradient > 0, lower, upper), 0, gradient)).max(-1),
        "nit": np.where(is_unbounded, 0, steps),
        "status": codes,
        "success": codes > 0,
    }
    message = tally(status) if b.ndim > 1 else MESSAGES[int(codes)]
    if verbose:
        print(message)
    each = each if b.ndim > 1 else {name: value.item() for name, value in each.items()}
    return OptimizeResult(x=x, fun=residuals, active_mask=active, unbounded_sol=unbounded, message=message, **each)


MESSAGES = {
    -1: "The algorithm was not able to make progress on the last iteration.",
    0: "The maximum number of iterations is exceeded.",
    1: "The first-order optimality measure is less than `tol`.",
    3: "The unconstrained solution is optimal.",
}


def _matrix(given: Any) -> Any:
    """A finite array, which is sparse only if it is large."""
    if hasattr(given, "matmat"):
        given = given.matmat(np.eye(given.shape[1]))
    if hasattr(given, "tocsr") and len(given.shape) == 2 and math.prod(given.shape) > MAX_DENSIFIED:
        matrix = given.tocsr().astype(float)
        entries = matrix.data
    else:
        matrix = entries = floats(given.toarray() if hasattr(given, "tocsr") else given, "A")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"Expected a 2D array that is not empty, but the shape of A is {matrix.shape}")
    if not np.isfinite(entries).all():
        raise ValueError("A must not contain infs or NaNs")
    return matrix


def _box(bounds: Any, shape: tuple[int, ...]) -> Box:
    """Each side has an entry for each variable, and the leading axes of `shape` unless it is the same for all."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    arrays = [floats(side, "bounds") for side in sides]
    box = Box(*(broadcast(side, shape if side.ndim > 1 else shape[-1:], "a side of bounds") for side in arrays))
    if not ((box.lower <= box.upper) & (box.lower < np.inf) & (box.upper > -np.inf)).all():
        raise ValueError("Each lower bound must be a number that is at most its upper bound.")
    return box


def _solve(matrix: Any, b: Array, box: Box, options: dict[str, Any]) -> tuple[Array, Array, Array]:
    """The solution, the status and the number of steps for each right-hand side."""
    row_count, count = matrix.shape
    if b.shape[-1:] != (row_count,):
        raise ValueError(f"Incompatible dimensions: A has {row_count} rows, so the shape of b, {b.shape}, must end so")
    if b.ndim == 1 and not is_lazy(b) and not np.isfinite(b).all():
        raise ValueError("b must not contain infs or NaNs")
    is_dense = isinstance(matrix, np.ndarray)
    # BLAS takes a tall matrix to its triangle far sooner than a model of it is compiled.
    if is_dense and row_count > 2 * count:
        basis, matrix = np.linalg.qr(matrix)
        b = _times(basis.T, b)
    sides = box._asdict()
    varying = {"b": b} | {name: side for name, side in sides.items() if side.ndim > 1}
    data = read_data({"A": matrix} | {name: side for name, side in sides.items() if name not in varying})
    source = MODEL if is_dense else SPARSE_MODEL
    method = "bvls" if is_dense and matrix.size <= MAX_ENTRIES else "auto"
    shapes = [(name, array.shape[-1:]) for name, array in varying.items()]
    job = Job(_models.get(source, lambda: Model(source)), data, shapes, None, {"method": method, **options})
    found = job.solve(b.shape[:-1], list(varying.values()))
    return found["x"], found["status"], found["iterations"]


def _times(matrix: Any, vectors: Array) -> Array:
    """The product with each of some vectors, which lie along the last axis."""
    if isinstance(matrix, np.ndarray):
        with np.errstate(invalid="ignore"):
            return vectors @ matrix.T
    return (matrix @ vectors.reshape(-1, matrix.shape[1]).T).T.reshape(*vectors.shape[:-1], matrix.shape[0])


def _lengths(vectors: Array) -> Array:
    return np.sqrt((vectors**2).sum(axis=-1))


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
