"""Lets a function use `float`, `sum`, `max`, `min` and the module `math` on traced values.

Those are written in C, and turn their arguments into plain numbers or take them apart. So the trace runs a copy of the
function, in whose globals the names mean versions that take a stand-in too. The functions that it calls by name are
copied likewise.
"""

import builtins
import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .errors import LIBRARIES
from .interception import replacement_of
from .traced import RULES, Filled, Traced, holds_traced, traced

#: So many functions are looked into, which ends the search in a large library.
MAX_FUNCTIONS = 100
#: A class with one of these may mind a subclass or a twin.
_NOT_PLAIN = {"__new__", "__del__", "__init_subclass__", "__slots__"}


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float) or (isinstance(value, Traced) and not value.ndim)


class _Float(float, metaclass=_FloatType):
    dtype = __numpy_dtype__ = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return traced(value).astype(float).item() if holds_traced(value) else float(value)


def _extreme(builtin: Callable[..., Any], name: str, *args: Any, **keywords: Any) -> Any:
    if len(args) == 1 and not keywords:
        if isinstance(args[0], Traced):
            return getattr(np, name).reduce(args[0])
        args = (list(args[0]),)
    values = args[0] if len(args) == 1 else args
    if keywords or not holds_traced(values):
        return builtin(*args, **keywords)
    return reduce(RULES[name], map(traced, values))


def _sum(builtin: Callable[..., Any], values: Any, *args: Any, **keywords: Any) -> Any:
    if isinstance(values, Traced | Filled):
        return sum([np.sum(values, 0)], *args, **keywords)
    values = list(values)
    return (sum if holds_traced(values) else builtin)(values, *args, **keywords)


def _from_math(function: Callable[..., Any], name: str, *args: Any) -> Any:
    if not holds_traced(args):
        return function(*args)
    if name == "log" and len(args) == 2:
        return np.log(args[0]) / np.log(args[1])
    return RULES[name](*map(traced, args))


_SAME = (
    "exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh erf erfc gamma fabs hypot copysign fmod floor ceil"
)
_UFUNCS = {
    **{name: name for name in f"{_SAME} radians degrees isnan isinf isfinite".split()},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
    "lgamma": "gammaln",
}
_VERSIONS: dict[Any, Any] = {
    float: _Float,
    **{builtin: partial(_sum, builtin) for builtin in (sum, math.fsum)},
    max: partial(_extreme, max, "maximum"),
    min: partial(_extreme, min, "minimum"),
    **{getattr(math, own): partial(_from_math, getattr(math, own), name) for own, name in _UFUNCS.items()},
}


class _Module:
    """A module with some of its attributes replaced."""

    def __init__(self, module: ModuleType, replaced: dict[str, Any]) -> None:
        self.__dict__.update(replaced, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def with_traced_names(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function itself, if it needs no other names."""
    return _version(function, (), {})  # type: ignore[no-any-return]


@lru_cache(maxsize=4 * MAX_FUNCTIONS)
def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and the attributes that it reads, with those of the functions inside it."""
    inner = [_names(own) for own in code.co_consts if isinstance(own, CodeType)]
    return tuple(set(code.co_names).union(*inner))


def _version(value: Any, attributes: tuple[str, ...], copies: dict[FunctionType, Any]) -> Any:
    if value is float or isinstance(value, BuiltinFunctionType | type(np.sum)):
        return _VERSIONS.get(value) or replacement_of(value)
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in LIBRARIES:
        own = {name: vars(value)[name] for name in attributes if name in vars(value)}
        # Only the modules of a package are looked into, since others may lead back to this one.
        inner = [
            name
            for name in own
            if isinstance(own[name], ModuleType) and own[name].__name__ == f"{value.__name__}.{name}"
        ]
        replaced = _replaced(own, own, (), copies) | _replaced(own, inner, attributes, copies)
        return _Module(value, replaced) if replaced else value
    if isinstance(value, MethodType):
        method, instance = _version(value.__func__, (), copies), _instance(value.__self__, copies)
        return value if method is value.__func__ and instance is value.__self__ else MethodType(method, instance)
    if isinstance(value, partial):
        parts = dict(enumerate((value.func, *value.args)))
        if replaced := _replaced(parts, parts, (), copies):
            first, *rest = (parts | replaced).values()
            return partial(first, *rest, **value.keywords)
    if isinstance(value, FunctionType) and str(value.__globals__.get("__name__")).partition(".")[0] not in LIBRARIES:
        if value not in copies and len(copies) < MAX_FUNCTIONS:
            copies[value] = value  # For a function that calls itself.
            copies[value] = _copy(value, copies)
        return copies.get(value, value)
    return (
        replacement_of(value)
        if isinstance(value, FunctionType)
        else _instance(value, copies)
        if callable(value)
        else value
    )


def _instance(value: Any, copies: dict[FunctionType, Any]) -> Any:
    """A twin of a plain object, which shares its attributes and has the versions of its methods."""
    classes = type(value).__mro__[-2::-1]
    members = {name: member for own in classes for name, member in vars(own).items()}
    if type(type(value)) is not type or "__dict__" not in members or members.keys() & _NOT_PLAIN:
        return value
    methods = {name: member for name, member in members.items() if isinstance(member, FunctionType)}
    if not (replaced := _replaced(methods, methods, (), copies)):
        return value
    twin: Any = object.__new__(type(type(value).__name__, (type(value),), replaced))
    object.__setattr__(twin, "__dict__", vars(value))
    return twin


def _replaced(scope: Any, names: Any, attributes: tuple[str, ...], copies: dict[FunctionType, Any]) -> dict[Any, Any]:
    versions = {name: _version(scope[name], attributes, copies) for name in names if name in scope}
    return {name: version for name, version in versions.items() if version is not scope[name]}


def _copy(function: FunctionType, copies: dict[FunctionType, Any]) -> FunctionType:
    names = _names(function.__code__)
    scope = function.__globals__
    replaced = _replaced(vars(builtins), [name for name in names if name not in scope], (), copies)
    replaced |= _replaced(scope, names, names, copies)
    cells = function.__closure__ or ()
    contents = {number: cell.cell_contents for number, cell in enumerate(cells) if _is_set(cell)}
    enclosed = _replaced(contents, contents, names, copies)
    if not replaced and not enclosed:
        return function
    closure = tuple(CellType(enclosed[number]) if number in enclosed else cell for number, cell in enumerate(cells))
    copy = FunctionType(function.__code__, scope | replaced, function.__name__, function.__defaults__, closure)
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    return copy


def _is_set(cell: CellType) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False
