"""Complex arrays, as pairs of real ones. A part that depends on no variable stays plain, or is just the int 0."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._arrays import Shape
from ..errors import ComplexOperand, TraceError
from ..traced import StandIn, Traced, apply, holds_traced, rule, traced

#: A whole power up to this is a product, which has no branch cut.
MAX_MULTIPLIED = 16

#: From this real part on, Stirling's series with these terms is good to rounding.
STIRLING_SHIFT = 12
STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360

#: Functions that are linear in their first argument, so that they work on each part. The second kind take a list.
_LINEAR = "sum mean cumsum diff reshape ravel transpose squeeze roll flip copy pad moveaxis broadcast_to atleast_1d"
_JOINING = np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack
_BILINEAR = np.dot, np.matmul, np.outer, np.convolve


def _is_zero(part: Any) -> bool:
    return type(part) is int and part == 0


def _plus(a: Any, b: Any) -> Any:
    return b if _is_zero(a) else a if _is_zero(b) else a + b


def _times(a: Any, b: Any, product: Callable[..., Any] = np.multiply) -> Any:
    return 0 if _is_zero(a) or _is_zero(b) else product(a, b)


class Complex(StandIn, NDArrayOperatorsMixin):
    """The stand-in for a complex array."""

    __pandas_priority__ = Traced.__pandas_priority__
    dtype = np.dtype(complex)

    def __init__(self, re: Any, im: Any) -> None:
        self.re, self.im = re, im

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.re), np.shape(self.im))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> Any:
        return np.broadcast_to(traced(self.re), self.shape)

    @property
    def imag(self) -> Any:
        return np.broadcast_to(traced(self.im), self.shape)

    @property
    def T(self) -> "Complex":
        return self.map(np.transpose)

    def map(self, linear: Callable[[Any], Any]) -> "Complex":
        return Complex(linear(self.real), 0 if _is_zero(self.im) else linear(self.imag))

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    conjugate = conj

    def view(self, dtype: Any) -> Any:
        if np.dtype(dtype) != np.dtype(float):
            raise TraceError(f"a view of complex numbers as {np.dtype(dtype)} is not supported")
        return np.stack([self.real, self.imag], -1).reshape(*self.shape[:-1], -1)

    def __getattr__(self, name: str) -> Any:
        if name in (*_LINEAR.split(), "flatten"):
            return lambda *args, **keywords: self.map(lambda part: getattr(part, name)(*args, **keywords))
        raise AttributeError(f"the attribute .{name} of a complex value that depends on a variable is not supported")

    def __len__(self) -> int:
        return len(self.real)

    def __iter__(self) -> Iterator["Complex"]:
        return iter([self[row] for row in range(len(self))])

    def __getitem__(self, key: Any) -> "Complex":
        return self.map(lambda part: part[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        new = as_complex(value)
        self.re, self.im = Traced(self.real.node), Traced(self.imag.node)
        self.re[key], self.im[key] = new.re, new.im

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        raise ComplexOperand("a complex value that depends on a variable is not supported here")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, keywords)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        return call(function, args, keywords)


def as_complex(value: Any) -> Complex:
    if isinstance(value, Complex):
        return value
    if holds_traced(value):
        return Complex(traced(value), 0)
    array = np.asarray(value)
    re, im = array.real.astype(float), array.imag.astype(float)
    return Complex(0, im) if im.any() and not re.any() else Complex(re, im if im.any() else 0)


#: The rules for functions that need to know that an argument is complex.
COMPLEX_RULES: dict[Any, Callable[..., Any]] = {}


@rule(complex)
def call(function: Any, args: Any, keywords: dict[str, Any]) -> Any:
    """Any function of NumPy, with a complex argument and a traced one."""
    if function in _BILINEAR:
        return _multiply(as_complex(args[0]), as_complex(args[1]), lambda a, b: function(a, b, *args[2:], **keywords))
    if isinstance(function, np.ufunc) and function.__name__ in COMPLEX_RULES and set(keywords) <= {"out"}:
        result = COMPLEX_RULES[function.__name__](*map(as_complex, args))
        # `plain += traced` cannot write in place, but it binds the name to what is returned.
        if isinstance(target := keywords.get("out", [None])[0], Complex):
            target.re, target.im = result.re, result.im
        return result
    if function in _JOINING:
        parts = [as_complex(part) for part in args[0]]
        return Complex(
            *(function([getattr(z, side) for z in parts], *args[1:], **keywords) for side in ("real", "imag"))
        )
    if function in COMPLEX_RULES:
        return COMPLEX_RULES[function](*args, **keywords)
    if function.__name__ in _LINEAR.split():
        return as_complex(args[0]).map(lambda part: function(part, *args[1:], **keywords))
    raise TraceError(f"{function.__name__} is not supported for complex numbers")


def _multiply(a: Complex, b: Complex, product: Callable[..., Any] = np.multiply) -> Complex:
    times = partial(_times, product=product)
    return Complex(_plus(times(a.re, b.re), -times(a.im, b.im)), _plus(times(a.re, b.im), times(a.im, b.re)))


def _norm(z: Complex) -> Any:
    return _plus(_times(z.re, z.re), _times(z.im, z.im))


def _divide(a: Complex, b: Complex) -> Complex:
    if _is_zero(b.re):
        return _divide(Complex(a.im, -a.re), Complex(b.im, 0))
    if not _is_zero(b.im):
        return _divide(_multiply(a, b.conj()), Complex(_norm(b), 0))
    return Complex(*(0 if _is_zero(part) else part / b.re for part in (a.re, a.im)))


def _polar(radius: Any, angle: Any) -> Complex:
    return Complex(radius, 0) if _is_zero(angle) else Complex(radius * np.cos(angle), radius * np.sin(angle))


def _exp(z: Complex) -> Complex:
    return _polar(np.exp(z.re), z.im)


def _log(z: Complex) -> Complex:
    return Complex(np.log(_norm(z)) / 2, np.arctan2(z.im, z.re))


def _sqrt(z: Complex) -> Complex:
    """The greater part comes from a sum with no cancellation, and the lesser from the greater."""
    is_left = z.re < 0
    greater = np.sqrt((np.sqrt(_norm(z)) + np.where(is_left, -z.re, z.re)) / 2)
    lesser = np.where(greater == 0, 0.0, z.im / (2 * greater))
    sign = np.where(z.im < 0, -1.0, 1.0)
    return Complex(np.where(is_left, sign * lesser, greater), np.where(is_left, sign * greater, lesser))


def _power(base: Complex, exponent: Complex) -> Any:
    if not _is_zero(exponent.im):
        return _exp(_multiply(exponent, _log(base)))
    whole = exponent.re
    if holds_traced(whole) or whole.ndim or whole % 1 or not 0 < abs(whole) <= MAX_MULTIPLIED:
        return _polar(_norm(base) ** (exponent.re / 2), exponent.re * np.arctan2(base.im, base.re))
    product = reduce(_multiply, [base] * int(abs(whole)))
    return product if whole > 0 else 1 / product


def _tanh(z: Complex) -> Complex:
    """In terms of ``exp(-2 |x|)``, which cannot overflow."""
    sign = np.where(z.re < 0, -1.0, 1.0)
    exponent = -2 * sign * z.re
    small = np.exp(exponent)
    divisor = np.expm1(exponent) ** 2 + 4 * small * np.cos(z.im) ** 2
    return Complex(-sign * np.expm1(2 * exponent) / divisor, 2 * small * np.sin(2 * z.im) / divisor)


def _faddeeva(z: Complex) -> Complex:
    return Complex(apply("faddeeva_re", z.re, z.im), apply("faddeeva_im", z.re, z.im))


def _erfc(z: Complex) -> Any:
    """``w(iz)`` grows as ``exp(z^2)`` to the left, so that side is reflected."""
    sign = np.where(z.re < 0, -1.0, 1.0)
    return (1 - sign) + sign * _exp(-z * z) * _faddeeva(z * sign * 1j)


def _log_gamma(z: Complex) -> Any:
    """For a real part that is not far below 0."""
    shifted = z + STIRLING_SHIFT
    inverse = 1 / shifted
    series = inverse * _polyval(STIRLING[::-1], inverse * inverse)
    rising = sum(_log(z + step) for step in range(STIRLING_SHIFT))
    return (shifted - 0.5) * _log(shifted) - shifted + math.log(2 * math.pi) / 2 + series - rising


def _polyval(p: Any, x: Any) -> Any:
    x = as_complex(x)
    return reduce(lambda value, coefficient: value * x + coefficient, p, Complex(np.zeros(x.shape), 0))


def _where(condition: Any, *sides: Any) -> Complex:
    a, b = map(as_complex, sides)
    return Complex(np.where(condition, a.real, b.real), np.where(condition, a.imag, b.imag))


def _angle(z: Any, deg: bool = False) -> Any:
    z = as_complex(z)
    return np.arctan2(z.imag, z.real) * (180 / math.pi if deg else 1)


COMPLEX_RULES.update(
    {
        "add": lambda a, b: Complex(_plus(a.re, b.re), _plus(a.im, b.im)),
        "subtract": lambda a, b: Complex(_plus(a.re, -b.re), _plus(a.im, -b.im)),
        "multiply": _multiply,
        "divide": _divide,
        "negative": lambda z: Complex(-z.re, -z.im),
        "positive": lambda z: Complex(z.re, z.im),
        "conjugate": Complex.conj,
        "absolute": lambda z: np.sqrt(_norm(z)),
        "square": lambda z: z * z,
        "reciprocal": lambda z: 1 / z,
        "sqrt": _sqrt,
        "power": _power,
        "exp": _exp,
        "log": _log,
        "log10": lambda z: _log(z) / math.log(10),
        "sin": lambda z: Complex(np.sin(z.re) * np.cosh(z.im), np.cos(z.re) * np.sinh(z.im)),
        "cos": lambda z: Complex(np.cos(z.re) * np.cosh(z.im), -np.sin(z.re) * np.sinh(z.im)),
        "tan": lambda z: _tanh(z * 1j) * -1j,
        "sinh": lambda z: np.sin(z * 1j) * -1j,
        "cosh": lambda z: np.cos(z * 1j),
        "tanh": _tanh,
        "wofz": _faddeeva,
        "erfcx": lambda z: _faddeeva(z * 1j),
        "erfc": _erfc,
        "erf": lambda z: 1 - _erfc(z),
        "loggamma": _log_gamma,
        "gamma": lambda z: _exp(_log_gamma(z)),
        np.real: lambda z: z.real,
        np.imag: lambda z: z.imag,
        np.angle: _angle,
        np.where: _where,
        np.polyval: _polyval,
        np.append: lambda arr, values: np.concatenate([np.ravel(arr), np.ravel(values)]),
        np.shape: lambda z: z.shape,
        np.ndim: lambda z: z.ndim,
        np.size: lambda z: z.size,
        np.iscomplexobj: lambda z: True,
    }
)
rule("wofz")(lambda x: _faddeeva(as_complex(x)))
rule(np.imag)(lambda x: np.zeros(x.shape))
rule(np.angle)(_angle)
