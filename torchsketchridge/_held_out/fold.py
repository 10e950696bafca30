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
from .splits import Gap, Split


@dataclass(frozen=True)
class Fold:
    """A `Fold` takes vectors from all rows to its training rows and back, and to its test rows."""

    n_rows: int
    train: Tensor
    roots: Tensor  # (train, 1)
    test: Tensor
    projector: Projector
    to_test: Tensor  # takes coordinates in the fold's Q to fitted values at the test rows
    gap: Gap | None

    @staticmethod
    def of(design: Design, split: Split) -> "Fold":
        """Return the fold of a split whose training rows determine the unpenalised terms, apart from its gap."""
        rows, counts = split.training_rows(design.n_rows)
        train = to_device(rows, design.device)
        test = to_device(split.test, design.device)
        roots = to_device(np.sqrt(counts), design.device)[:, None]
        basis = design.projector.basis
        if split.gap is not None:
            lost = split.gap.directions
            basis = basis @ to_device(np.linalg.qr(lost, mode="complete")[0][:, lost.shape[1] :], design.device)
        own, triangle = torch.linalg.qr(basis[train] * roots)
        to_test = torch.linalg.solve_triangular(triangle, basis[test], upper=True, left=False)
        return Fold(design.n_rows, train, roots, test, Projector(own), to_test, split.gap)

    def restrict(self, vectors: Tensor) -> Tensor:
        """Return P̃·C @ the training rows of the vectors."""
        return self.projector(vectors[self.train] * self.roots)

    def embed(self, vectors: Tensor) -> Tensor:
        """Return the transpose of `restrict`, for vectors that are already projected."""
        return vectors.new_zeros(self.n_rows, vectors.shape[1]).index_copy_(0, self.train, vectors * self.roots)

    def unexplained(self, vectors: Tensor) -> Tensor:
        """Return the test rows, less the unpenalised terms' fit to the training rows, and net of the gap."""
        weights = self.embed(self.projector.basis).to(vectors.dtype)
        left = torch.addmm(vectors[self.test], self.to_test.to(vectors.dtype), weights.T @ vectors, alpha=-1)
        return left if self.gap is None else self.gap.net(left)
