"""Products with SciPy's sparse arrays, and sums by an array of indices."""

from typing import Any

import numpy as np

from .. import graph, indexing
from ..errors import TraceError
from ..interception import intercept
from ..traced import Traced, holds_traced, rule, traced, writable


def rows_times(starts: Any, columns: Any, values: Any, array: Traced) -> Traced:
    """The product of a matrix in compressed rows with a vector or a matrix. With no `values`, its entries are 1."""
    width = array.size // max(len(array), 1)
    shape = (len(starts) - 1, *array.shape[1:])
    if width != 1:
        columns = columns.astype(np.intp)[:, None] * width + np.arange(width)
        values = None if values is None else values[:, None]
    entries = Traced(graph.gather(array.node, columns))
    return Traced(graph.segment_sums((entries if values is None else entries * values).node, starts)).reshape(shape)


def _times(matrix: Any, array: Any) -> Traced:
    is_vector = len(matrix.shape) == 1
    rows = (matrix.reshape(1, -1) if is_vector else matrix).tocsr()
    count = rows.indptr[-1]
    product = rows_times(rows.indptr, rows.indices[:count], rows.data[:count], traced(array))
    return product[0] if is_vector else product


@rule("sparse")
def operate(name: str, a: Any, b: Any) -> Traced:
    """An operator with a sparse array on one side. For the older sparse matrices, ``*`` is the product too."""
    matrix, array = (a, b) if hasattr(a, "tocsr") else (b, a)
    is_product = name == "matmul" or (name == "multiply" and hasattr(matrix, "getH"))
    if not is_product or np.ndim(array) not in (1, 2):
        raise TraceError("a sparse array can only multiply a vector or a matrix; write a * (K @ x) for (a * K) @ x")
    return _times(matrix, array) if matrix is a else _times(matrix.T, traced(array).T).T


intercept("scipy.sparse", "csr_array.__matmul__", "csr_array.dot")(lambda matrix, x: operate("matmul", matrix, x))
intercept("scipy.sparse", "csr_array.__mul__", "csr_matrix.__mul__")(lambda matrix, x: operate("multiply", matrix, x))


def sum_by_index(indices: Any, values: Any, length: int) -> Traced:
    """Entry ``i`` is the sum of the `values` whose index is ``i``."""
    order = np.argsort(indices, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(indices, minlength=length)))
    return rows_times(starts, order, None, traced(values))


@rule(np.bincount)
def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Traced:
    if holds_traced(x):
        raise TraceError("only the weights of numpy.bincount may depend on a variable")
    return sum_by_index(np.asarray(x, np.intp), weights, minlength)


@rule("add.at")
def add_at(array: Any, key: Any, values: Any) -> None:
    target = writable(array)
    if target is None or holds_traced(key):
        raise TraceError("numpy.add.at needs plain indices, and an array that is made inside the function")
    positions = np.asarray(indexing.positions(target.shape)[key], np.intp)
    spread = np.broadcast_to(traced(values), positions.shape).ravel()
    target += sum_by_index(positions.ravel(), spread, target.size).reshape(target.shape)


rule("subtract.at")(lambda array, key, values: add_at(array, key, -traced(values)))
