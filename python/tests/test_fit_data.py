"""The estimators of `curve_fit`, and the forms that its data may take."""

import re
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

import boxmin

pytestmark = pytest.mark.filterwarnings("ignore:f is called as it is")

X = np.linspace(0, 6, 40)
START = [2, 1]


def decay(x, height, lifetime):
    return height * np.exp(-x / lifetime)


def opaque(x, height, lifetime):
    return decay(x, *np.frombuffer(np.array([height, lifetime]).tobytes()))


both_paths = pytest.mark.parametrize("function", [decay, opaque])


def noisy(x=X, count=4):
    clean = decay(x, 3, np.linspace(1, 2, count)[:, None])
    return clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)


def assert_each_agrees(found, xs, curves, **keywords):
    """With SciPy's fit of the points that are not NaN."""
    for popt, pcov, x, y in zip(*found, np.broadcast_to(xs, curves.shape), curves, strict=True):
        kept = ~np.isnan(x + y)
        own = {name: value[kept] if name == "sigma" else value for name, value in keywords.items()}
        wanted = scipy.optimize.curve_fit(decay, x[kept], y[kept], START, ftol=1e-14, xtol=1e-14, gtol=1e-14, **own)
        assert_allclose(popt, wanted[0], rtol=1e-5)
        assert_allclose(pcov, wanted[1], rtol=1e-3)


def soft_l1(z):
    return np.array([2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])


@both_paths
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", soft_l1])
@pytest.mark.parametrize(
    "weights", [{"f_scale": 0.05}, {"sigma": 0.02 + X / 300, "absolute_sigma": True, "f_scale": 2}]
)
def test_a_robust_loss_has_scipys_estimate_and_covariance(function, loss, weights):
    curves = noisy()
    curves[:, 5::11] += 2
    keywords = {"loss": loss, "method": "trf", **weights}
    found = boxmin.curve_fit(function, X, curves, [3, 1.5], **keywords)
    assert_each_agrees(found, X, curves, **keywords)
    assert_allclose(boxmin.curve_fit(function, X, curves[0], [3, 1.5], **keywords)[1], found[1][0], rtol=1e-6)


