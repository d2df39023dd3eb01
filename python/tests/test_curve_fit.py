"""`curve_fit` against SciPy's, for one curve and for arrays of them."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning

import boxmin

X = np.linspace(0, 4, 40)
TRUTH = [2.5, 1.3, 0.5]
SIGMA = 0.05 + 0.02 * X
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def noisy(values, *leading):
    return values + 0.03 * np.random.default_rng(1).standard_normal((*leading, *values.shape))


Y = noisy(decay(X, *TRUTH))


def assert_agrees(ours, *args, **keywords):
    popt, pcov = scipy.optimize.curve_fit(*args, **keywords, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    assert_allclose(ours[0], popt, rtol=1e-6, atol=1e-8)
    assert_allclose(ours[1], pcov, rtol=1e-4, atol=1e-5 * np.diag(pcov).min())


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"p0": [1, 2, 0]},
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"sigma": COVARIANCE, "absolute_sigma": True},
        {"bounds": (0, [3, 1, np.inf])},
        {"bounds": Bounds([-np.inf, 0, 0.6], 9), "method": "trf", "max_nfev": 500},
    ],
)
def test_each_argument_has_scipys_meaning(keywords):
    assert_agrees(boxmin.curve_fit(decay, list(X), list(Y), **keywords), decay, X, Y, **keywords)


GRID = np.array(np.meshgrid(X[:9], X[:7])).reshape(2, -1)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x, a, b, c: a * np.exp(-((x - b) ** 2) / (2 * c**2)), X),
        (lambda x, a, b, c: a * np.sin(b * x + c), X),
        (lambda x, a, b, c: a * x**b + c, X),
        (lambda x, a, b, c: a / (1 + (x / b) ** (4 * c)), X),
        (lambda x, a, b, c: a * np.exp(-((x / b) ** c)), X),
        (lambda x, a, b, c: np.sqrt(np.abs(a * x)) + (b * x**5) ** 0.25 + c, X),
        (lambda x, *p: np.polyval(p, x), X),
        (lambda x, a, b, c: np.where(x < b, a * x, a * b + c * (x - b)), X),
        (lambda x, a, b, c: np.where(x > 1, a * np.log(x - 1) + b, c), X),
        (lambda x, a, b, c: 20 * a * (g := np.exp(-np.abs(x - b) / c)) / np.sum(g), X),
        (lambda x, a, b, c: np.convolve(decay(x, a, b, c), np.hanning(12))[: len(x)], X),
        (lambda x, a, b, c: a * np.exp(-b * x[0] ** 2 - c * x[1]), tuple(GRID)),
        (decay, np.linspace(0, 4, 200_000)),
    ],
)
@pytest.mark.filterwarnings("ignore:.* encountered in log")
def test_traced_functions_agree_with_scipy(function, x):
    y, p0 = noisy(function(np.array(x), *TRUTH)), [2.2, 1.2, 0.6]
    assert_agrees(boxmin.curve_fit(function, x, y, p0), function, x, y, p0)


def test_a_constant_function_fits_the_mean():
    assert_allclose(boxmin.curve_fit(lambda x, level: level, X, Y)[0], [Y.mean()])


def test_a_function_may_return_residuals_against_zero():
    assert_agrees(boxmin.curve_fit(lambda x, a, b, c: decay(x, a, b, c) - Y, X, 0), decay, X, Y)


def test_an_image_of_curves_keeps_its_axes_and_broadcasts():
    y = noisy(decay(X, *TRUTH), 2, 3)
    p0, sigma = np.array([[[1, 1, 0.1]], [[2, 0.5, 0.2]]]), np.outer([1, 2, 3], SIGMA)
    upper = np.array([[9, 9, 9], [9, 1.1, 9], [9, 9, 0.4]])
    popt, pcov = boxmin.curve_fit(decay, X, y, p0, sigma, True, bounds=(0, upper))
    assert (popt.shape, pcov.shape) == ((2, 3, 3), (2, 3, 3, 3))
    for i, j in np.ndindex(2, 3):
        assert_agrees((popt[i, j], pcov[i, j]), decay, X, y[i, j], p0[i, 0], sigma[j], True, bounds=(0, upper[j]))


def test_many_curves_may_share_a_covariance_matrix():
    y = noisy(decay(X, *TRUTH), 3)
    popt, pcov = boxmin.curve_fit(decay, X, y, sigma=COVARIANCE)
    assert_agrees((popt[2], pcov[2]), decay, X, y[2], sigma=COVARIANCE)


def test_a_curve_may_have_two_axes():
    def spot(grid, a, b, c):
        return a * np.exp(-b * grid[0] ** 2 - c * grid[1])

    grid = GRID.reshape(2, 7, 9)
    y = noisy(spot(grid, *TRUTH), 4)
    popt, pcov = boxmin.curve_fit(spot, grid, y)
    assert_agrees((popt[3], pcov[3]), spot, GRID, y[3].ravel())


def test_each_curve_has_its_status():
    y = noisy(decay(X, *TRUTH), 3)
    y[1, 5] = np.nan
    with pytest.warns(OptimizeWarning, match="2 of 3 converged; 1 invalid"):
        popt, _ = boxmin.curve_fit(decay, X, y)
    assert_array_equal(np.isnan(popt).all(axis=1), [False, True, False])
    _, _, details, _, flags = boxmin.curve_fit(decay, X, y, full_output=True)
    assert details["status"].tolist() == ["converged", "invalid", "converged"]
    assert flags.tolist() == [1, 0, 1]
    assert_allclose(details["chi_square"][0], np.sum((decay(X, *popt[0]) - y[0]) ** 2))


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE])
def test_full_output_has_scipys_residuals(sigma):
    ours = boxmin.curve_fit(decay, X, Y, sigma=sigma, full_output=True)
    theirs = scipy.optimize.curve_fit(decay, X, Y, sigma=sigma, full_output=True)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-4)
    assert ours[2]["nfev"] > ours[2]["iterations"] > 0
    assert (ours[2]["status"], ours[4]) == ("converged", 1)


def test_nan_policy_omit_leaves_out_points_curve_by_curve():
    x, y = X.copy(), noisy(decay(X, *TRUTH), 2)
    x[3] = y[0, 7] = y[1, 20:25] = np.nan
    keywords = {"sigma": SIGMA, "nan_policy": "omit"}
    popt, pcov = boxmin.curve_fit(decay, x, y, **keywords)
    for curve in range(2):
        assert_agrees((popt[curve], pcov[curve]), decay, x, y[curve], **keywords)
    keywords["sigma"] = COVARIANCE
    assert_agrees(boxmin.curve_fit(decay, x, y[1], **keywords), decay, x, y[1], **keywords)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_curve_with_no_data_is_invalid(device):
    gaps = {"ydata": [Y, np.full_like(Y, np.nan)], "nan_policy": "omit"}
    no_weight = {"ydata": [Y, Y], "sigma": np.broadcast_to([[1], [np.inf]], (2, len(Y)))}
    for keywords in (gaps, no_weight):
        popt, pcov, details, _, _ = boxmin.curve_fit(decay, X, full_output=True, device=device, **keywords)
        assert details["status"].tolist() == ["converged", "invalid"]
        assert_agrees((popt[0], pcov[0]), decay, X, Y)
        assert np.isnan(np.r_[popt[1], pcov[1].ravel(), details["chi_square"][1]]).all()
    with pytest.raises(ValueError, match="infinite at every point"):
        boxmin.curve_fit(decay, X, Y, sigma=np.inf)


def test_equal_bounds_fix_a_parameter():
    popt, pcov = boxmin.curve_fit(decay, X, Y, bounds=([0, 0, 0.5], [9, 9, 0.5]))
    assert_agrees((popt[:2], pcov[:2, :2]), lambda x, a, b: decay(x, a, b, 0.5), X, Y)
    assert (popt[2], pcov[2, 2]) == (0.5, 0)


def test_more_parameters_than_a_lane_holds_still_have_a_covariance():
    x = np.linspace(0, np.pi, 150)
    basis = np.cos(np.outer(x, np.arange(45)))

    def series(x, *p):
        return basis @ np.array(p)

    y, p0 = noisy(np.abs(x - 1)), np.zeros(45)
    popt, pcov = boxmin.curve_fit(series, x, y, p0)
    expected, misfit = np.linalg.lstsq(basis, y, rcond=None)[:2]
    assert_allclose(popt, expected, atol=1e-7)
    assert_allclose(pcov, np.linalg.inv(basis.T @ basis) * misfit / (150 - 45), atol=1e-11)


@pytest.mark.parametrize(
    ("function", "count"), [(lambda x, a, b: (a + b) * x, 40), (lambda x, a, b: a + b * x, 2), (lambda x, a: x, 40)]
)
def test_an_undetermined_covariance_is_infinite_with_a_warning(function, count):
    with pytest.warns(OptimizeWarning, match="could not be estimated"):
        assert np.isinf(boxmin.curve_fit(function, X[:count], Y[:count])[1]).all()


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"maxfev": 1}, RuntimeError, "Optimal parameters not found"),
        ({"p0": [5, 1, 1], "bounds": (0, 2)}, ValueError, "outside of provided bounds"),
        ({"p0": [np.nan, 1, 1]}, ValueError, "p0 must not contain"),
        ({"p0": [1, -1e3, 1]}, ValueError, "not finite in the initial point"),
        ({"p0": np.ones((2, 3))}, ValueError, "p0 has the shape"),
        ({"bounds": (2, 0)}, ValueError, "lower bound"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "not a pair for each"),
        ({"bounds": ([0, 0], 9)}, ValueError, "bounds has the shape"),
        ({"sigma": SIGMA[1:]}, ValueError, "`sigma` has the shape"),
        ({"sigma": 0 * SIGMA}, ValueError, "must not be 0"),
        ({"sigma": -COVARIANCE}, ValueError, "positive definite"),
        ({"ydata": Y[1:]}, ValueError, "f returns the shape"),
        ({"ydata": []}, ValueError, "must not be empty"),
        ({"ydata": Y * np.inf}, ValueError, "ydata must not contain infs"),
        ({"ydata": Y * 1j}, ValueError, "real numbers"),
        ({"xdata": X * np.nan}, ValueError, "xdata must not contain"),
        ({"f": lambda x, *p: x}, ValueError, "number of fit parameters"),
        ({"loss": "hubert"}, ValueError, "loss"),
        ({"devise": "cpu"}, TypeError, "no option `devise`.*device"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        boxmin.curve_fit(**{"f": decay, "xdata": X, "ydata": Y, **keywords})


def test_a_traced_function_runs_in_shaders():
    y = noisy(decay(X, *TRUTH), 70)
    on_cpu, on_gpu = (boxmin.curve_fit(decay, X, y, device=device) for device in ("cpu", "gpu"))
    assert_allclose(on_gpu[0], on_cpu[0], rtol=1e-6)
    assert not np.array_equal(on_gpu[0], on_cpu[0])


def test_measured_decays_fit_in_one_call_as_the_written_model_does(data, models):
    t, y = np.load(data / "flim/time_ns.npy"), np.load(data / "flim/signals.npy")

    def two_decays(t, a1, tau1, a2, tau2, c):
        return a1 * np.exp(-t / tau1) + a2 * np.exp(-t / tau2) + c

    p0 = y.max(axis=1)[:, None] * [0.5, 0, 0.5, 0, 0] + [0, 0.3, 0, 2, 0]
    bounds = [0, 0.05, 0, 1, 0], [1000, 1, 1000, 10, 100]
    details = boxmin.curve_fit(two_decays, t, y, p0, bounds=bounds, full_output=True)[2]
    written = boxmin.solve(models / "decay.mod", {"t": t}, {"y": y})
    assert (details["status"] == "converged").all()
    assert_allclose(details["chi_square"] / 2, written.objective, rtol=1e-9)


def test_a_fit_that_runs_away_from_the_default_start_is_tried_from_others():
    x = np.linspace(0.1, 6, 30)
    truth = np.array([[300, 0.3, 20], [30, 0.3, 2], [3000, 0.5, 200]])
    curves = decay(x, *truth.T[..., None])
    assert_allclose(boxmin.curve_fit(decay, x, curves)[0], truth, rtol=1e-6)
    assert_allclose(boxmin.curve_fit(decay, x, curves[0])[0], truth[0], rtol=1e-6)


def test_a_curve_with_too_few_points_is_fitted_from_a_given_start():
    with pytest.warns(OptimizeWarning, match="Covariance"):
        popt, _ = boxmin.curve_fit(decay, X[:2], Y[:2], p0=TRUTH)
    assert_allclose(decay(X[:2], *popt), Y[:2])
