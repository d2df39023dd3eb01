"""The special functions of scipy.special, for real arguments."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..errors import TraceError
from ..traced import RULES, Traced, apply, rule

#: A Gaussian width below this share of the Lorentzian one changes no digit. It is raised, as it is a divisor.
LEAST_SIGMA = 1e-8

_RENAMED = {
    **{name: name for name in ("erf", "erfc", "erfcx", "gamma", "j0", "j1", "i0", "i1", "i0e", "i1e")},
    "gammaln": "lgamma",
    "psi": "digamma",
}


def _log_gamma(x: Any) -> Traced:
    return apply("lgamma", x)


@rule("voigt_profile")
def voigt_profile(x: Traced, sigma: Traced, gamma: Traced) -> Any:
    least = LEAST_SIGMA * gamma
    scale = math.sqrt(2) * np.where(abs(sigma) < least, least, sigma)
    return apply("faddeeva_re", x / scale, gamma / scale) / (math.sqrt(math.pi) * scale)


@rule("log_ndtr")
def log_ndtr(x: Traced) -> Any:
    z = x * -math.sqrt(0.5)
    return np.where(x < 0, np.log(apply("erfcx", z) / 2) - z**2, np.log1p(apply("erfc", -z) / -2))


@rule("betaln")
def betaln(a: Traced, b: Traced) -> Any:
    return _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)


def _of_low_order(name: str, order: Traced, x: Traced) -> Traced:
    if order.node.kind != "number" or order.node.detail not in (0, 1):
        raise TraceError("Bessel functions are supported only for the orders 0 and 1")
    return apply(name.format(int(order.node.detail)), x)


rule(np.i0)(partial(apply, "i0"))
RULES.update({name: partial(apply, operation) for name, operation in _RENAMED.items()})
RULES.update(
    {
        "jv": partial(_of_low_order, "j{}"),
        "iv": partial(_of_low_order, "i{}"),
        "ive": partial(_of_low_order, "i{}e"),
        "loggamma": lambda x: np.where(x < 0, np.nan, _log_gamma(x)),
        "rgamma": lambda x: 1 / apply("gamma", x),
        "beta": lambda a, b: np.exp(betaln(a, b)),
        "poch": lambda z, m: np.exp(_log_gamma(z + m) - _log_gamma(z)),
        "ndtr": lambda x: apply("erfc", x * -math.sqrt(0.5)) / 2,
        "dawsn": lambda x: apply("faddeeva_im", x, 0) * (math.sqrt(math.pi) / 2),
        "exprel": lambda x: np.where(x == 0, 1 + x / 2, np.expm1(x) / x),
        "exp10": lambda x: np.exp(x * math.log(10)),
    }
)