@both_paths
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_poisson_gives_the_greatest_likelihood_and_the_inverse_of_its_information(function, device):
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1.2), (5, len(X))).astype(float)
    counts[0, 3] = np.nan
    keywords = {"loss": "poisson", "nan_policy": "omit", "full_output": True, "device": device}
    popt, pcov, details, *_ = boxmin.curve_fit(function, X, counts, [10, 1], bounds=(0, np.inf), **keywords)
    assert (counts == 0).any() and (details["traced"] == (function is decay)).all()
    for y, (height, lifetime), covariance, deviance in zip(counts, popt, pcov, details["chi_square"], strict=True):
        x, y = X[~np.isnan(y)], y[~np.isnan(y)]
        mean = decay(x, height, lifetime)
        slopes = np.array([mean / height, mean * x / lifetime**2])
        assert_allclose(covariance, np.linalg.inv(slopes / mean @ slopes.T), rtol=1e-4)
        assert_allclose(np.sqrt(np.diag(covariance)) * (slopes @ (1 - y / mean)), 0, atol=1e-3)
        assert_allclose(deviance, 2 * scipy.special.kl_div(y, mean).sum())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": "poisson", "sigma": 1}, "takes no sigma"),
        ({"loss": "poisson", "ydata": -np.ones(40)}, "must not be negative"),
        ({"loss": "poisson", "ydata": np.ones(40), "p0": [-1, 1]}, "f is -1 at data point 0"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be"),
        ({"loss": lambda z: z}, "wrong shape"),
        ({"axis": 1}, "axis=1 does not name"),
        ({"ydata": noisy(), "axis": 0}, "f returns the shape"),
        ({"ydata": noisy(), "xdata_per_curve": True}, r"must start with the axes \(4,\)"),
        ({"ydata": np.ma.masked_greater(np.r_[np.nan, X[1:]], 5)}, "ydata must not contain"),
        ({"ydata": noisy(), "sigma": np.r_[np.nan, X[1:]]}, "must not be 0 or NaN"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        boxmin.curve_fit(**{"f": decay, "xdata": X, "ydata": noisy()[0], **keywords})


OWN = np.sort(np.random.default_rng(1).uniform(0, 6, (4, 30)))


@both_paths
def test_each_curve_may_have_its_own_xdata(function):
    curves = noisy(OWN)
    fit = partial(boxmin.curve_fit, function)
    found = fit(OWN, curves, START, xdata_per_curve=True, full_output=True)
    assert (found[2]["traced"] == (function is decay)).all()
    assert_each_agrees(found[:2], OWN, curves)
    assert_array_equal(fit(OWN, curves, np.tile(START, (4, 1)))[0], found[0])
    assert_array_equal(fit(OWN.T, curves.T, START, axis=0)[0], found[0])
    assert_array_equal(fit(da.from_array(OWN, 3), curves, START, xdata_per_curve=True)[0].compute(), found[0])


@both_paths
def test_curves_of_different_lengths_are_padded_with_nan(function):
    x = np.where(np.arange(30) < [[30], [12], [20], [25]], OWN, np.nan)
    x[2, 0] = np.nan
    assert_each_agrees(
        boxmin.curve_fit(function, x, noisy(x), START, xdata_per_curve=True, nan_policy="omit"), x, noisy(x)
    )


def test_own_xdata_may_have_several_predictors_and_shared_ones_stay_shared():
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    u, v = OWN[:2], OWN[2:]
    slopes = np.array([[1.0, 2], [3, 4]])
    for xdata in (u, v), np.stack([u, v], 1):
        y = slopes[:, :1] * u + slopes[:, 1:] * v
        assert_allclose(boxmin.curve_fit(plane, xdata, y, xdata_per_curve=True)[0], slopes)
    assert_allclose(boxmin.curve_fit(plane, u, slopes @ u, np.ones((2, 2)))[0], slopes)


def test_xdata_of_the_shape_of_ydata_is_one_fit_with_a_warning():
    with pytest.warns(OptimizeWarning, match="xdata_per_curve=True"):
        pooled, _ = boxmin.curve_fit(decay, OWN, noisy(OWN), START)
    assert_array_equal(boxmin.curve_fit(decay, OWN, noisy(OWN), START, xdata_per_curve=False)[0], pooled)
    assert_allclose(pooled, boxmin.curve_fit(decay, OWN.ravel(), noisy(OWN).ravel(), START)[0])


@pytest.mark.parametrize("sigma", [None, 0.02 + X / 100, np.linspace(1, 2, 240).reshape(2, 3, 40)])
def test_axis_names_the_points(sigma):
    image = noisy(count=6).reshape(2, 3, -1)
    wanted = boxmin.curve_fit(decay, X, image, START, sigma)
    for axis in 0, -2:
        own = np.moveaxis(sigma, -1, axis) if np.ndim(sigma) > 1 else sigma
        found = boxmin.curve_fit(decay, X, np.moveaxis(image, -1, axis), START, own, axis=axis)
        assert all(map(np.array_equal, found, wanted))


@both_paths
def test_masked_points_are_left_out(function):
    curves = noisy()
    curves[0, 3] = curves[2, 10:14] = 1e3
    masked = np.ma.masked_greater(curves, 100)
    assert_each_agrees(boxmin.curve_fit(function, X, masked, START), X, masked.filled(np.nan))
    assert_each_agrees(
        [[own] for own in boxmin.curve_fit(function, X, masked[2], START)], X, masked[2:3].filled(np.nan)
    )
    x = np.ma.masked_greater(X, 5)
    assert_each_agrees(boxmin.curve_fit(function, x, noisy(), START), x.filled(np.nan), noisy())


def test_a_nan_in_a_shared_sigma_is_left_out():
    curves, sigma = noisy(), 0.02 + X / 100
    curves[:, 4] = sigma[4] = np.nan
    assert_each_agrees(boxmin.curve_fit(decay, X, curves, START, sigma, nan_policy="omit"), X, curves, sigma=sigma)


def test_a_memory_mapped_stack_is_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(boxmin._fit.chunks, "CHUNK_LEN", 8000)
    x = np.linspace(0, 6, 200)
    counts = np.random.default_rng(0).poisson(decay(x, 300, 2)[:, None, None], (200, 3, 500)).astype(np.uint16)
    np.save(tmp_path / "stack.npy", counts)
    wanted = boxmin.curve_fit(decay, x, counts, [200, 1], axis=0)
    stack = np.load(tmp_path / "stack.npy", mmap_mode="r")
    tracemalloc.start()
    found = boxmin.curve_fit(decay, x, stack, [200, 1], axis=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert all(map(np.array_equal, found, wanted))
    assert peak < counts.nbytes


@both_paths
def test_a_line_counts_the_curves(function, capsys):
    boxmin.curve_fit(
        function, X, noisy(), np.tile(START, (4, 1)), bounds=np.tile([[[0]], [[9]]], (4, 2)), progress=True
    )
    assert re.fullmatch(r"(\d of 4 instances, .*\n)+4 of 4 converged\n", capsys.readouterr().err)


@both_paths
def test_a_curve_with_bad_data_or_no_start_is_invalid(function):
    curves, starts = noisy(), np.tile([2.0, 1], (4, 1))
    curves[1, 3] = starts[2, 0] = np.nan
    popt, pcov, details, *_ = boxmin.curve_fit(function, X, curves, starts, bounds=(0, 9), full_output=True)
    assert details["status"].tolist() == ["converged", "invalid", "invalid", "converged"]
    assert np.isnan(popt[1:3]).all() and np.isnan(pcov[1:3]).all() and np.isfinite(pcov[::3]).all()
