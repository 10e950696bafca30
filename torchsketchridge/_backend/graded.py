"""This SVD serves a matrix whose columns differ in scale by more than float64's digits.

An ordinary SVD knows every singular value only to ε times the largest. But scaling columns loses nothing, so the small
ones are still determined, and a few rounds of Gram–Schmidt recover them, as one-sided Jacobi would.
"""

import math

import torch
from torch import Tensor

from .factor import svd
from .host import to_host
from .precision import EPSILON

_TRUSTED = 1e-5  # of the largest singular value in a block: those above it have ten digits


def graded_svd(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the singular values of a square matrix, falling, and its right singular vectors as columns."""
    vectors = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    singular = matrix.new_zeros(len(matrix))
    images = torch.empty_like(matrix)
    done = 0
    smallest_column = float(matrix.norm(dim=0).masked_fill_(~matrix.any(0), math.inf).min())
    while done < len(matrix):
        rest = vectors[:, done:]
        for _ in range(3 if done else 0):  # each round gains float64's digits on the parts along the large directions
            rest -= vectors[:, :done] @ (images[:, :done].T @ (matrix @ rest) / singular[:done, None])
        images[:, done:], singular[done:], rotation = svd(matrix @ rest)
        rest.copy_(rest @ rotation.T)
        found = to_host(singular[done:])
        if not found[0] > EPSILON * smallest_column:
            break
        done += int((found >= _TRUSTED * found[0]).sum())
    order = singular.argsort(descending=True)
    return singular[order], vectors[:, order]
