"""The residual maker is R = I - H, where H is the hat matrix of the whole fit, unpenalised terms included.

A refit without the set of rows G leaves them the residuals (R_GG)⁻¹(RY)_G. That ratio ignores a factor of R, so each
class here gives R times whichever factor keeps its digits. For wide X, R = alpha·(AAᵀ + alpha·I)⁻¹ on the projected
space, which subtracts nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.host import Array, to_device
from .._backend.memory import free_bytes
from .._backend.precision import DOUBLE
from .._backend.products import gram, matmul, numpy_forms_grams
from .._backend.threads import torch_on_one_thread
from .._design import Design
from .gram import Tridiagonal
from .spectrum import Spectrum

PIECE_ELEMENTS = 1 << 21  # of the rows that are gathered at once
_LARGE_SET = 128  # rows, from which a symmetric product for each set beats a batched one


@dataclass(frozen=True)
class AtAlphas:
    """This is R at a few penalties."""

    # For sets of rows, each a (sets, size) index: their (alphas, sets, size, size) blocks of R, in float64.
    blocks: list[Tensor]
    # From some columns of `ResidualMaker.rotate`'s result, and of the targets: RY, as (rows, alphas, targets).
    apply: Callable[[Tensor, Tensor], Tensor]


class ResidualMaker(ABC):
    """A `ResidualMaker` gives RY and the diagonal blocks of R at any alphas, from one factorisation."""

    subtracts = False  # whether R is a difference, which loses its digits as a leverage nears 1
    most_alphas = 1 << 30  # that `at` takes

    @abstractmethod
    def rotate(self, targets: Tensor, correlations: Callable[[torch.dtype], Tensor]) -> Tensor:
        """Do the work on the targets that all penalties share. For tall X that starts from their product with Aᵀ."""

    @abstractmethod
    def at(self, alphas: Array, sets: list[Tensor]) -> AtAlphas:
        """Return R at these penalties, with its blocks for each (sets, size) index of rows."""

    def on_rows(self, index: Tensor) -> "ResidualMaker":
        """Return a maker for these rows alone, which numbers them from zero. Only one that `subtracts` has this."""
        raise NotImplementedError

    def pooled_squares(self, alphas: Array, rotated: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Return Σᵢ weights[alpha, i]·‖(RY)ᵢ‖² at each rising alpha. Only a maker that `subtracts` has this."""
        raise NotImplementedError

    def mean_diagonal(self, alphas: Array, diagonal: Tensor) -> Tensor:
        """Return the (alphas, 1, 1, 1) mean of R's whole diagonal, given the blocks of this maker's single rows."""
        return diagonal.mean(1, keepdim=True)


def residual_maker(design: Design, reduction: Spectrum | Tridiagonal) -> ResidualMaker:
    """Return the residual maker that suits this reduction of the design's Gram matrix."""
    if isinstance(reduction, Tridiagonal):
        return _ByTridiagonal(design, reduction)
    return ByLeftVectors(reduction) if design.is_dual else _ByRightVectors(design, reduction)


def _filtered_grams(rows: Tensor, filters: Tensor) -> Tensor:
    """Return rows·diag(filter)·rowsᵀ, for rows of shape (sets, size, r) and each of the (r, alphas) filters."""
    if rows.shape[1] == 1:
        return matmul(rows[:, 0].square(), filters).T[:, :, None, None].double()
    if rows.shape[1] >= _LARGE_SET:
        return torch.stack([torch.stack([gram(own * roots) for own in rows]) for roots in filters.T.sqrt()]).double()
    return torch.stack([(rows * weights) @ rows.mT for weights in filters.T]).double()


