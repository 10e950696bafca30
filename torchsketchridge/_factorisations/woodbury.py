"""A sketched Gram matrix is inverted on its smaller side."""

from torch import Tensor

from .._backend.cholesky import CholeskyFactor, cholesky_factor
from .._backend.host import Array
from .._backend.precision import Precision
from .._backend.products import gram, matmul
from .base import solve_by_alpha


class SketchInverse:
    """This applies (SSᵀ + shift·I)⁻¹. If S is thin, the Woodbury identity leaves only SᵀS to factorise."""

    def __init__(self, columns: Tensor, precision: Precision | None = None) -> None:
        self.columns = columns
        self.is_thin = columns.shape[1] < len(columns)
        self.gram = gram(columns.T if self.is_thin else columns, precision)
        self._is_rough = precision is not None and precision.is_rough
        self._factor: tuple[float, CholeskyFactor] | None = None

    def __call__(self, right: Tensor, shift: float) -> Tensor:
        """Return (SSᵀ + shift·I)⁻¹ @ right, which is NaN if `shift` is lost in the rounding of SSᵀ."""
        if self._factor is None or self._factor[0] != shift:
            self._factor = shift, cholesky_factor(self.gram, shift, self._is_rough)
        factor = self._factor[1]
        if not self.is_thin:
            return factor.solve(right)
        inner = factor.solve(matmul(self.columns.T, right.to(self.columns.dtype)))
        return (right - matmul(self.columns, inner)) / shift

    def solve(self, right: Tensor, alpha: Array) -> Tensor:
        """Do the same with a shift for each column."""
        return solve_by_alpha(self, right, alpha)
