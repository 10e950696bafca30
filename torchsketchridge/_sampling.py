"""Drawing columns: the sketch S of the paper, as the columns A·S."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._features import Features
from ._memory import require

_MULTINOMIAL_LIMIT = 1 << 24  # the most categories that torch.multinomial takes


def draw_device(generator: torch.Generator | None) -> torch.device:
    """The host's global generator is the default even for an X on CUDA, whose multinomial is not repeatable."""
    return torch.device("cpu") if generator is None else generator.device


def draw_indices(probabilities: Tensor, size: int, generator: torch.Generator | None) -> Tensor:
    """`size` independent draws, in float64 so that a light tail is not lost, on the generator's device."""
    weights = probabilities.to(draw_device(generator), torch.float64)
    if size == 0:
        return torch.empty(0, dtype=torch.long, device=weights.device)
    if len(weights) <= _MULTINOMIAL_LIMIT:
        return torch.multinomial(weights, size, replacement=True, generator=generator)
    groups = weights.split(_MULTINOMIAL_LIMIT)
    counts = draw_indices(torch.stack([group.sum() for group in groups]), size, generator).bincount()
    return torch.cat(
        [
            draw_indices(group, count, generator) + number * _MULTINOMIAL_LIMIT
            for number, (group, count) in enumerate(zip(groups, counts.tolist(), strict=False))
        ]
    )


def random_signs(features: Features, count: int, generator: torch.Generator | None) -> Tensor:
    """Centred probes for estimating a trace, each of norm about 1."""
    bits = torch.randint(2, (features.n, count), generator=generator, device=draw_device(generator))
    return features.project(features.agree(2 * bits.to(features.device, torch.float64) - 1)) / features.n**0.5


@dataclass(frozen=True)
class Draw:
    """Distinct columns. One that was drawn `c` times in `r` is multiplied by √(c / (r·π))."""

    index: Tensor
    multipliers: Tensor

    def columns(self, features: Features, dtype: torch.dtype) -> Tensor:
        return features.join_columns(features.gather(self.index, dtype).mul_(self.multipliers.to(dtype)))


def draw(features: Features, probabilities: Tensor, size: int, generator: torch.Generator | None) -> Draw:
    distinct = min(size, features.p)
    needed = 8 * (features.rows * distinct + 3 * min(features.rows, distinct) ** 2 + 3 * size)
    features.together(lambda: require(needed, features.device, f"a sketch of size {size:,}", "Use a smaller size."))
    mine = features.my_draws(size, probabilities.sum(), generator)
    index, counts = draw_indices(probabilities, mine, generator).unique(return_counts=True)
    index, counts = index.to(features.device), counts.to(features.device)
    return Draw(index, (counts / (size * probabilities[index])).sqrt())
