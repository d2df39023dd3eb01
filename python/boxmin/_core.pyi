"""The extension module, which is written in src/python. Every array is flat and contiguous."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, ClassVar, Literal, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Shape: TypeAlias = tuple[int, ...]
_Given: TypeAlias = tuple[_Shape, _Floats, NDArray[np.uintp] | None]
_Request: TypeAlias = tuple[Callable[..., bool], float | None]

VERSION: str
MAX_LM_VARIABLES: int

@final
class Model:
    @staticmethod
    def parse(text: str) -> Model: ...
    @staticmethod
    def open(path: str | PathLike[str]) -> Model: ...
    @staticmethod
    def from_tape(steps: Sequence[Any], roots: tuple[Any, ...] | None) -> Model: ...
    def evaluate(self, x: _Floats) -> _Floats: ...
    def with_dat(self, path: str | PathLike[str]) -> Model: ...
    def with_data(self, data: dict[str, _Given]) -> Model: ...

@final
class Problem:
    def __new__(cls, model: Model, inputs: list[str]) -> Problem: ...
    @property
    def layout(self) -> list[tuple[str, list[int]]]: ...
    def gradient(self, x: _Floats) -> tuple[float, _Floats]: ...
    def hessian_product(self, x: _Floats, direction: _Floats) -> _Floats: ...
    def solve(
        self, inputs: dict[str, _Given], start: _Floats | None, keywords: dict[str, Any], request: _Request | None
    ) -> dict[str, Any]: ...

@final
class Batch:
    STATUSES: ClassVar[list[str]]
    def __new__(cls, model: Model, varying: list[tuple[str, _Shape]]) -> Batch: ...
    @property
    def layout(self) -> list[tuple[str, list[int]]]: ...
    def solve(
        self,
        data: list[_Floats],
        start: _Floats | None,
        covariance: Literal["scaled", "unscaled"] | None,
        keywords: dict[str, Any],
        request: _Request | None,
    ) -> dict[str, Any]: ...

@final
class Pairs:
    def read(self, side: int) -> _Floats: ...

def descend(
    evaluate: Callable[[_Floats], tuple[float, _Floats]],
    proceed: Callable[[float, float, Any], bool],
    start: _Floats,
    bounds: tuple[_Floats, _Floats],
    history: int,
    max_trials: int,
    shows_x: bool,
) -> tuple[_Floats, float, _Floats, Pairs]: ...
def fit_residuals(
    function: Callable[[_Floats], _Floats],
    jacobian: Callable[[_Floats], _Floats] | None,
    proceed: Callable[[list[float], int, int], bool] | None,
    start: _Floats,
    bounds: tuple[_Floats, _Floats],
    tolerance: float,
    keywords: dict[str, Any],
) -> dict[str, Any]: ...
def run_command(arguments: list[str]) -> int: ...
