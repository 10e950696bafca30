"""Dependent targets, such as the last of some centred one-hot columns, are dropped so that they cost no products."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array

ToHost = Callable[[Tensor], Array]  # a design's, so that all ranks keep the same number


def independent_combinations(
    products: Array, lengths: Array | float, least: float, to_host: ToHost
) -> tuple[Array, Array]:
    """Return the squared norms of some orthogonal combinations of k vectors, rising, and their (k, r) coefficients.

    `products` are the vectors' (k, k) inner products. Each vector is first scaled to its entry of `lengths`. The
    combinations whose squared norm is then under `least` are dropped, apart from the longest.
    """
    norms = np.sqrt(products.diagonal())
    scales = np.where(norms > 0, lengths / norms, 0)
    # This is torch's routine, since NumPy's would wake a second pool of threads.
    pairs = torch.linalg.eigh(torch.from_numpy(products * scales * scales[:, None]))
    report = to_host(torch.cat([pairs.eigenvalues[None], pairs.eigenvectors]))
    values, vectors = report[0], report[1:]
    is_kept = (values >= min(values[-1], least)) & (values > 0)
    return values[is_kept], scales[:, None] * vectors[:, is_kept]
