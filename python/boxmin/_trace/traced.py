"""The stand-in for an array that depends on the parameters. It records operators and ufuncs in a graph."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._arrays import Shape
from .graph import Constant, Gather, Node, apply, broadcast, rearrange, vector


def _test(condition: str) -> str:
    return f"if {condition} then 1 else 0"


_SAME_NAME = "sqrt exp expm1 log log1p log10 sin cos tan sinh cosh tanh floor ceil trunc"
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=", "not_equal": "!="}

#: Each ufunc in the model language, where true is 1 and false is 0. The last few are from scipy.special.
FORMULAS = {
    **{name: name + "({0})" for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: _test(f"{{0}} {sign} {{1}}") for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(("absolute", "fabs"), "abs({0})"),
    **dict.fromkeys(("positive", "conjugate"), "{0}"),
    **dict.fromkeys(("power", "float_power"), "{0} ^ {1}"),
    **dict.fromkeys(("deg2rad", "radians"), f"{{0}} * {math.pi / 180}"),
    **dict.fromkeys(("rad2deg", "degrees"), f"{{0}} * {180 / math.pi}"),
    **dict.fromkeys(("logical_and", "bitwise_and"), _test("{0} != 0 and {1} != 0")),
    **dict.fromkeys(("logical_or", "bitwise_or"), _test("{0} != 0 or {1} != 0")),
    **dict.fromkeys(("logical_not", "invert"), _test("{0} = 0")),
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "floor_divide": "floor({0} / {1})",
    "remainder": "{0} - {1} * floor({0} / {1})",
    "fmod": "{0} mod {1}",
    "negative": "-{0}",
    "reciprocal": "1 / {0}",
    "square": "{0} ^ 2",
    "cbrt": "if {0} < 0 then -(-{0}) ^ (1 / 3) else {0} ^ (1 / 3)",
    "exp2": f"exp({{0}} * {math.log(2)})",
    "log2": f"log({{0}}) / {math.log(2)}",
    "logaddexp": "max({0}, {1}) + log1p(exp(-abs({0} - {1})))",
    "hypot": "sqrt({0} ^ 2 + {1} ^ 2)",
    "arctan2": "atan2({0}, {1})",
    "minimum": "min({0}, {1})",
    "maximum": "max({0}, {1})",
    "sign": "if {0} > 0 then 1 else if {0} < 0 then -1 else 0",
    "heaviside": "if {0} > 0 then 1 else if {0} < 0 then 0 else {1}",
    "expit": "if {0} < 0 then exp({0}) / (1 + exp({0})) else 1 / (1 + exp(-{0}))",
    "logit": "log({0} / (1 - {0}))",
    "xlogy": "if {0} = 0 then 0 else {0} * log({1})",
}

WHERE = "if {0} != 0 then {1} else {2}"

_STEEP_AT_ZERO = {"sqrt", "cbrt", "power", "float_power"}
_KEEP_ZERO = {"divide", "negative", "absolute", "square", "sin", "tanh", "expm1", "log1p", *_STEEP_AT_ZERO}

#: The methods of an array that do what NumPy's function of the same name does.
_METHODS = {"sum", "prod", "mean", "min", "max", "cumsum", "clip", "dot", "copy", "ravel", "squeeze", "repeat"}


class TraceError(TypeError):
    """An operation that cannot be recorded."""


def lift(value: Any) -> Node:
    """The node of a traced array, of plain numbers, or of a list or an array of objects that mixes the two."""
    if isinstance(value, Traced):
        return value.node
    array = np.array(value)
    if array.dtype == object:
        entries = [
            entry.node if isinstance(entry, Traced) else Constant(np.array(float(entry))) for entry in array.flat
        ]
        return rearrange(lambda flat: flat.reshape(array.shape), [vector(entries)])
    if array.dtype.kind not in "biuf":
        raise TraceError(f"a parameter meets an array of {array.dtype}, and only real numbers are supported")
    return Constant(array)


def _call(ufunc: np.ufunc, operands: list[Node]) -> Node:
    name = ufunc.__name__
    if name == "add" and all(operand.value.dtype == bool for operand in operands):
        name = "logical_or"
    node = apply(FORMULAS[name], ufunc, operands)
    sources = node.operands if name == "multiply" else node.operands[:1] if name in _KEEP_ZERO else ()
    masks = [source.zeros for source in sources if source.zeros is not None and source.zeros.any()]
    if not masks:
        return node
    zeros = np.asarray(np.any(masks, axis=0))
    is_smooth = isinstance(operands[0], Constant) or (
        isinstance(operands[-1], Constant) and (operands[-1].value >= 1).all()
    )
    if name in _STEEP_AT_ZERO and not is_smooth:
        # The slope of (x / a) ** 0.5 by a is 0 where x is, but the chain rule makes it infinity times 0.
        at_zero = apply(FORMULAS[name], ufunc, [Constant(np.zeros(())), *operands[1:]])
        node = apply(WHERE, np.where, [Constant(zeros), at_zero, node])
    if "power" not in name or (isinstance(operands[1], Constant) and (operands[1].value > 0).all()):
        node.zeros = zeros
    return node


class Traced(NDArrayOperatorsMixin):
    """Behaves as an array, as far as that needs no knowledge of the parameters' values."""

    #: What to do for each NumPy function that is not a ufunc.
    rules: ClassVar[dict[Callable[..., Any], Callable[..., Any]]] = {}
    # A pandas Series leaves arithmetic to an operand whose priority is higher.
    __pandas_priority__ = 5000

    def __init__(self, node: Node) -> None:
        self.node = node

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    @property
    def shape(self) -> Shape:
        return self.node.value.shape

    @property
    def ndim(self) -> int:
        return self.node.value.ndim

    @property
    def size(self) -> int:
        return self.node.value.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.node.value.dtype

    @property
    def T(self) -> "Traced":
        return self.moved(np.transpose)

    def moved(self, move: Callable[[Any], Any]) -> "Traced":
        """``move(self)``, for a function that only copies entries."""
        return Traced(rearrange(move, [self.node]))

    def reshape(self, *shape: Any, **keywords: Any) -> "Traced":
        return self.moved(lambda array: array.reshape(*shape, **keywords))

    def flatten(self) -> "Traced":
        return self.reshape(-1)

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        if np.dtype(dtype).kind != "f":
            raise TraceError(f"astype({np.dtype(dtype)}) of a value that depends on a parameter is not supported")
        return Traced(apply("{0}", lambda array: array.astype(dtype), [self.node]))

    def __len__(self) -> int:
        return len(self.node.value)

    def __iter__(self) -> Iterator["Traced"]:
        table = np.arange(self.size).reshape(self.shape)
        return iter([self._entries(table[row, ...]) for row in range(len(self))])

    def __getitem__(self, key: Any) -> "Traced":
        return self.moved(lambda array: array[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        def assign(old: Any, new: Any) -> Any:
            old = old.copy()
            old[key] = new
            return old

        self.node = rearrange(assign, [self.node, lift(value)])

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, a ufunc calls the method of its own name.
        if name in _METHODS or (name in FORMULAS and hasattr(np, name)):
            return partial(getattr(np, name), self)
        raise AttributeError(f"the attribute .{name} of a value that depends on a parameter is not supported")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **keywords: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if keywords or (name not in FORMULAS and name != "matmul"):
            given = f" with {', '.join(keywords)}=" if keywords and name in FORMULAS else ""
            raise TraceError(f"the ufunc {name}{given} is not supported")
        if name == "matmul":
            return self.rules[np.matmul](*inputs)
        node = _call(ufunc, [lift(value) for value in inputs])
        # `plain += traced` cannot write in place, but it binds the name to what is returned.
        if out and isinstance(out[0], Traced) and out[0].ndim:
            out[0].node = broadcast(node, out[0].shape)
            return out[0]
        return Traced(node)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        if function not in self.rules:
            raise TraceError(f"{function.__module__}.{function.__name__} is not supported")
        return self.rules[function](*args, **keywords)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if dtype is not None and np.dtype(dtype) != np.dtype(object):
            self.__float__()
        entries = np.empty(self.size, object)
        for position in range(self.size):
            entries[position] = self._entries(np.array(position))
        return entries.reshape(self.shape)

    def _entries(self, table: Any) -> "Traced":
        return Traced(Gather(np.asarray(self.node.value.flat[table]), [self.node], table))

    def __bool__(self) -> NoReturn:
        raise TraceError(
            "a truth test (`if`, `while`, `and`, `or`, `min`, `max`) depends on a parameter; "
            "use np.where, np.minimum or np.maximum"
        )

    def __float__(self) -> NoReturn:
        raise TraceError(
            "a value that depends on a parameter is turned into a plain number; use NumPy's functions in place of "
            "those of math, and np.where in place of assignment into an array"
        )

    def __int__(self) -> NoReturn:
        raise TraceError("a value that depends on a parameter is used as an integer or an index")

    __index__ = __int__
