"""The spectrum of either Gram matrix gives the singular value decomposition A = UΣVᵀ.

The eigenvectors of AAᵀ are U, and those of AᵀA are V. The other side follows from a product with A, so callers need not
know which they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._backend.products import matmul, squared_column_norms
from .._design import Columns, Design
from .._design.new_rows import NewRows
from .spectrum import Spectrum

_CLEAR_OF_NOISE = 10  # times the typical rounding of an eigenvalue, under which its root cannot be divided by


class SingularVectors(ABC):
    """This gives products with U, for the r singular values whose squares are `values`, in rising order."""

    def __init__(self, design: Design, spectrum: Spectrum) -> None:
        self.design = design
        self.spectrum = spectrum
        self.values = spectrum.values

    @abstractmethod
    def left(self) -> Tensor:
        """Return the (n, r) matrix U."""

    @abstractmethod
    def left_rows(self, index: Tensor) -> Tensor:
        """Return the rows of U at an index."""

    @abstractmethod
    def rotated_targets(self, targets: Tensor) -> Tensor:
        """Return the (r, k) product Uᵀ @ targets."""

    @abstractmethod
    def rotated_coef(self, coef: Tensor) -> Tensor:
        """Return the (r, m) product UᵀA @ coef."""

    @abstractmethod
    def rotated_columns(self, dtype: torch.dtype = torch.float64) -> Iterator[tuple[Columns, Tensor]]:
        """Yield AᵀU in blocks of rows, each with its columns of A. Zero columns may be left out."""

    @abstractmethod
    def rotated_rows(self, rows: NewRows) -> Tensor:
        """Return the (m, r) products of new rows with AᵀU."""

    @abstractmethod
    def split(self, targets: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Return Uᵀ @ targets, and the squared norm of each target outside U.

        An eigenvalue within a few times `noise` of zero may count as outside.
        """

    def quadratic_forms(self, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return Σⱼ weights[j] · (uⱼᵀaᵢ)² for each column aᵢ of A, and each column of the (r, k) weights."""
        forms = weights.new_zeros(self.design.n_local_columns, weights.shape[1])
        with self.design.local_work():
            for columns, rotated in self.rotated_columns(dtype):
                forms[columns] = matmul(rotated.square_().double(), weights)
        return forms


def singular_vectors(design: Design, spectrum: Spectrum) -> SingularVectors:
    """Return the decomposition that a spectrum of this design's Gram matrix gives."""
    return (_FromRowGram if design.is_dual else _FromColumnGram)(design, spectrum)


class _FromRowGram(SingularVectors):
    """The eigenvectors of AAᵀ are U."""

    def left(self) -> Tensor:
        return self.spectrum.vectors

    def left_rows(self, index: Tensor) -> Tensor:
        return self.spectrum.vectors[index]

    def rotated_targets(self, targets: Tensor) -> Tensor:
        return self.spectrum.rotate(targets).double()

    def rotated_coef(self, coef: Tensor) -> Tensor:
        return self.rotated_targets(self.design.times(coef))

    def rotated_columns(self, dtype: torch.dtype = torch.float64) -> Iterator[tuple[Columns, Tensor]]:
        vectors = self.spectrum.vectors.to(dtype)
        for columns, block in self.design.column_blocks(dtype):
            yield columns, matmul(block.T, vectors)

    def rotated_rows(self, rows: NewRows) -> Tensor:
        return rows.cross_gram(torch.float64) @ self.spectrum.vectors.double()

    def split(self, targets: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        return self.rotated_targets(targets), torch.zeros_like(targets[0])


class _FromColumnGram(SingularVectors):
    """The eigenvectors of AᵀA are V, so U = AVΣ⁻¹ and AᵀU = VΣ."""

    def left(self) -> Tensor:
        return self.design.times(self._to_left)

    @cached_property
    def _to_left(self) -> Tensor:
        vectors = self.spectrum.vectors
        return vectors * torch.where(self.values > 0, self.values.rsqrt(), 0).to(vectors.dtype)

    def left_rows(self, index: Tensor) -> Tensor:
        return matmul(self.design.rows_at(index, self._to_left.dtype), self._to_left)

    def rotated_targets(self, targets: Tensor) -> Tensor:
        return matmul(self._to_left.T, self.design.correlations(targets.to(self._to_left.dtype))).double()

    def rotated_coef(self, coef: Tensor) -> Tensor:
        return self.spectrum.rotate(coef) * self.values.sqrt()[:, None]

    def rotated_columns(self, dtype: torch.dtype = torch.float64) -> Iterator[tuple[Columns, Tensor]]:
        yield slice(None), (self.spectrum.vectors * self.values.sqrt()).to(dtype)

    def rotated_rows(self, rows: NewRows) -> Tensor:
        return rows.columns(slice(None), torch.float64) @ self.spectrum.vectors.double() * self.values.sqrt()

    def split(self, targets: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        inverses = torch.where(self.values > _CLEAR_OF_NOISE * noise, self.values.rsqrt(), 0)[:, None]
        rotated = self.spectrum.rotate(self.design.transposed_times(targets, torch.float64)) * inverses
        fitted = self.design.times(matmul(self.spectrum.vectors, rotated * inverses))
        return rotated, squared_column_norms(targets - fitted)
