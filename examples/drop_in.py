"""Switches a SciPy program to boxmin by one argument."""

import numpy as np
from scipy.optimize import Bounds, minimize, rosen, rosen_der

import boxmin

result = minimize(rosen, np.zeros(1000), jac=rosen_der, bounds=Bounds(-1, 0.8), method=boxmin.lbfgsb)
print(result.message)
print(f"f = {result.fun:.6f} after {result.nit} iterations")
