"""SciPy's types for results and warnings, or plain substitutes where it is not installed.

SciPy takes long to import, so this module is imported only when a function needs it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ._arrays import Floats
from ._core import Pairs

__all__ = ["OptimizeResult", "OptimizeWarning", "inverse_hessian"]

try:
    from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning
    from scipy.sparse.linalg import LinearOperator
except ImportError:
    OptimizeWarning = UserWarning

    class OptimizeResult(dict[str, Any]):  # type: ignore[no-redef]
        """A dictionary whose entries are also attributes."""

        def __getattr__(self, name: str) -> Any:
            try:
                return self[name]
            except KeyError:
                raise AttributeError(name) from None

        def __repr__(self) -> str:
            return "\n".join(f"{name:>8}: {value}" for name, value in self.items())

    def inverse_hessian(pairs: Pairs, size: int) -> Any:
        """None, since there is no `LinearOperator` to make."""
        return None

else:

    class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
        """SciPy's operator, on pairs that are converted when first used. At a million variables they are 160 MB."""

        def __init__(self, pairs: Pairs, size: int) -> None:
            LinearOperator.__init__(self, np.float64, (size, size))
            self._pairs = pairs

        @cached_property
        def sk(self) -> Floats:
            return self._pairs.read(0).reshape(-1, self.shape[0])

        @cached_property
        def yk(self) -> Floats:
            return self._pairs.read(1).reshape(-1, self.shape[0])

        @cached_property
        def rho(self) -> Any:
            return 1 / np.einsum("ij,ij->i", self.sk, self.yk)

        @property
        def n_corrs(self) -> int:
            return len(self.sk)

        def __reduce__(self) -> tuple[Any, ...]:
            return LbfgsInvHessProduct, (self.sk, self.yk)

    def inverse_hessian(pairs: Pairs, size: int) -> Any:
        """The operator that SciPy returns as `hess_inv`."""
        return InverseHessian(pairs, size)
