"""A calibration is the map from scores to logits, in a form that never needs a square matrix of many classes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.products import matmul
from .discriminant import Discriminant


@dataclass(frozen=True)
class Calibration:
    """The logits of the classes that have rows are `mix(scale·s + discriminant_scales·(s·P)) + offsets`.

    Here s is their scores, and `mix` multiplies by a matrix, or each class by a number. Every other class has a
    constant logit, under the highest of these. Without a bias, the offsets are multiplied by the sum of s.
    """

    classes: int
    seen: Tensor  # the indices of the classes that have rows
    scale: float
    offsets: Tensor  # (seen,)
    temperature: float  # the spread of the held-out scores, over that of their logits
    has_bias: bool
    unseen_logit: float
    discriminant: Discriminant | None = None
    discriminant_scales: Tensor | None = None  # (seen,)
    mixing: Tensor | None = None  # (seen, seen), or (seen,)

    def linear_part(self, scores: Tensor) -> Tensor:
        """Return the map of (m, k) scores without its offsets. Given coefficients, it returns those of the logits."""
        is_whole = len(self.seen) == self.classes
        own = scores if is_whole else scores[:, self.seen]
        if self.discriminant is None or self.discriminant_scales is None:
            logits = own * self.scale
        else:
            logits = self.discriminant.times(own).mul_(self.discriminant_scales.to(own.dtype))
            logits.add_(own, alpha=self.scale)
        if self.mixing is not None:
            mixing = self.mixing.to(own.dtype)
            logits = logits.mul_(mixing) if mixing.ndim == 1 else matmul(logits, mixing)
        if not self.has_bias:
            logits.addr_(own.sum(1), self.offsets.to(own.dtype))
        return logits if is_whole else self._widened(logits, 0.0)

    def __call__(self, scores: Tensor) -> Tensor:
        """Return the logits of (m, k) scores. Given the intercept as one row, it returns that of the logits."""
        offsets = self.offsets[None] * self.has_bias
        if len(self.seen) < self.classes:
            offsets = self._widened(offsets, self.unseen_logit)
        return self.linear_part(scores).add_(offsets.to(scores.dtype))

    def _widened(self, logits: Tensor, rest: float) -> Tensor:
        """Add the columns of the unseen classes. The others get a mean of zero, so that one of them always wins."""
        if len(self.seen) > 1:
            logits = logits - logits.mean(1, keepdim=True)
        whole = torch.full((len(logits), self.classes), rest, dtype=logits.dtype, device=logits.device)
        return whole.index_copy_(1, self.seen, logits)
