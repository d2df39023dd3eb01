"""The time of `boxmin.curve_fit` beside SciPy's: one curve a call, and many curves of a function that cannot be traced.

python benches/fitting.py [--curves COUNT] [--rounds COUNT]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import NDArray
from scipy import integrate, interpolate, special

import boxmin

Array = NDArray[np.float64]
Function = Callable[..., Any]

X = np.linspace(0.1, 6, 100)
TEMPLATE = interpolate.CubicSpline(X, np.exp(-((X - 3) ** 2)))


def decay(x: Array, height: float, rate: float, floor: float) -> Any:
    return height * np.exp(-rate * x) + floor


def two_peaks(x: Array, *p: float) -> Any:
    return p[0] * np.exp(-(((x - p[1]) / p[2]) ** 2)) + p[3] * np.exp(-(((x - p[4]) / p[5]) ** 2))


def voigt(x: Array, area: float, centre: float, sigma: float, gamma: float) -> Any:
    return area * special.voigt_profile(x - centre, sigma, gamma)


def template(x: Array, height: float, shift: float, floor: float) -> Any:
    return height * TEMPLATE(x - shift) + floor


def bessel(x: Array, height: float, rate: float) -> Any:
    return height * special.k0(rate * x)


def growth(x: Array, capacity: float, rate: float) -> Any:
    return integrate.odeint(lambda y, t: rate * y * (1 - y / capacity), 0.1, x)[:, 0]


#: Each has a function, its true parameters and a start.
TRACED = {
    "decay": (decay, [2.5, 1.3, 0.5], [1, 1, 0]),
    "two peaks": (two_peaks, [2, 2, 0.5, 1, 4, 0.8], [1.5, 1.8, 0.7, 1.5, 4.2, 0.7]),
    "Voigt line": (voigt, [3, 3, 0.7, 0.5], [2.5, 2.9, 0.6, 0.6]),
}
UNTRACED = {
    "Bessel K0": (bessel, [2, 1.3], [1, 1]),
    "spline": (template, [2, 0.3, 0.1], [1, 0, 0]),
    "odeint": (growth, [2, 1.2], [1.5, 1]),
}


def compare(name: str, case: Any, count: int, rounds: int, how: str) -> None:
    """The two take turns, and each is given its best round."""
    function, truth, start = case
    random = np.random.default_rng(0)
    points = X + (random.uniform(0, 0.05, (count, X.size)) if how == "new points" else np.zeros((count, 1)))
    curves = np.array([function(x, *truth) for x in points]) + random.normal(0, 0.02, points.shape)

    def loop(fit: Function) -> Array:
        return np.array([fit(function, x, y, start)[0] for x, y in zip(points, curves, strict=True)])

    def ours() -> Array:
        return boxmin.curve_fit(function, X, curves, start)[0] if how == "one call" else loop(boxmin.curve_fit)

    seconds = np.empty((rounds, 2))
    found = {}
    for turn, side in np.ndindex(seconds.shape):
        began = time.perf_counter()
        found[side] = ours() if side else loop(scipy.optimize.curve_fit)
        seconds[turn, side] = time.perf_counter() - began
    theirs, own = 1e6 * seconds.min(axis=0) / count
    difference = np.abs((found[1] - found[0]) / found[0].std(axis=0)).max()
    print(f"| {name} | {how} | {theirs:,.0f} | {own:,.0f} | {own / theirs:.2f} | {difference:.0e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curves", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "f is called as it is")
    print("| Function | Curves come in | SciPy, µs a fit | boxmin | Ratio | Difference in standard errors |")
    print("| --- | --- | --- | --- | --- | --- |")
    for cases, ways in (TRACED, ("a loop", "new points", "one call")), (UNTRACED, ("a loop", "one call")):
        for name, case in cases.items():
            for how in ways:
                compare(name, case, arguments.curves, arguments.rounds, how)


if __name__ == "__main__":
    main()
