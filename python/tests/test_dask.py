"""Batches on Dask's schedulers."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import boxmin

T = np.linspace(0, 10, 50)
COUNTS = np.random.default_rng(0).poisson(40 * np.exp(-T / 0.4) + 30 * np.exp(-T / 3) + 1, (240, 50)).astype(np.uint16)


def test_curve_fit_keeps_the_chunks_of_an_image():
    def fit(y):
        p0 = y[..., :1] * np.array([1, 0]) + np.array([0, 1])
        keywords = {"sigma": np.sqrt(y + 1.0), "bounds": (0, np.full((12, 1, 2), 500)), "nan_policy": "omit"}
        popt, pcov, details, *_ = boxmin.curve_fit(
            lambda t, a, k: a * np.exp(-k * t), T, y, p0, full_output=True, **keywords
        )
        return popt, pcov, details["status"]

    image = COUNTS.reshape(12, 20, 50)
    lazy = fit(da.from_array(image, (5, 10, 30)))
    assert lazy[1].chunks == ((5, 5, 2), (10, 10), (2,), (2,))
    for found, expected in zip(dask.compute(*lazy), fit(image), strict=True):
        assert_array_equal(found, expected)


def test_curve_fit_takes_a_single_curve():
    def fit(y):
        return boxmin.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, [50, 1], sigma=np.sqrt(1 + T))[0]

    assert_allclose(fit(da.from_array(COUNTS[0], 20)).compute(), fit(COUNTS[0]))


def test_nothing_is_computed_until_it_is_asked_for_but_mistakes_show_at_once(models):
    counts = da.from_array(COUNTS, (60, 50)).map_blocks(lambda block: 1 / 0, meta=COUNTS[:0, :0])
    fits = boxmin.solve(models / "decay.mod", {"t": T}, {"y": counts}, start={"c": 1})
    assert "240, not yet computed" in repr(fits)
    with pytest.raises(ZeroDivisionError):
        fits["tau1"].compute()
    with pytest.raises(ValueError, match="no device"):
        boxmin.solve(models / "decay.mod", {"t": T}, {"y": counts}, device="abacus")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_two_workers_give_the_same_results_even_if_one_is_killed(models, tmp_path):
    model, marker = boxmin.Model(models / "decay.mod", {"t": T}), tmp_path / "killed"
    expected = boxmin.solve(model, batch={"y": COUNTS}, covariance=True)

    def assert_same(counts):
        fits = boxmin.solve(model, batch={"y": counts}, covariance=True)
        names = "x", "status", "objective", "covariance"
        for name, found in zip(names, dask.compute(*(getattr(fits, name) for name in names)), strict=True):
            assert_array_equal(found, getattr(expected, name))

    def count_compilations():
        real, boxmin._core.made = boxmin._core.Batch, []
        boxmin._core.Batch = lambda *args: boxmin._core.made.append(None) or real(*args)

    def die_once(block, block_id=None):
        if block_id[0] == 7 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    counts = da.from_array(COUNTS, (20, 50))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, local_directory=tmp_path)
    with cluster, Client(cluster) as client:
        client.run(count_compilations)
        assert_same(counts)
        assert list(client.run(lambda: len(boxmin._core.made)).values()) == [1, 1]
        assert_same(counts.map_blocks(die_once, meta=COUNTS[:0, :0]))
    assert marker.exists()
