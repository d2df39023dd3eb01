"""The distributions of scipy.stats.

SciPy checks the arguments with masks, and then calls a formula for the standard form. The checks are made here, and
the formula is traced, or is replaced where it is compiled code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..interception import intercept
from ..traced import RULES, apply, traced

#: The value of each function below the support, and above it.
_OUTSIDE = {"pdf": (0, 0), "logpdf": (-np.inf, -np.inf), "cdf": (0, 1), "sf": (1, 0)}
_OUTSIDE |= {"pmf": _OUTSIDE["pdf"], "logpmf": _OUTSIDE["logpdf"]}

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _special(name: str, *operands: Any) -> Any:
    return RULES[name](*map(traced, operands))


def _log_gamma(x: Any) -> Any:
    return apply("lgamma", x)


def _student(x: Any, df: Any) -> Any:
    return -(df + 1) / 2 * np.log1p(x**2 / df) - _special("betaln", df / 2, 0.5) - np.log(df) / 2


def _binomial(k: Any, n: Any, p: Any) -> Any:
    ways = _log_gamma(n + 1) - _log_gamma(k + 1) - _log_gamma(n - k + 1)
    return ways + _special("xlogy", k, p) + _special("xlog1py", n - k, -p)


def _crystal_ball(x: Any, beta: Any, m: Any) -> Any:
    area = m / beta / (m - 1) * np.exp(-(beta**2) / 2) + np.exp(_LOG_ROOT_TWO_PI) * _special("ndtr", beta)
    tail = -(beta**2) / 2 - m * np.log1p(-beta / m * (x + beta))
    return np.where(x > -beta, -(x**2) / 2, tail) - np.log(area)


#: The logarithm of the standard density or mass.
_LOGARITHMS: dict[str, Callable[..., Any]] = {
    "lognorm": lambda x, s: -((np.log(x) / s) ** 2) / 2 - np.log(s * x) - _LOG_ROOT_TWO_PI,
    "skewnorm": lambda x, a: np.log(2) - x**2 / 2 - _LOG_ROOT_TWO_PI + _special("log_ndtr", a * x),
    "cauchy": lambda x: -np.log(np.pi) - np.log1p(x**2),
    "t": _student,
    "beta": lambda x, a, b: _special("xlogy", a - 1, x) + _special("xlog1py", b - 1, -x) - _special("betaln", a, b),
    "crystalball": _crystal_ball,
    "binom": _binomial,
    "nbinom": lambda k, n, p: _binomial(k, n + k - 1, 1 - p) + np.log(p),
}


def _evaluate(kind: str, distribution: Any, x: Any, *args: Any, **keywords: Any) -> Any:
    shapes, location, scale = distribution._parse_args(*args, **keywords)
    shapes = [traced(shape) for shape in shapes]
    z = (traced(x) - location) / scale
    if kind not in ("cdf", "sf") and distribution.name in _LOGARITHMS:
        value = _LOGARITHMS[distribution.name](z, *shapes)
        value = value if kind.startswith("log") else np.exp(value)
    else:
        value = getattr(distribution, f"_{kind}")(z, *shapes)
    if kind.endswith("pdf"):
        value = value / scale if kind == "pdf" else value - np.log(scale)
    is_inside = distribution._support_mask(z, *shapes) if kind.endswith("pdf") else None
    lower, upper = distribution._get_support(*shapes)
    if kind.endswith("pmf"):
        is_inside = (lower <= z) & (z <= upper) & (z == np.floor(z))
    elif is_inside is None:
        is_inside = (lower < z) & (z < upper)
    value = np.where(is_inside, value, np.where(z <= lower, *_OUTSIDE[kind]))
    return np.where(np.logical_and(distribution._argcheck(*shapes), scale > 0), value, np.nan)


for _kind in _OUTSIDE:
    _owner = "rv_discrete" if _kind.endswith("pmf") else "rv_continuous"
    intercept("scipy.stats", f"{_owner}.{_kind}")(partial(_evaluate, _kind))
