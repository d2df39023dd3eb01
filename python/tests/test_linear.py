"""`nnls` and `lsq_linear` against SciPy's."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import boxmin


def matrices():
    random = np.random.default_rng(0)
    dense = random.random((23, 15))
    yield "dense", dense
    yield "tall", random.normal(size=(200, 7))
    yield "wide", random.random((6, 30))
    yield "one column", dense[:, :1]
    yield "mixed units", dense * np.logspace(-9, 9, 15)
    yield "repeated and empty columns", np.column_stack([dense, dense[:, :4], np.zeros(23)])
    yield "decays", np.exp(-np.linspace(0, 5, 60)[:, None] / np.logspace(-2, 1, 50))
    yield "powers", np.vander(np.linspace(0, 1, 40), 14)


@pytest.mark.parametrize(("name", "matrix"), list(matrices()), ids=[name for name, _ in matrices()])
@pytest.mark.parametrize("noise", [0, 1e-8, 0.1])
def test_nnls_ends_as_low_as_scipy(name, matrix, noise):
    random = np.random.default_rng(1)
    amounts = random.random((2, 3, matrix.shape[1])).round() / np.maximum(np.linalg.norm(matrix, axis=0), 1e-20)
    b = amounts @ matrix.T + noise * random.normal(size=(2, 3, len(matrix)))
    x, norms = boxmin.nnls(matrix, b)
    assert x.shape == amounts.shape
    assert x.min() >= 0
    assert_allclose(norms, np.linalg.norm(x @ matrix.T - b, axis=-1))
    for at in np.ndindex(2, 3):
        theirs, _ = scipy.optimize.nnls(matrix, b[at], maxiter=10_000)
        assert norms[at] <= np.linalg.norm(matrix @ theirs - b[at]) * (1 + 1e-9) + 1e-13 * np.linalg.norm(b[at]), name


def test_nnls_has_scipys_results_and_errors_for_one_right_hand_side():
    matrix, b = np.array([[1, 0], [1, 0], [0, 1]]), np.array([2, 1, 1])
    for given in (b, b[:, None]):
        x, norm = boxmin.nnls(matrix, given)
        assert_allclose(x, [1.5, 1])
        assert norm == pytest.approx(0.5**0.5)
        assert isinstance(norm, float)
    with pytest.raises(RuntimeError, match="Maximum number of iterations"):
        boxmin.nnls(matrix, b, maxiter=1)
    for bad, words in [((matrix, b[:2]), "Incompatible"), ((b, b), "2D"), ((matrix, [1, np.nan, 0]), "NaN")]:
        with pytest.raises(ValueError, match=words):
            boxmin.nnls(*bad)


def test_a_bad_right_hand_side_spoils_no_other_and_dask_stays_lazy():
    b = np.array([[1.0, -1.0], [np.nan, 0.0], [2.0, 3.0]])
    with pytest.warns(RuntimeWarning, match="1 invalid"):
        x, _ = boxmin.nnls(np.eye(2), b)
    assert_allclose(x, [[1, 0], [np.nan, np.nan], [2, 3]])
    lazy, norms = boxmin.nnls(np.eye(2), da.from_array(b, chunks=(2, 2)))
    assert_array_equal(lazy.compute(), x)
    assert_allclose(norms.compute(), [1, np.nan, 0], atol=1e-15)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.1, 0.2), ([0, -np.inf, -1, 0.3, 0], np.inf)])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_lsq_linear_has_scipys_fields(bounds, kind):
    random = np.random.default_rng(2)
    matrix, b = random.normal(size=(9, 5)), random.normal(size=(3, 9))
    together = boxmin.lsq_linear(kind(matrix), b, bounds)
    for number, own in enumerate(b):
        ours = boxmin.lsq_linear(kind(matrix), own, bounds)
        theirs = scipy.optimize.lsq_linear(matrix, own, bounds, method="bvls")
        assert ours.keys() == theirs.keys()
        assert (ours.success, ours.status == 3) == (True, theirs.status == 3)
        assert ours.optimality < 1e-12
        for name in ("x", "fun", "cost", "active_mask"):
            assert_allclose(ours[name], theirs[name], atol=1e-12, err_msg=name)
            assert_allclose(together[name][number], theirs[name], atol=1e-12, err_msg=name)


def test_each_right_hand_side_may_have_its_own_bounds():
    found = boxmin.lsq_linear(np.eye(2), [[1, 2], [1, 2]], ([[0, 0], [1.5, 1]], [[3, 1], [1.5, 3]]))
    assert_allclose(found.x, [[1, 1], [1.5, 2]])
    with pytest.raises(ValueError, match="lower bound"):
        boxmin.lsq_linear(np.eye(2), [1, 2], (1, 0))


def test_a_large_sparse_matrix_stays_sparse():
    b = np.sin(np.arange(3000.0))
    found = boxmin.lsq_linear(2 * scipy.sparse.eye_array(3000), b, (0, 0.25))
    assert found.success
    assert_allclose(found.x, np.clip(b / 2, 0, 0.25), atol=1e-9)
