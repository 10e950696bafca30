"""Where all targets share one alpha, fewer targets can stand in for them.

Held-out residuals are linear in Y, so their sum of squares depends only on YYᵀ. Each function here returns a narrower
matrix with the same product, exactly or on average.
"""

import torch
from torch import Tensor

from .._backend.factor import eigh
from .._backend.products import matmul
from .._plan.held_out import SAMPLED_TARGETS

# An estimate takes the leading directions as they are, since a few correlated targets would make mixtures noisy.
_LEADING = SAMPLED_TARGETS // 3
_MIXTURES = SAMPLED_TARGETS - _LEADING
_POWER_STEPS = 3


def factor_of(targets: Tensor) -> Tensor:
    """Return an (n, n) matrix with the same YYᵀ as the (n, k) targets, for k over n."""
    return torch.linalg.qr(targets.T, mode="r").R.T


def sample_of(targets: Tensor, generator: torch.Generator) -> Tensor:
    """Return the targets' leading directions, and random ±1 mixtures of the rest that have its sum of squares."""
    signs = torch.randint(2, (targets.shape[1], 2 * _MIXTURES), generator=generator, device="cpu") * 2 - 1
    span, mixing = signs.to(targets).chunk(2, 1)
    for _ in range(_POWER_STEPS):
        span = torch.linalg.qr(matmul(targets.T, matmul(targets, span))).Q
    images = matmul(targets, span)
    rotation = eigh(images.T @ images)[1][:, -_LEADING:]
    directions, leading = span @ rotation, images @ rotation
    mixtures = matmul(targets, mixing - directions @ (directions.T @ mixing))
    rest = (torch.linalg.vector_norm(targets) ** 2 - leading.square().sum()).clamp_min(0)
    # The cap keeps what rounding leaves of targets of low rank from being blown up.
    scale = (rest / mixtures.square().sum()).sqrt().nan_to_num(0).clamp_max(1)
    return torch.cat([leading, mixtures * scale], 1)