def _in_pieces(index: Tensor, width: int) -> tuple[Tensor, ...]:
    """Split a (sets, size) index so that each piece gathers few enough rows of this width."""
    return index.split(max(1, PIECE_ELEMENTS // (index.shape[1] * width)))


def unpenalised_blocks(design: Design, index: Tensor) -> Tensor:
    """Return the blocks of QQᵀ."""
    rows = design.projector.basis[index]
    return rows @ rows.mT


class ByLeftVectors(ResidualMaker):
    """This finds R ∝ U·diag(1 / (λ + alpha))·Uᵀ from the eigenpairs of AAᵀ."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum

    def with_design(self, design: Design) -> "ByLeftVectors":
        """Return the residual maker of a design with other column scales, within the same span of rows."""
        basis = self.spectrum.vectors.double()
        values, rotation = map(design.agreed, eigh(matmul(basis.T, design.gram_times(basis, DOUBLE))))
        return ByLeftVectors(Spectrum(values.clamp_min(0), matmul(basis, rotation)))

    def rotate(self, targets: Tensor, correlations: Callable[[torch.dtype], Tensor]) -> Tensor:
        return self.spectrum.rotate(targets)

    def at(self, alphas: Array, sets: list[Tensor]) -> AtAlphas:
        vectors = self.spectrum.vectors
        shifted = self.spectrum.values[:, None] + to_device(alphas, vectors.device)
        filters = (shifted[0] / shifted).to(vectors.dtype)

        def blocks(index: Tensor) -> Tensor:
            parts = [_filtered_grams(vectors[piece], filters) for piece in _in_pieces(index, len(filters))]
            return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

        def apply(rotated: Tensor, _: Tensor) -> Tensor:
            filtered = filters[:, :, None] * rotated[:, None]
            return matmul(vectors, filtered.flatten(1)).unflatten(1, filtered.shape[1:])

        return AtAlphas([blocks(index) for index in sets], apply)


class _ByTridiagonal(ResidualMaker):
    """This finds R ∝ (AAᵀ + alpha·I)⁻¹ from the tridiagonal form, less its shifted null space."""

    def __init__(self, design: Design, tridiagonal: Tridiagonal) -> None:
        self._design = design
        self._reduction = tridiagonal.reduction
        self._null_space_shift = tridiagonal.null_space_shift
        # An alpha holds about six blocks of rows in float64. A CPU gains nothing from taking several.
        room = 0 if design.device.type == "cpu" else free_bytes(design.device) / 4
        self.most_alphas = int(max(1, min(64, room / (48 * self._reduction.block * design.n_rows))))

    def rotate(self, targets: Tensor, correlations: Callable[[torch.dtype], Tensor]) -> Tensor:
        return self._reduction.rotate(targets)

    def at(self, alphas: Array, sets: list[Tensor]) -> AtAlphas:
        reduction = self._reduction
        shifts = to_device(alphas, self._design.device)[:, None, None]
        factor = reduction.shifted(shifts if len(alphas) > 1 else float(alphas[0]))
        blocks = [
            -unpenalised_blocks(self._design, index) / (self._null_space_shift + shifts[..., None]) for index in sets
        ]
        for root in reduction.inverse_root(factor) if sets else ():
            for total, index in zip(blocks, sets, strict=True):
                if index.shape[1] == 1:
                    total += root.square().sum(-2)[..., index, None]
                else:
                    rows = root.mT[..., index, :]
                    total += rows @ rows.mT

        def apply(rotated: Tensor, _: Tensor) -> Tensor:
            solved = factor.solve(rotated).view(len(alphas), *rotated.shape).transpose(0, 1)
            return reduction.rotate_back(solved.flatten(1)).unflatten(1, solved.shape[1:])

        return AtAlphas(blocks, apply)


class _ByRightVectors(ResidualMaker):
    """This finds R = I - QQᵀ - AV·diag(1 / (λ + alpha))·VᵀAᵀ from the eigenpairs of AᵀA.

    AV is as large as X, so `on_rows` forms a piece of it at a time, which then serves every alpha.
    """

    subtracts = True

    def __init__(self, design: Design, spectrum: Spectrum, index: Tensor | None = None) -> None:
        self._design = design
        self._spectrum = spectrum
        if index is not None:
            self._rows = matmul(design.rows_at(index, spectrum.vectors.dtype), spectrum.vectors)
            self._basis = design.projector.basis[index]

    def on_rows(self, index: Tensor) -> "_ByRightVectors":
        return _ByRightVectors(self._design, self._spectrum, index)

    def rotate(self, targets: Tensor, correlations: Callable[[torch.dtype], Tensor]) -> Tensor:
        return self._spectrum.rotate(correlations(self._spectrum.vectors.dtype))

    def mean_diagonal(self, alphas: Array, diagonal: Tensor) -> Tensor:
        values = self._spectrum.values[:, None]
        penalties = to_device(alphas, values.device)
        trace = self._design.centred_dim - len(values) + (penalties / (values + penalties)).sum(0)
        return trace[:, None, None, None] / self._design.n_rows

    def _filters(self, alphas: Array) -> Tensor:
        values = self._spectrum.values[:, None]
        return torch.where(values > 0, 1 / (values + to_device(alphas, values.device)), 0)

    def pooled_squares(self, alphas: Array, rotated: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Expand the square about the first alpha, so that the others need products of order p alone.

        With B for the rows, C for `rotated` and d for the fall in the filters, RY is its first value plus B·diag(d)·C.
        """
        rows = self._rows
        filters = self._filters(alphas)
        falls = filters[:, :1] - filters
        first = targets - matmul(rows, filters[:, :1].to(rows.dtype) * rotated)
        cross = matmul(matmul(first, rotated.T).mul_(rows), falls.to(rows.dtype))
        totals = (weights.T * (first.square_().sum(1, keepdim=True) + 2 * cross)).sum(0)
        products = gram(rotated)
        with torch_on_one_thread(numpy_forms_grams(rows.device)):
            for total, own, fall in zip(totals[1:], weights[1:].sqrt().to(rows.dtype), falls.T[1:], strict=True):
                total += (gram((rows * own[:, None]).T).mul_(products).mul_(fall.to(rows.dtype)).sum(1) * fall).sum()
        return totals

    def at(self, alphas: Array, sets: list[Tensor]) -> AtAlphas:
        rows = self._rows
        filters = self._filters(alphas).to(rows.dtype)

        def blocks(index: Tensor) -> Tensor:
            basis = self._basis.view(*index.shape, -1)
            identity = torch.eye(index.shape[1], dtype=torch.float64, device=index.device)
            return (identity - basis @ basis.mT) - _filtered_grams(rows.view(*index.shape, -1), filters)

        def apply(rotated: Tensor, targets: Tensor) -> Tensor:
            filtered = filters[:, :, None] * rotated[:, None]
            fitted = matmul(rows, filtered.flatten(1)).unflatten(1, filtered.shape[1:])
            return torch.sub(targets[:, None], fitted, out=fitted)

        return AtAlphas([blocks(index) for index in sets], apply)
