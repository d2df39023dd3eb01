"""`Model`, which keeps its data and its compiled programs, so that each is compiled once in a process."""

import hashlib
import os
import tempfile
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._arrays import Floats, Shape, floats, require_names
from ._trace import Tape
from ._traces import Traces

Source: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")


class Given(NamedTuple):
    """The value of a parameter, as the extension takes it."""

    shape: Shape
    values: Floats
    #: The row and the column of each value in turn, for a sparse matrix.
    positions: NDArray[np.uintp] | None

    def structure(self) -> Hashable:
        """What a compiled program depends on, if it reads the values as an input."""
        return self.shape, None if self.positions is None else hashlib.sha256(self.positions.data).digest()

    def content(self) -> Hashable:
        """What it depends on otherwise."""
        return self.structure(), hashlib.sha256(self.values.data).digest()

    def __reduce__(self) -> tuple[Any, ...]:
        return _aligned, tuple(self)


def _aligned(shape: Shape, values: Floats, positions: NDArray[np.uintp] | None) -> Given:
    """Dask unpickles an array in place, at any byte of a message."""
    return Given(shape, values.copy(), None if positions is None else positions.copy())


def read_data(data: Mapping[str, Any] | None) -> dict[str, Given]:
    """Copies of numbers, arrays and SciPy's sparse arrays, so that later changes to those do not reach a model."""
    require_names(data)
    converted = {}
    for name, value in (data or {}).items():
        what = f"the data for `{name}`"
        positions = None
        if hasattr(value, "tocoo") and len(value.shape) == 2:
            entries = value.tocoo()
            positions = np.column_stack([entries.row, entries.col]).astype(np.uintp).ravel()
            shape = value.shape
            values = floats(entries.data, what)
        else:
            values = floats(value.toarray() if hasattr(value, "tocoo") else value, what)
            shape = values.shape
        converted[name] = Given(shape, values.flatten(), positions)
    return converted


