"""A model that is finite has a usable slope, and one that has none says where."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import boxmin

DOSES = np.r_[0, np.geomspace(1e-3, 30, 10)]

#: A function, its points, the true parameters, the noise and the start.
FITS = {
    "a Hill curve with a control": (
        lambda x, bottom, top, ec50, slope: bottom + (top - bottom) / (1 + (ec50 / x) ** slope),
        *(DOSES, [5, 100, 0.3, 1.2], 2, [0, 90, 1, 1]),
    ),
    "the same in logarithms": (
        lambda x, bottom, top, log_ec50, slope: (
            bottom + (top - bottom) / (1 + 10 ** ((log_ec50 - np.log10(x)) * slope))
        ),
        *(DOSES, [5, 100, -0.5, 1.2], 2, [0, 90, 0, 1]),
    ),
    "a steep step": (
        lambda x, height, middle, rate: height / (1 + np.exp(-rate * (x - middle))),
        *(np.linspace(0, 1000, 500), [3, 800, 1.2], 0.02, [2.5, 795, 0.1]),
    ),
    "a softplus knee": (
        lambda x, slope, knee, sharpness: slope * np.log(1 + np.exp(sharpness * (x - knee))) / sharpness,
        *(np.linspace(0, 300, 200), [2, 100, 0.5], 0.5, [1, 90, 1]),
    ),
    "a clipped root": (
        lambda x, scale, critical: scale * np.sqrt(np.maximum(critical - x, 0)),
        *(np.linspace(0, 10, 40), [2, 7.1], 0.02, [1.8, 7.3]),
    ),
    "a narrow pulse": (
        lambda x, height, middle, width: height / np.cosh((x - middle) / width) ** 2,
        *(np.linspace(0, 1000, 2000), [2, 100, 1], 0.02, [1.5, 100.5, 1.2]),
    ),
    "a Gompertz curve": (
        lambda x, height, middle, rate: height * np.exp(-np.exp(-rate * (x - middle))),
        *(np.linspace(0, 1000, 1000), [2, 900, 0.9], 0.02, [1.5, 899, 1]),
    ),
}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("name", FITS)
def test_a_finite_model_is_fitted_as_scipy_fits_it(name, device):
    model, x, truth, noise, start = FITS[name]
    with np.errstate(all="ignore"):
        y = model(x, *truth) + np.random.default_rng(0).normal(0, noise, x.shape)
        expected, expected_covariance = optimize.curve_fit(model, x, y, p0=start, xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(np.diag(expected_covariance))
    for curves in (y, np.stack([y, y])):
        found, covariance = boxmin.curve_fit(model, x, curves, p0=start, device=device)
        assert (np.abs(found - expected) < 0.02 * errors).all()
        assert_allclose(np.sqrt(np.diagonal(covariance, 0, -2, -1)) / errors, 1, rtol=0.02)


def test_roots_of_variables_that_start_at_zero_are_not_taken_for_flat():
    text = "var x >= 0; var y >= 0; maximize profit: 4 * x^0.25 * y^0.25 - x - y;"
    solution = boxmin.solve(text)
    assert solution.converged
    assert_allclose(solution.x, 1, rtol=1e-5)
