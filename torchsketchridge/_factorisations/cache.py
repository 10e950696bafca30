"""A design's factorisations have one owner."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.cholesky import CholeskyFactor, cholesky_factor
from .._backend.factor import most_factors, prefers_spectrum
from .._backend.host import Array
from .._backend.memory import ALWAYS_FITS, fits
from .._backend.peak import GRAM_COPIES, QR_COPIES, SPECTRUM_COPIES
from .._backend.precision import DOUBLE, SINGLE, Precision
from .._design import Design
from .base import Factorisation
from .gram import Cholesky, Gram, Tridiagonal, shift_null_space
from .qr import QRFactorisation, factorise_by_qr
from .shelf import Shelf
from .singular import SingularVectors, singular_vectors
from .spectrum import Spectrum, decompose

_BEST_FLOAT32_ACCURACY = 1e-5  # a hundred epsilons, which only a perfectly conditioned matrix would meet
_SHELVED_GRAMS = 5  # the memory of the folds' own factorisations, which is enough for five or six folds of a wide X
SMALLEST_FOR_TRIDIAGONAL = 1000  # rows: a smaller eigendecomposition is quick, and serves more


@dataclass
class _Level:
    """A `_Level` is one accuracy, with all that has been derived at it.

    Each field is right whatever the others hold.
    """

    gram: Gram | None = None
    qr: QRFactorisation | None = None
    lower: dict[float, CholeskyFactor] = field(default_factory=dict)
    reduced: Spectrum | Tridiagonal | None = None
    smallest: dict[float, float] = field(default_factory=dict)
    shelves: dict[str, Shelf] = field(default_factory=dict)


class Factorisations:
    """This makes each of a design's factorisations when it is first asked for.

    It holds one level of accuracy at a time, the highest yet asked for: a Gram matrix that is rough, in float32 or
    in float64, or else QR. That level then serves all requests, and the one before it is freed first. A level is
    replaced in one step and no tensor in it is written to, so an interrupt at any point leaves what is held right.
    """

    def __init__(self, design: Design, form: Callable[[Precision], Tensor] | None = None) -> None:
        self.design = design
        self._form = form or design.gram
        self._held = _Level()

    @property
    def _gram(self) -> Gram | None:
        return self._held.gram

    @property
    def _qr(self) -> QRFactorisation | None:
        return self._held.qr

    @property
    def dtype(self) -> torch.dtype | None:
        """Return the precision of what is held."""
        if self._gram is not None:
            return self._gram.dtype
        return torch.float64 if self.has_qr else None

    @property
    def is_rough(self) -> bool:
        """Return whether what is held was formed in a rough precision."""
        return self._gram is not None and self._gram.precision.is_rough

    @property
    def has_qr(self) -> bool:
        return self._qr is not None

    @property
    def reduction(self) -> Spectrum | Tridiagonal | None:
        """Return the spectrum or the tridiagonal form, if one is held. Either serves every alpha."""
        return self._qr.spectrum if self._qr else self._held.reduced

    @property
    def noise(self) -> float:
        """Return how far rounding typically moves an eigenvalue of what is held."""
        return self._gram.noise if self._gram else self._qr.cutoff**2 if self._qr else 0.0

    def release(self) -> None:
        """Free all that is held. It is made again if it is asked for."""
        self._held = _Level()

    def _require(self, dtype: torch.dtype, copies: float) -> None:
        self.design.require(peak.gram(self.design.gram_order, dtype, copies))

    def gram(self, precision: Precision) -> Gram:
        """Return the Gram matrix in this precision or better."""
        if self._gram is None or not self._gram.precision.serves(precision):
            self._held = _Level()
            self._require(precision.accumulator, GRAM_COPIES)
            self._held = _Level(gram=shift_null_space(self._form(precision), self.design, precision))
        assert self._gram is not None
        return self._gram

    def qr(self) -> QRFactorisation:
        """Return the QR factorisation, which replaces any Gram matrix."""
        if self._qr is None:
            self._held = _Level()
            self._require(torch.float64, QR_COPIES)
            self._held = _Level(qr=factorise_by_qr(self.design))
        assert self._qr is not None
        return self._qr

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition of the Gram matrix that is held, or the spectrum that QR gave."""
        if not isinstance(self.reduction, Spectrum):
            assert self._gram is not None
            self._held.lower, self._held.reduced = {}, None
            self._require(self._gram.dtype, SPECTRUM_COPIES)  # a device that needs more hands the work to the host
            self._held.reduced = decompose(self._gram, self.design)
        assert isinstance(self.reduction, Spectrum)
        return self.reduction

    def tridiagonal(self) -> Tridiagonal:
        """Return the block tridiagonal form of the Gram matrix that is held."""
        if not isinstance(self._held.reduced, Tridiagonal):
            assert self._gram is not None
            self._held.lower = {}
            self._require(self._gram.dtype, GRAM_COPIES)
            self._held.reduced = Tridiagonal(self._gram)
        return self._held.reduced

    def shelf(self, kind: Literal["blocks", "folds"], splits: Hashable) -> Shelf:
        """Return the work of this kind that is kept for these splits. That for any other splits is dropped."""
        shelves = self._held.shelves
        if kind not in shelves or shelves[kind].splits != splits:
            room = _SHELVED_GRAMS * self.design.gram_order**2 * (self.dtype or torch.float64).itemsize
            shelves[kind] = Shelf(splits, max(ALWAYS_FITS, room), self.design.device)
        return shelves[kind]

    def for_solves(self, alpha: Array) -> Factorisation:
        """Return the cheapest factorisation of the level that is held, for solves at these penalties."""
        if self.reduction is not None:
            return self.reduction
        assert self._gram is not None
        if prefers_spectrum(len(set(alpha.tolist())), len(self._gram.matrix), not self._gram.matrix.is_cpu):
            return self.spectrum()
        return Cholesky(self._gram, self._lower_factor)

    def _lower_factor(self, alpha: float) -> CholeskyFactor:
        """Return the Cholesky factor of G + alpha·I. A few are kept, if memory allows."""
        assert self._gram is not None
        matrix = self._gram.matrix
        if alpha not in self._held.lower:
            if len(self._held.lower) == most_factors(not matrix.is_cpu) or not fits(2 * matrix.nbytes, matrix.device):
                self._held.lower = {}
            self._held.lower[alpha] = cholesky_factor(matrix, alpha, self.is_rough)
        return self._held.lower[alpha]

    def _smallest_eigenvalue(self, alpha: float) -> float:
        """Return a lower bound on the spectrum of the matrix that is held.

        The slack of a search grows with its alpha plus what it finds, so an earlier search often serves.
        """
        for earlier, found in self._held.smallest.items():
            if found > 0 and earlier <= max(alpha, found):
                return found
        if alpha not in self._held.smallest:
            smallest = self.for_solves(np.array([alpha])).smallest_eigenvalue(alpha)
            self._held.smallest[alpha] = float(self.design.to_host(smallest))
        return self._held.smallest[alpha]

    def min_eigenvalue_bound(self, alpha: float) -> float:
        """Return a lower bound on the spectrum of the exact Gram matrix, found with the factor at `alpha`."""
        if self._qr is not None:
            return max(0.0, float(self._qr.singular[:1].sum()) - self._qr.error) ** 2
        assert self._gram is not None
        mean_eigenvalue = self.design.trace / max(1, len(self._gram.matrix) - self._gram.nullity)
        if not self._gram.exact_bound(mean_eigenvalue):  # rounding would hide whatever a search found
            return 0.0
        return self._gram.exact_bound(self._smallest_eigenvalue(alpha))

    def is_definite(self, alpha: float) -> bool:
        """Return whether the Gram matrix that is held, plus alpha·I, is positive definite."""
        if isinstance(self.reduction, Spectrum):
            return float(self.design.to_host(self.reduction.values[:1].sum())) + alpha > 0
        return bool(self.design.to_host(self._lower_factor(alpha).exists))

    def resolves(self, alpha: float, accuracy: float) -> bool:
        """Return whether rounding moves no eigenvalue of G + alpha·I by more than the fraction `accuracy`.

        QR is the last resort, so it always passes.
        """
        gram = self._gram
        if gram is None or not gram.is_finite:
            return self.has_qr
        return gram.resolves(alpha, accuracy) or gram.resolves(alpha + self._smallest_eigenvalue(alpha), accuracy)

    def accurate_gram(self, alpha: float, accuracy: float, first: Precision, reduces: bool = False) -> Gram | None:
        """Return the cheapest Gram matrix from `first` up that `resolves` alpha, or None if not even float64's does.

        `reduces` says that its spectrum or its tridiagonal form will be wanted next.
        """
        if self.has_qr:
            return None
        if self.dtype is None or self.is_rough:
            if accuracy < _BEST_FLOAT32_ACCURACY:
                first = DOUBLE
            if reduces:  # so that the reduction is not refused after the wait for the matrix
                self._require(first.accumulator, SPECTRUM_COPIES)
        precision = first
        while True:
            gram = self.gram(precision)
            is_small = len(gram.matrix) < SMALLEST_FOR_TRIDIAGONAL
            if reduces and is_small and gram.is_finite and not gram.resolves(alpha, accuracy):
                self.spectrum()  # which saves a search for the smallest eigenvalue
            if self.resolves(alpha, accuracy):
                return gram
            if gram.precision == DOUBLE:
                return None
            may_be_single = self.is_rough and gram.is_finite
            smallest = alpha + self._smallest_eigenvalue(alpha) if may_be_single else 0.0
            precision = SINGLE if may_be_single and gram.would_resolve_in_single(smallest, accuracy) else DOUBLE
            del gram  # so that it is freed before the next is formed

    def accurate_to(self, alpha: float, accuracy: float, first: Precision) -> None:
        """Hold the cheapest level that `resolves` alpha, from a Gram matrix in `first` up to QR."""
        if self.accurate_gram(alpha, accuracy, first, reduces=True) is None and self.design.has_columns:
            self.qr()

    def accurate_svd(self, alpha: float) -> SingularVectors:
        """Return a float64 decomposition of A that is good to about six digits at the penalty `alpha`."""
        self.accurate_to(alpha, 1e-6, DOUBLE)
        return singular_vectors(self.design, self.spectrum())
