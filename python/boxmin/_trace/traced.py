"""The stand-in for an array that depends on the variables. It hands each operation to a rule, which records it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._arrays import Shape
from . import graph, indexing
from .blocks import concatenate
from .budget import spend
from .errors import ComplexOperand, TraceError
from .graph import Node

Rule = TypeVar("Rule", bound=Callable[..., Any])

#: What to do in place of each NumPy function. A ufunc goes by its name, since SciPy's may not be imported.
RULES: dict[Any, Callable[..., Any]] = {}

#: NumPy can take a shorter array apart into objects, and work on those one by one.
MAX_OBJECTS = 20_000

#: The methods of an array that do what NumPy's function of the same name does.
_METHODS = {"all", "any", "clip", "conj", "conjugate", "copy", "cumprod", "cumsum", "diagonal", "dot", "max", "mean"}
_METHODS |= {"min", "prod", "ravel", "repeat", "round", "squeeze", "std", "sum", "swapaxes", "take", "trace", "var"}

_RESHAPED = object()


def rule(*functions: Any) -> Callable[[Rule], Rule]:
    def register(implementation: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


class StandIn:
    """Anything that takes the place of an array which depends on the variables."""


def holds_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    return isinstance(value, (StandIn, Filled)) or (type(value) is np.ndarray and value.dtype == object)


def lift(value: Any) -> Node:
    """The node of a traced array, of plain numbers, or of a list or an array of objects that mixes the two."""
    if isinstance(value, Traced | Filled):
        return value.node
    if type(value) in (float, int):
        return graph.number(value)
    if isinstance(value, list | tuple) and holds_traced(value):
        return concatenate([graph.reshape(part, (1, *part.shape)) for part in map(lift, value)], 0)
    if hasattr(value, "tocsr") or np.ma.is_masked(value):
        raise TraceError(f"a {type(value).__name__} is not supported here; use a plain array, and np.where for a mask")
    array = np.asarray(value)
    if array.dtype == object:
        return graph.reshape(lift([own if holds_traced(own) else float(own) for own in array.flat]), array.shape)
    if array.dtype.kind not in "biuf":
        error = ComplexOperand if array.dtype.kind == "c" else TraceError
        raise error(f"a variable meets an array of {array.dtype}, which is not supported here")
    return graph.constant(array, may_change=isinstance(value, Fillable))


def traced(value: Any) -> "Traced":
    return value if isinstance(value, Traced) else value.stand_in if isinstance(value, Filled) else Traced(lift(value))


def apply(name: str, *operands: Any) -> "Traced":
    """An operation of the array builder, on anything that `lift` takes."""
    return Traced(graph.apply(name, *map(lift, operands)))


def writable(array: Any) -> "Traced | None":
    """The stand-in that takes what is written into an array, if there can be one."""
    if type(array) is Fillable:
        base, key = array.__dict__.get("origin", (None, None))
        whole = writable(base)
        array.stand_in = (
            Traced(lift(array)) if whole is None else whole.reshape(array.shape) if key is _RESHAPED else whole[key]
        )
        array.__class__ = Filled
    return traced(array) if isinstance(array, Traced | Filled) else None


class Traced(StandIn, NDArrayOperatorsMixin):
    """Behaves as an array, as far as that needs no knowledge of the variables' values."""

    # A pandas Series leaves arithmetic to an operand whose priority is higher.
    __pandas_priority__ = 5000

    def __init__(self, node: Node) -> None:
        self._node = node
        #: For a view: the array that it shows, its key or `_RESHAPED`, and that array's node when it was last read.
        self._base: tuple[Traced, Any, Node] | None = None

    @property
    def node(self) -> Node:
        if self._base is not None and (whole := self._base[0].node) is not self._base[2]:
            self._base = *self._base[:2], whole
            key = self._base[1]
            self._node = graph.reshape(whole, self.shape) if key is _RESHAPED else indexing.read(whole, key)
        return self._node

    def assign(self, node: Node) -> None:
        """Replaces every entry, as seen through any slice too."""
        self._node = node
        if self._base is not None:
            base, key, _ = self._base
            base.assign(graph.reshape(node, base.shape) if key is _RESHAPED else indexing.write(base.node, key, node))
            self._base = base, key, base.node

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    @property
    def shape(self) -> Shape:
        return self._node.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self._node.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self._node.is_boolean else float)

    @property
    def T(self) -> "Traced":
        return self.transpose()

    @property
    def mT(self) -> Any:
        return self.swapaxes(-1, -2)

    @property
    def real(self) -> "Traced":
        return self

    @property
    def imag(self) -> Any:
        return np.zeros(self.shape)

    @property
    def flat(self) -> "Traced":
        return self.reshape(-1)

    def transpose(self, *axes: Any) -> "Traced":
        return Traced(indexing.viewed(self.node, lambda array: array.transpose(*axes)))

    def reshape(self, *shape: Any, order: str = "C", copy: bool | None = None) -> "Traced":
        new_shape = np.broadcast_to(False, self.shape).reshape(*shape).shape
        if order == "F":
            return self.T.reshape(new_shape[::-1]).T
        if order != "C":
            raise TraceError(f"the order {order!r} depends on the layout in memory; use 'C' or 'F'")
        whole = self.node
        reshaped = Traced(graph.reshape(whole, new_shape))
        # NumPy gives a view of an array that is contiguous, as one that is no view itself mostly is.
        if new_shape and whole.kind != "view" and not copy:
            reshaped._base = self, _RESHAPED, whole
        return reshaped

    def flatten(self, order: str = "C") -> "Traced":
        return self.reshape(-1, order=order, copy=True)

    def item(self) -> "Traced":
        return self.reshape(())

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        kind = np.dtype(dtype).kind
        if kind == "b":
            return apply("not_equal", self, 0)
        if kind == "c":
            return self + 0j  # type: ignore[no-any-return]
        if kind != "f" and not (kind in "iu" and self.node.is_boolean):
            raise TraceError(f"astype({np.dtype(dtype)}) of a value that depends on a variable is not supported")
        return Traced(graph.typed(self.node, False))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        if holds_traced(key):
            return RULES["read by mask"](self, key)  # type: ignore[no-any-return]
        whole = self.node
        part = Traced(indexing.read(whole, key))
        if part.shape and indexing.is_basic(key):
            part._base = self, key, whole
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        if holds_traced(key):
            return self.assign(RULES["write by mask"](self, key, value).node)
        self.assign(indexing.write(self.node, key, lift(value)))

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, a ufunc calls the method of its own name.
        if name in _METHODS or (name in RULES and hasattr(np, name)):
            return partial(getattr(np, name), self)
        raise AttributeError(f"the attribute .{name} of a value that depends on a variable is not supported")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        spend()
        if any(map(_is_other, inputs)):
            return NotImplemented
        try:
            return RULES[np.ufunc](ufunc, method, *inputs, **keywords)
        except ComplexOperand:
            return RULES[complex](ufunc if method == "__call__" else getattr(ufunc, method), inputs, keywords)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        if any(issubclass(kind, StandIn) and kind is not Traced for kind in types):
            return NotImplemented
        if function not in RULES:
            raise TraceError(f"{function.__module__}.{function.__name__} is not supported")
        try:
            return RULES[function](*args, **keywords)
        except ComplexOperand:
            return RULES[complex](function, args, keywords)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if (dtype is not None and np.dtype(dtype) != np.dtype(object)) or self.size > MAX_OBJECTS:
            raise TraceError(
                "an array that depends on the variables is turned into plain numbers; if that is an assignment into "
                "an array, make the array inside the function, with np.zeros or np.zeros_like"
            )
        entries = np.empty(self.shape, object)
        for index in np.ndindex(self.shape):
            entries[index] = Traced(indexing.read(self.node, index))
        return entries

    def __bool__(self) -> bool:
        return RULES[bool](self)  # type: ignore[no-any-return]

    def __float__(self) -> NoReturn:
        raise TraceError(
            "a value that depends on a variable is turned into a plain number; leave out float(), use NumPy's "
            "functions in place of those of math, and np.where in place of assignment into an array"
        )

    def __int__(self) -> NoReturn:
        raise TraceError("a value that depends on a variable is used as an integer or an index")

    __index__ = __int__


