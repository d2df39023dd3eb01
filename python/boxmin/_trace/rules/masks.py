"""Masks that depend on the variables. What one picks has no fixed size, so all entries are kept, with the mask."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..branches import explore
from ..errors import TraceError
from ..interception import intercept
from ..names import with_traced_names
from ..traced import RULES, StandIn, Traced, holds_traced, rule, traced

_REDUCTIONS = np.sum, np.mean, np.max, np.min, np.any, np.all


def _refuse(what: str) -> NoReturn:
    raise TraceError(
        f"{what} is not supported with a mask that depends on a variable; use np.where in place of the mask"
    )


class Positions(StandIn):
    """The indices at which a mask along one axis holds."""

    def __init__(self, mask: Traced) -> None:
        self.mask = mask

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        _refuse("a use of the indices as numbers")


class Picked(StandIn, NDArrayOperatorsMixin):
    """``entries[mask]``. Two that meet are taken to have the same mask, as their sizes would otherwise differ."""

    def __init__(self, entries: Any, mask: Traced) -> None:
        self.entries, self.mask = entries, mask

    def __getattr__(self, name: str) -> Any:
        if getattr(np, name, None) in _REDUCTIONS:
            return lambda: getattr(np, name)(self)
        raise AttributeError(f"the attribute .{name} is not supported with a mask that depends on a variable")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        _refuse("this use of the picked entries")

    def __len__(self) -> NoReturn:
        _refuse("the number of picked entries")

    def __bool__(self) -> NoReturn:
        _refuse("a truth test")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **keywords: Any) -> Any:
        if method != "__call__" or keywords or ufunc is np.matmul:
            _refuse(f"the ufunc {ufunc.__name__}.{method}")
        return Picked(ufunc(*map(_entries, inputs)), self.mask)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        if function in _REDUCTIONS and len(args) == 1 and not keywords:
            return function(traced(self.entries), where=self.mask)
        if function in (np.where, np.clip, np.zeros_like, np.ones_like, np.full_like):
            return Picked(function(*map(_entries, args), **keywords), self.mask)
        parts: Any = args if function is np.append else args[0] if function in (np.concatenate, np.hstack) else [None]
        if not all(isinstance(part, Picked) for part in parts):
            _refuse(f"numpy.{function.__name__}")
        # Pieces of a sorted array go back to their places. If they are not that, the trace fails its check.
        return np.select([part.mask for part in parts], [part.entries for part in parts], np.nan)


def _entries(operand: Any) -> Any:
    if not isinstance(operand, Picked) and np.size(operand) != 1:
        _refuse("an array of fixed size")
    return operand.entries if isinstance(operand, Picked) else operand


def _mask(key: Any, array: Traced) -> Traced:
    key = key[0] if isinstance(key, tuple) and len(key) == 1 else key
    mask = key.mask if isinstance(key, Positions) else key
    if not isinstance(mask, Traced) or not mask.node.is_boolean:
        raise TraceError("an index depends on a variable")
    return mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim))


@rule("read by mask")
def read(array: Traced, key: Any) -> Picked:
    return Picked(Traced(array.node), _mask(key, array))


@rule("write by mask")
def write(array: Traced, key: Any, value: Any) -> Any:
    return np.where(_mask(key, array), _entries(value), array)


@rule(np.nonzero)
def nonzero(mask: Any) -> tuple[Positions]:
    return (Positions(traced(mask) != 0),)


@rule(np.piecewise)
def piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **keywords: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) or condlist.ndim > np.ndim(x) else [condlist]
    pieces = [piece(x, *args, **keywords) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return np.broadcast_to(RULES[np.select](conditions[::-1], pieces[::-1], default), np.shape(x))


@intercept("numpy", "vectorize.__call__")
def vectorized(self: Any, *args: Any, **keywords: Any) -> Any:
    """A function of numbers gets whole arrays, and each of its truth tests becomes a mask."""
    if self.excluded or self.signature or keywords:
        raise TraceError("numpy.vectorize is supported only with positional arguments that are all vectorised")
    function = with_traced_names(self.pyfunc)
    arrays = [traced(own) if holds_traced(own) or np.ndim(own) else own for own in args]
    return np.broadcast_to(explore(lambda: function(*arrays)), np.broadcast_shapes(*map(np.shape, args)))
