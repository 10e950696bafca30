"""A fold is one split, seen from the whole design.

A fold refits the unpenalised terms, so it does not matter that the whole design has had them projected out. Its own
operator is P̃·C·A on its training rows, where C holds the roots of their counts and P̃ removes what is left of Q there.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend.host import to_device
from .._design import Design, Projector
from .splits import Split

# The least share of an unpenalised direction that a training set must keep to fit it from the whole design's
# factorisation, whose rounding is divided by that share.
SMALLEST_SHARE = 1e-8
_VANISHING = 1e-11  # the norm of a unit vector's part in some rows, under which that part is rounding


@dataclass(frozen=True)
class Fold:
    """A `Fold` takes vectors from all rows to its training rows and back, and to its test rows."""

    n_rows: int
    train: Tensor
    roots: Tensor  # (train, 1)
    test: Tensor
    projector: Projector
    from_basis: Tensor  # C times the training rows of the whole Q, times this, is the fold's Q
    to_test: Tensor  # takes coordinates in the fold's Q to fitted values at the test rows

    @staticmethod
    def of(design: Design, split: Split) -> "Fold":
        """Return the fold of a split whose training rows determine the unpenalised terms."""
        rows, counts = split.training_rows(design.n_rows)
        train = to_device(rows, design.device)
        test = to_device(split.test, design.device)
        roots = to_device(np.sqrt(counts), design.device)[:, None]
        basis = design.projector.basis
        own, triangle = torch.linalg.qr(basis[train] * roots)
        identity = torch.eye(len(triangle), dtype=basis.dtype, device=basis.device)
        from_basis = torch.linalg.solve_triangular(triangle, identity, upper=True)
        return Fold(design.n_rows, train, roots, test, Projector(own), from_basis, basis[test] @ from_basis)

    def restrict(self, vectors: Tensor) -> Tensor:
        """Return P̃·C @ the training rows of the vectors."""
        return self.projector(vectors[self.train] * self.roots)

    def embed(self, vectors: Tensor) -> Tensor:
        """Return the transpose of `restrict`, for vectors that are already projected."""
        return vectors.new_zeros(self.n_rows, vectors.shape[1]).index_copy_(0, self.train, vectors * self.roots)

    def unexplained(self, vectors: Tensor) -> Tensor:
        """Return the test rows, less the unpenalised terms' fit to the training rows."""
        weights = self.embed(self.projector.basis).to(vectors.dtype)
        return torch.addmm(vectors[self.test], self.to_test.to(vectors.dtype), weights.T @ vectors, alpha=-1)


def kept_shares(design: Design, splits: list[Split]) -> np.ndarray:
    """Return for each split the least share of any unpenalised direction that its training rows hold."""
    basis = design.to_host(design.projector.basis)

    def share(split: Split) -> float:
        rows = basis[split.test if split.train is None else split.train]
        if basis.shape[1] == 1:
            values = np.square(rows).sum(0)
        else:
            values = np.linalg.eigvalsh(rows.T @ rows) if basis.shape[1] else np.full(1, float(split.train is not None))
        return 1 - values[-1] if split.train is None else values[0]

    return np.array([share(split) for split in splits])


def unfitted_covariates(design: Design, split: Split) -> Tensor | None:
    """Return an orthonormal basis, on the weighted test rows, of the covariates that vanish on the training rows."""
    if design.covariates is None:
        return None
    roots = design.to_host(design.weights.sqrt())[:, None]
    span = np.linalg.qr(design.to_host(design.projector.basis) / roots)[0]
    trained = np.linalg.qr(span[split.training_rows(design.n_rows)[0]], mode="r")
    _, singular, directions = np.linalg.svd(trained)
    level = _VANISHING + 10 * design.projector.error
    left, on_test, _ = np.linalg.svd(span[split.test] @ directions[(singular > level).sum() :].T, full_matrices=False)
    return to_device(np.linalg.qr(roots[split.test] * left[:, on_test > level])[0], design.device)