def _is_other(value: Any) -> bool:
    """Whether it is a stand-in of another kind, which has its own rules."""
    return isinstance(value, StandIn) and type(value) is not Traced


class Fillable(np.ndarray[Any, Any]):
    """A plain array that the function has made. It becomes `Filled` when a traced value is written into it."""

    stand_in: Traced

    def __getitem__(self, key: Any) -> Any:
        if holds_traced(key):
            return traced(self)[key]
        part = super().__getitem__(key)
        if isinstance(part, Fillable) and indexing.is_basic(key):
            # What is written into a slice reaches the whole.
            part.__dict__["origin"] = self, key
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        if (holds_traced(key) or holds_traced(value)) and (target := writable(self)) is not None:
            target[key] = value
        else:
            super().__setitem__(key, value)

    def fill(self, value: Any) -> None:
        self[...] = value

    def reshape(self, *shape: Any, **keywords: Any) -> Any:
        reshaped = super().reshape(*shape, **keywords)
        if self.flags.c_contiguous and not keywords:
            reshaped.__dict__["origin"] = self, _RESHAPED
        return reshaped

    def ravel(self, order: Any = "C") -> Any:
        return self.reshape(-1) if order == "C" else super().ravel(order)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # A subclass would otherwise get an array with no axes where a plain array gets a number.
        return array[()] if array.ndim == 0 else array.view(Fillable)


class Filled(Fillable):
    """Leaves everything to its `stand_in`. Its own numbers are out of date."""

    def __getattribute__(self, name: str) -> Any:
        is_own = name == "stand_in" or name.startswith("__")
        return super().__getattribute__(name) if is_own else getattr(self.stand_in, name)

    def __getitem__(self, key: Any) -> Any:
        return self.stand_in[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.stand_in[key] = value

    def __iter__(self) -> Any:
        return iter(self.stand_in)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return self.stand_in.__array_ufunc__(ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        return self.stand_in.__array_function__(function, types, args, keywords)
