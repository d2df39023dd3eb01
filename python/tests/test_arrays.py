"""Every traced operation against NumPy itself: its value, and its first and second derivatives by differences."""

import numpy as np
import pytest
from array_functions import FUNCTIONS, Constants
from numpy.testing import assert_allclose

import boxmin

#: Central differences with this step are good to about eight digits, and seldom cross a kink.
STEP = 1e-6
#: Small sums are written out or interpreted, and large ones get kernels. The shape is drawn from one of these ranges.
SIDES = {"small": (8, 13), "large": (66, 80)}


@pytest.mark.parametrize("size", SIDES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_agree_with_numpys(name, size):
    seed = sum(map(ord, name))
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(*SIDES[size], 2).tolist())
    constants = Constants(seed)
    start, x, direction = random.uniform(0.5, 1.5, (3, *shape))

    function = FUNCTIONS[name]

    def objective(x):
        with np.errstate(all="ignore"):
            values = function(x, constants)
        return np.sum(constants(*np.shape(values)) * np.sqrt(1 + values**2))

    problem = boxmin.Model(objective, start=start)._compiled()
    direction -= 1
    value, gradient = problem.gradient(x.ravel())
    assert_allclose(value, objective(x), rtol=1e-11)
    steps = STEP * direction
    slope = (objective(x + steps) - objective(x - steps)) / (2 * STEP)
    assert_allclose(gradient @ direction.ravel(), slope, rtol=1e-6, atol=1e-8 * value, equal_nan=False)
    change = (problem.gradient((x + steps).ravel())[1] - problem.gradient((x - steps).ravel())[1]) / (2 * STEP)
    product = problem.hessian_product(x.ravel(), direction.ravel())
    assert_allclose(product, change, rtol=1e-5, atol=1e-7 * np.abs([gradient, change]).max(), equal_nan=False)
