"""Jacobians that are sparse, or operators."""

from itertools import pairwise
from typing import Any

import numpy as np

from .._arrays import Floats
from .._objective import RELATIVE_STEPS
from .direct import Curve


def dense(matrix: Any) -> Any:
    if hasattr(matrix, "matvec"):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def sparse_differences(curve: Curve, x: Floats, sparsity: Any) -> Any:
    """The entries that `sparsity` has. Columns with no row in common share a probe (Curtis, Powell and Reid 1974)."""
    from scipy.sparse import csc_array

    matrix = csc_array(sparsity, dtype=float, copy=True)
    matrix.eliminate_zeros()
    groups = _groups(matrix)
    step = RELATIVE_STEPS["2-point"] * np.maximum(np.abs(x), 1)
    ends = np.clip(np.where(x + step <= curve.box.upper, x + step, x - step), *curve.box)
    columns = np.repeat(np.arange(x.size), np.diff(matrix.indptr))
    runs = np.where(ends == x, np.inf, ends - x)
    at_x = curve.function.values(None, x).copy()
    for group in range(groups.max() + 1):
        rises = curve.function.values(None, np.where(groups == group, ends, x)) - at_x
        own = groups[columns] == group
        matrix.data[own] = rises[matrix.indices[own]] / runs[columns[own]]
    return matrix.tocsr()


def _groups(matrix: Any) -> Any:
    """Gives each column the first group that has none of its rows."""
    taken = [0] * matrix.shape[0]  # For each row, a bit for each group.
    groups = []
    rows, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    for first, end in pairwise(starts):
        used = 0
        for row in rows[first:end]:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in rows[first:end]:
            taken[row] |= free
        groups.append(free.bit_length() - 1)
    return np.array(groups)
