"""Ufuncs, and the other functions that work entry by entry. The last few ufuncs are from scipy.special."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from ..errors import TraceError
from ..graph import Node
from ..traced import RULES, Traced, apply, lift, rule, traced, writable

#: It stands for 0 under the logarithm in ``x log x``, whose slope at 0 is then steep. It is a normal number in f32.
NEARLY_ZERO = 1e-37

_SAME_NAME = (
    "subtract divide negative sign floor sqrt exp expm1 log log1p log10 sin cos tan sinh cosh tanh arctan2 minimum "
    "maximum fmod less less_equal equal not_equal logical_and logical_or"
)
_RENAMED = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
}
#: The function that each method of a ufunc is.
_ALONG_AN_AXIS = {
    "add.reduce": np.sum,
    "multiply.reduce": np.prod,
    "minimum.reduce": np.min,
    "maximum.reduce": np.max,
    "logical_and.reduce": np.all,
    "logical_or.reduce": np.any,
    "add.accumulate": np.cumsum,
    "multiply.accumulate": np.cumprod,
    "logaddexp.reduce": lambda *args, **keywords: RULES["logaddexp.reduce"](*args, **keywords),
}


@rule(np.ufunc)
def call(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), where: Any = True, **keywords: Any) -> Any:
    name = ufunc.__name__ if method in ("__call__", "outer") else f"{ufunc.__name__}.{method}"
    if name in _ALONG_AN_AXIS and not out and where is True:
        return _ALONG_AN_AXIS[name](traced(inputs[0]), **{"axis": 0, **keywords})  # type: ignore[operator]
    if np.dtype(keywords.pop("dtype", None)).kind != "f" or keywords or name not in RULES:
        raise TraceError(f"the ufunc {name}{' with these keywords' if name in RULES else ''} is not supported")
    if method == "outer":
        first, second = map(traced, inputs)
        inputs = first.reshape(first.shape + (1,) * second.ndim), second
    if any(hasattr(value, "tocsr") for value in inputs):
        return RULES["sparse"](name, *inputs)
    result = RULES[name](*(inputs if method == "at" else map(traced, inputs)))
    if where is not True:
        result = select(where, result, out[0] if out else np.nan)
    # `plain += traced` cannot write in place, but it binds the name to what is returned.
    if out and out[0].ndim and (target := writable(out[0])) is not None:
        target[...] = result
        return out[0]
    return result


@rule(np.where)
def select(condition: Any, *sides: Any) -> Traced:
    if not sides:
        return RULES[np.nonzero](condition)  # type: ignore[no-any-return]
    return apply("where", condition, *sides)


@rule(np.select)
def first_that_holds(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = select(condition, choice, default)
    return default


@rule(np.clip)
def clip(array: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        array = array if bound is None else apply(name, array, bound)
    return array


@rule(np.sinc)
def sinc(x: Any) -> Traced:
    angle = np.pi * traced(x)
    return select(angle == 0, 1.0, np.sin(angle) / angle)


@rule(np.polyval)
def polyval(p: Any, x: Any) -> Any:
    x = traced(x)
    return reduce(lambda value, coefficient: value * x + coefficient, p, np.zeros(x.shape))


@rule(np.nan_to_num)
def nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Traced:
    x = traced(x)
    huge = np.finfo(float).max
    choices = nan, huge if posinf is None else posinf, -huge if neginf is None else neginf
    return first_that_holds([x != x, x == np.inf, x == -np.inf], choices, x)  # type: ignore[no-any-return]


@rule(np.isclose)
def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return (traced(a) == b) | (abs(traced(a) - b) <= atol + rtol * np.abs(b))


@rule("rint")
def rint(x: Traced) -> Any:
    """A tie goes to the even number."""
    up = np.floor(x + 0.5)
    return select((up - x == 0.5) & (up % 2 == 1), up - 1, up)


rule(np.round, np.around)(lambda a, decimals=0: rint(traced(a) * 10.0**decimals) / 10.0**decimals)


def _is_sum_of_squares(node: Node) -> bool:
    while node.kind in ("view", "reshape") or (node.kind == "reduce" and node.detail == "add"):
        node = node.operands[0]
    return node.kind == "apply" and node.detail == "square"


@rule("square")
def square(x: Traced) -> Traced:
    node = x.node
    # The square of a norm is smooth, though the norm is not.
    if node.kind == "apply" and node.detail == "sqrt" and _is_sum_of_squares(node.operands[0]):
        return Traced(node.operands[0])
    return apply("square", x)


@rule("power", "float_power")
def power(base: Traced, exponent: Traced) -> Traced:
    is_square = exponent.node.kind == "number" and exponent.node.detail == 2 and exponent.ndim == 0
    return square(base) if is_square else apply("power", base, exponent)


def _are_boolean(*operands: Traced) -> bool:
    return all(operand.node.is_boolean for operand in operands)


@rule("add")
def add(a: Traced, b: Traced) -> Traced:
    return apply("logical_or" if _are_boolean(a, b) else "add", a, b)


@rule("multiply")
def multiply(a: Traced, b: Traced) -> Traced:
    return apply("logical_and" if _are_boolean(a, b) else "multiply", a, b)


@rule("logaddexp")
def logaddexp(a: Any, b: Any) -> Any:
    """Each branch is the whole function, so this has its true derivatives at ``a = b``."""
    is_b_higher = apply("less", a, b)
    high = select(is_b_higher, b, a)
    return high + np.log1p(np.exp(select(is_b_higher, a, b) - high))


@rule("expit")
def expit(x: Traced) -> Any:
    small = np.exp(select(x < 0, x, -x))
    return select(x < 0, small, 1) / (1 + small)


@rule("xlogy")
def xlogy(x: Traced, y: Any) -> Any:
    if not x.node.varies:
        return select(x == 0, 0, x * np.log(y))
    # A slope of 0 at x = 0 would pass that bound off as a minimum.
    is_limit = x == 0 if lift(y) is x.node else (x == 0) & (y <= 0)
    return x * np.log(select(is_limit, NEARLY_ZERO, y))


@rule("rel_entr")
def rel_entr(x: Traced, y: Traced) -> Any:
    return xlogy(x, x) - xlogy(x, y)


@rule("huber")
def huber(delta: Traced, r: Traced) -> Traced:
    return select(r > delta, delta * (r - delta / 2), select(r < -delta, -delta * (r + delta / 2), r**2 / 2))


RULES.update({name: partial(apply, operation) for name, operation in _RENAMED.items()})
RULES.update(
    {
        **dict.fromkeys(("positive", "conjugate"), lambda x: Traced(x.node)),
        **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
        **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
        **dict.fromkeys(("logical_not", "invert"), lambda x: x == 0),
        **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: (a != 0) != (b != 0)),
        "greater": lambda a, b: apply("less", b, a),
        "greater_equal": lambda a, b: apply("less_equal", b, a),
        "isnan": lambda x: x != x,
        "isinf": lambda x: abs(x) == np.inf,
        "isfinite": lambda x: abs(x) < np.inf,
        "fmin": lambda a, b: select(a != a, b, select(b != b, a, np.minimum(a, b))),
        "fmax": lambda a, b: select(a != a, b, select(b != b, a, np.maximum(a, b))),
        "ceil": lambda x: -np.floor(-x),
        "trunc": lambda x: np.sign(x) * np.floor(select(x < 0, -x, x)),
        "floor_divide": lambda a, b: np.floor(a / b),
        "remainder": lambda a, b: a - b * np.floor(a / b),
        "reciprocal": lambda x: 1 / x,
        "cbrt": lambda x: select(x < 0, -((-x) ** (1 / 3)), x ** (1 / 3)),
        "exp2": lambda x: np.exp(x * math.log(2)),
        "log2": lambda x: np.log(x) / math.log(2),
        "hypot": lambda a, b: np.sqrt(a**2 + b**2),
        "copysign": lambda a, b: select(b < 0, -abs(a), abs(a)),
        "heaviside": lambda x, middle: select(x > 0, 1, select(x < 0, 0, middle)),
        "logit": lambda p: np.log(p / (1 - p)),
        "log_expit": lambda x: -logaddexp(0, -x),
        "xlog1py": lambda x, y: xlogy(x, 1 + y) if x.node.varies else select(x == 0, 0, x * np.log1p(y)),
        "entr": lambda x: -xlogy(x, x),
        "kl_div": lambda x, y: rel_entr(x, y) - x + y,
        "pseudo_huber": lambda delta, r: r**2 / (np.sqrt(1 + (r / delta) ** 2) + 1),
    }
)
