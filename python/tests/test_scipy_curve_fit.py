"""SciPy's own installed tests of `curve_fit`, with boxmin's in its place."""

import pytest
import scipy.optimize
from scipy.optimize.tests import test_minpack

import boxmin

#: Where boxmin differs on purpose.
DIFFERENT = {
    "test_bounds": "method='lm' takes bounds",
    "test_gh4555b": "it asks for the covariance at the point where SciPy stops, which is 1e-6 from the minimum",
    "test_pcov": "only the covariances of an undetermined parameter are infinite",
}


class TestCurveFit(test_minpack.TestCurveFit):
    @pytest.fixture(autouse=True)
    def exchange(self, request, monkeypatch):
        for module in test_minpack, scipy.optimize:
            monkeypatch.setattr(module, "curve_fit", boxmin.curve_fit)
        if request.node.name in DIFFERENT:
            request.applymarker(pytest.mark.xfail(reason=DIFFERENT[request.node.name], strict=True))
