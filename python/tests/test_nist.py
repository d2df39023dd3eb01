"""`curve_fit` on NIST's nonlinear regression problems, against SciPy and the certified values."""

import re

import numpy as np
import pytest
import scipy.optimize
from numpy import arctan, cos, exp, pi, polyval, sin
from numpy.testing import assert_allclose

import boxmin


def peaks(x, a, k, *p):
    return a * exp(-k * x) + sum(
        height * exp(-((x - centre) ** 2) / width**2) for height, centre, width in (p[:3], p[3:])
    )


def rational(x, *p):
    half = (len(p) + 1) // 2
    return polyval(p[:half][::-1], x) / polyval([*p[half:][::-1], 1], x)


def cycles(x, mean, *p):
    waves = (12, *p[:2]), p[2:5], p[5:]
    return mean + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


GROUPS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD Misra1a": lambda x, a, b: a * (1 - exp(-b * x)),
    "Chwirut1 Chwirut2": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda x, *p: sum(a * exp(-k * x) for a, k in zip(p[::2], p[1::2], strict=True)),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-d * x) + c * exp(-e * x),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}
FUNCTIONS = {name: function for names, function in GROUPS.items() for name in names.split()}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_parameters_and_covariance_agree(data, name, start):
    lines = (data / "nist" / f"{name}.dat").read_text().splitlines()
    *starts, certified, deviations = np.array(
        [line.split()[2:] for line in lines if re.match(r"\s+b\d+ =.* \S+ +\S+ +\d\S+$", line)], float
    ).T
    y, *x = np.loadtxt(lines[60:]).T
    x, y = np.squeeze(x), np.log(y) if name == "Nelson" else y
    function = FUNCTIONS[name]

    def jacobian(x, *p):
        return np.transpose([function(x, *(p + 1e-40j * unit)).imag * 1e40 for unit in np.eye(len(p))])

    # The residuals of Lanczos1 are rounding errors, so only the unscaled covariance means anything.
    absolute = name == "Lanczos1"
    popt, pcov = boxmin.curve_fit(function, x, y, starts[start], absolute_sigma=absolute)
    theirs = scipy.optimize.curve_fit(function, x, y, certified, absolute_sigma=absolute, jac=jacobian)
    assert_allclose(popt, certified, rtol=1e-6)
    assert_allclose(popt, theirs[0], rtol=1e-6)
    errors = np.sqrt(np.diag(theirs[1]))
    assert_allclose(pcov / np.outer(errors, errors), theirs[1] / np.outer(errors, errors), atol=1e-4)
    if not absolute:
        assert_allclose(np.sqrt(np.diag(pcov)), deviations, rtol=1e-4)
