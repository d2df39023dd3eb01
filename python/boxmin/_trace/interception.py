"""Reaches the functions that never ask their arguments what to do, as NumPy's own ufuncs and most functions ask.

While any thread traces, those functions look for a stand-in among their arguments. Other threads have none, and so
get the same objects and the same results as ever. When the last trace ends, all is put back.
"""

import ctypes
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .errors import is_users
from .traced import Rule, holds_traced

#: The rules for functions that are written in Python, by the module and the path of each.
_FUNCTION_RULES: dict[tuple[str, str], Callable[..., Any]] = {}
#: What the user's code gets for some attributes of the module ``numpy``, and whether SciPy's gets it too.
_ATTRIBUTES: dict[str, tuple["partial[Any]", bool]] = {}
_METHODS: dict[str, "_Method"] = {}

_lock = threading.Lock()
_tracing_threads: list[int] = []
#: How to undo each change that is in force.
_restorers: dict[object, Callable[[], None]] = {}


def intercept(module: str, *paths: str) -> Callable[[Rule], Rule]:
    """Makes a rule of a module's functions or methods, for calls that have a stand-in among their arguments."""

    def register(implementation: Rule) -> Rule:
        _FUNCTION_RULES.update({(module, path): implementation for path in paths})
        return implementation

    return register


def replace_in_numpy(name: str, replacement: Callable[..., Any], is_for_scipy: bool = False) -> None:
    """`replacement` gets NumPy's own function first, and then the arguments of every call as ``np.name(...)``."""
    _ATTRIBUTES[name] = partial(replacement, getattr(np, name)), is_for_scipy


def replace_method(name: str, replacement: Callable[..., Any], is_for_scipy: bool = False) -> None:
    """The same for a method of ``ndarray``, which `replacement` gets bound to its array."""
    _METHODS[name] = _Method(name, replacement, is_for_scipy)


def replacement_of(value: Any) -> Any:
    """What stands for one of NumPy's functions that was imported by name, or else the value itself."""
    replacement, _ = _ATTRIBUTES.get(getattr(value, "__name__", ""), (None, False))
    return replacement if replacement is not None and replacement.args[0] is value else value


@contextmanager
def intercepting() -> Iterator[None]:
    thread = threading.get_ident()
    try:
        with _lock:
            _tracing_threads.append(thread)
            _install()
        yield
    finally:
        with _lock:
            _tracing_threads.remove(thread)
            while _restorers and not _tracing_threads:
                _restorers.popitem()[1]()


def is_intercepting() -> bool:
    return threading.get_ident() in _tracing_threads


def _install() -> None:
    if not _restorers:
        _restorers[np] = partial(setattr, np, "__class__", type(np))
        np.__class__ = _Numpy
        _restorers[_Method] = partial(_set_methods, {name: method.original for name, method in _METHODS.items()})
        _set_methods(_METHODS)
    for (module, path), implementation in _FUNCTION_RULES.items():
        function = _find(module, path) if module in sys.modules else None
        # The function keeps its identity and gets other code, so it makes no difference how it was imported.
        if function is not None and function not in _restorers:
            _restorers[function] = partial(setattr, function, "__code__", function.__code__)
            function.__code__ = _forwarding_code(function, implementation)


@cache
def _find(module: str, path: str) -> FunctionType | None:
    function: object = sys.modules[module]
    for name in path.split("."):
        function = getattr(function, name, None)
    return function if isinstance(function, FunctionType) else None


@cache
def _forwarding_code(function: FunctionType, implementation: Callable[..., Any]) -> CodeType:
    original = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    original.__kwdefaults__ = function.__kwdefaults__

    def choose(*args: Any, **keywords: Any) -> Any:
        is_traced = is_intercepting() and holds_traced([*args, *keywords.values()])
        return (implementation if is_traced else original)(*args, **keywords)

    # The code runs among SciPy's globals, so it carries `choose` as a constant. It needs as many cells as the original.
    cells = "".join(f"cell{number}, " for number in range(len(function.__code__.co_freevars)))
    source = f"lambda {cells}: lambda *args, **keywords: (choose := 'choose', ({cells}))[0](*args, **keywords)"
    (outer,) = (own for own in compile(source, __file__, "eval").co_consts if isinstance(own, CodeType))
    (code,) = (own for own in outer.co_consts if isinstance(own, CodeType))
    constants = tuple(choose if own == "choose" else own for own in code.co_consts)
    return code.replace(co_consts=constants, co_name=function.__name__)


def _is_caller(frame: FrameType, may_be_scipy: bool) -> bool:
    # A module that is being imported would keep what it got.
    is_scipys = frame.f_globals.get("__name__", "").startswith("scipy.") and frame.f_code.co_name != "<module>"
    return is_users(frame) or (may_be_scipy and is_scipys)


class _Numpy(ModuleType):
    """Functions that are written in C have no code to replace, so these are caught as they are looked up."""

    def __getattribute__(self, name: str) -> Any:
        if name in _ATTRIBUTES and is_intercepting():
            replacement, is_for_scipy = _ATTRIBUTES[name]
            if _is_caller(sys._getframe(1), is_for_scipy):
                return replacement
        return ModuleType.__getattribute__(self, name)


class _Method:
    """Stands in the place of a method of ``ndarray``."""

    def __init__(self, name: str, replacement: Callable[..., Any], is_for_scipy: bool) -> None:
        self.original, self.replacement, self.is_for_scipy = np.ndarray.__dict__[name], replacement, is_for_scipy

    def __get__(self, array: Any, owner: type | None = None) -> Any:
        method = self.original.__get__(array, owner)
        is_replaced = array is not None and is_intercepting() and _is_caller(sys._getframe(1), self.is_for_scipy)
        return partial(self.replacement, method) if is_replaced else method


def _set_methods(methods: dict[str, Any]) -> None:
    """A type that is written in C refuses `setattr`."""
    (attributes,) = gc.get_referents(np.ndarray.__dict__)
    attributes.update(methods)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(np.ndarray))