class LruCache(Generic[T]):
    """The last few things that were made. Threads that ask for the same one wait for the first."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = threading.Lock()
        self._entries: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            found = self._entries[key] = self._entries.pop(key) if key in self._entries else make()
            if len(self._entries) > self._capacity:
                del self._entries[next(iter(self._entries))]
            return found


class _File(NamedTuple):
    """A file with its contents, since a worker on another machine cannot open it."""

    name: str
    contents: bytes

    @classmethod
    def read(cls, path: Source) -> "_File":
        return cls(Path(path).name, Path(path).read_bytes())

    def write(self, folder: str) -> Path:
        path = Path(tempfile.mkdtemp(dir=folder), self.name)
        path.write_bytes(self.contents)
        return path


class Model:
    """A problem to be solved many times by `solve`. It can be pickled, and shared by threads.

    Args:
        source: A NumPy function, the model's text, or the path of a ``.mod``, ``.mps`` or ``.qps`` file. A string is
            text if it holds a semicolon or a line break.
        data: Values for parameters, by name: numbers, arrays and SciPy's sparse arrays. They are copied.
        dat: The path of a ``.dat`` file, or several.
        start: For a function, as in `solve`. So are `bounds` and `constraints`.

    The first solve compiles the model. Later ones reuse that, as long as the `data` given to `solve` keeps its
    shapes and patterns of sparsity, and sizes keep their values. A function is traced again only if data changes that
    it uses as more than numbers, such as an array of indices or a sparse matrix.

    >>> from boxmin import solve
    >>> model = Model("param y; var x >= 0; minimize f: (x - y)^2;")
    >>> [round(float(solve(model, {"y": y})["x"]), 6) for y in (2, -1)]
    [2.0, 0.0]
    """

    def __init__(
        self,
        source: Source | Callable[..., Any] | Tape,
        data: Mapping[str, Any] | None = None,
        *,
        dat: Source | Iterable[Source] = (),
        start: Any = None,
        bounds: Any = None,
        constraints: Any = None,
    ) -> None:
        self._traces: Traces[Model] | None = None
        if callable(source):
            if dat:
                raise ValueError("dat= is for a model that is written as algebra; a function takes data=")
            self._traces = Traces(source, data, start, bounds, constraints)
            self._traces.keep(Model)
            return
        require_function(start=start, bounds=bounds, constraints=constraints)
        paths = [dat] if isinstance(dat, str | os.PathLike) else list(dat)
        self._source: str | _File | Tape
        if isinstance(source, Tape):
            self._source = source
            parsed = _core.Model.from_tape(*source)
        elif isinstance(source, str) and (";" in source or "\n" in source):
            self._source = source
            parsed = _core.Model.parse(source)
        else:
            self._source = _File.read(source)
            parsed = _core.Model.open(source)
        self._dat = [_File.read(path) for path in paths]
        for path in paths:
            parsed = parsed.with_dat(path)
        self._data = read_data(data)
        self._parsed = parsed.with_data(dict(self._data))
        self._token = uuid.uuid4().hex
        self._input_names: LruCache[list[str]] = LruCache(2)
        self._problems: LruCache[_core.Problem] = LruCache(1)
        self._batches: LruCache[_core.Batch] = LruCache(2)

    def __repr__(self) -> str:
        if self._traces is not None:
            return f"<boxmin.Model from {self._traces.objective!r}>"
        source = repr(self._source.name) if isinstance(self._source, _File) else "text"
        return f"<boxmin.Model from {source}{', with data for ' + ', '.join(self._data) if self._data else ''}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if (own := self._traces) is not None:
            start = own.variables and own.variables.argument(own.variables.start)
            return _unpickle_function, (own.objective, own.data, start, own.bounds, own.constraints)
        return _unpickle, (self._token, self._source, self._dat, self._data)

    def _compiled(self) -> _core.Problem:
        """The problem with the model's own data."""
        if self._traces is None:
            return self._problem({})[0]
        traced = self._traces.find(self._traces.data, (), None, Model)
        return traced.model._problem(
            read_data({name: self._traces.data[name] for name in traced.trace.problem.data_names()})
        )[0]

    def _problem(self, data: dict[str, Given]) -> tuple[_core.Problem, dict[str, Given]]:
        """The compiled problem for this data, and the part of the data that it reads as inputs."""

        def compiled(inputs: list[str]) -> _core.Problem:
            key = frozenset(
                (name, given.structure() if name in inputs else given.content()) for name, given in data.items()
            )
            return self._problems.get(key, lambda: _core.Problem(self._parsed.with_data(dict(data)), inputs))

        def compiles(inputs: list[str]) -> bool:
            try:
                compiled(inputs)
            except ValueError:
                return False
            return True

        def choose_inputs() -> list[str]:
            # Only the compiler can tell whether a parameter decides a size, a subscript or a check.
            if compiles(candidates):
                return candidates
            compiled([])
            inputs: list[str] = []
            for name in candidates:
                inputs += [name] * compiles([*inputs, name])
            return inputs

        # NaN is refused only in data that is compiled in.
        candidates = [name for name, given in data.items() if not np.isnan(given.values).any()]
        inputs = self._input_names.get((frozenset(data), frozenset(candidates)), choose_inputs)
        return compiled(inputs), {name: data[name] for name in inputs}

    def _batch(self, data: dict[str, Given], varying: list[tuple[str, Shape]]) -> _core.Batch:
        """The compiled batch for this shared data, and these shapes of one instance."""
        key = frozenset((name, given.content()) for name, given in data.items()), tuple(varying)
        return self._batches.get(key, lambda: _core.Batch(self._parsed.with_data(dict(data)), varying))


def require_function(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(f"{name}= goes with a function; a model that is written as algebra states its own")


def _unpickle_function(objective: Callable[..., Any], data: Any, start: Any, bounds: Any, constraints: Any) -> Model:
    return Model(objective, data, start=start, bounds=bounds, constraints=constraints)


#: A worker gets the same model with every task, and keeps what it has compiled.
_unpickled: LruCache[Model] = LruCache(8)


def _unpickle(token: str, source: str | _File | Tape, dat: list[_File], data: dict[str, Given]) -> Model:
    def make() -> Model:
        with tempfile.TemporaryDirectory() as folder:
            own = Tape.detached([source])[0] if isinstance(source, Tape) else source
            model = Model(
                own.write(folder) if isinstance(own, _File) else own, dat=[file.write(folder) for file in dat]
            )
        model._token = token
        model._data = data
        model._parsed = model._parsed.with_data(dict(data))
        return model

    return _unpickled.get(token, make)
