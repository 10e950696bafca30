"""Every random draw comes from a stream that is made here. The paper's sketch S is drawn as the columns A·S."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._backend import peak
from ..._backend.host import work_device
from ..._design import Design

_MULTINOMIAL_LIMIT = 1 << 24  # the most categories that torch.multinomial takes


class Randomness:
    """Every stream of a `Randomness` starts from one state, so that no call on a problem changes another's draws.

    The first is the caller's own generator, which therefore advances.
    """

    def __init__(self, generator: torch.Generator | None) -> None:
        self._generator = generator
        self._state: Tensor | None = None

    def stream(self) -> torch.Generator | None:
        """Return a generator for one use. None stands for torch's global one."""
        if self._state is None:
            self._state = (self._generator or torch.default_generator).get_state()
            return self._generator
        return self.restarted()

    def seeds(self, count: int) -> list[int]:
        """Return seeds for generators on the host, from a stream of their own."""
        stream = self.stream()
        return torch.randint(1 << 62, (count,), generator=stream, device=draw_device(stream)).tolist()

    def restarted(self) -> torch.Generator | None:
        """Return a generator at the state that every stream starts from, without starting one."""
        if self._state is None:
            return self._generator
        return torch.Generator(draw_device(self._generator)).set_state(self._state)


def draw_device(generator: torch.Generator | None) -> torch.device:
    """Return the device to draw on. It is the host by default, since CUDA's multinomial is not repeatable."""
    return torch.device("cpu") if generator is None else generator.device


def draw_indices(probabilities: Tensor, size: int, generator: torch.Generator | None) -> Tensor:
    """Return `size` independent draws, made in float64 so that no light tail is lost."""
    if generator is not None and work_device(generator.device) != generator.device:  # it cannot draw in float64
        generator = torch.Generator().manual_seed(Randomness(generator).seeds(1)[0])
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


def random_signs(design: Design, count: int, generator: torch.Generator | None) -> Tensor:
    """Return (n, count) projected probes for Hutchinson's estimate of a trace, each of norm about 1."""
    bits = torch.randint(2, (design.n_rows, count), generator=generator, device=draw_device(generator))
    signs = design.agreed(2 * bits.to(design.device).double() - 1)
    return design.projector(signs) / design.n_rows**0.5


@dataclass(frozen=True)
class Draw:
    """A `Draw` holds distinct columns. One that was drawn `c` times in `r` is multiplied by √(c / (r·π))."""

    index: Tensor
    multipliers: Tensor

    def columns(self, design: Design, dtype: torch.dtype) -> Tensor:
        """Return the sketch A·S, with the columns of all ranks."""
        return design.columns(self.index, dtype).mul_(design.all_columns(self.multipliers, 0).to(dtype))


def draw(design: Design, probabilities: Tensor, size: int, generator: torch.Generator | None) -> Draw:
    """Draw `size` columns with replacement, given the probabilities of this rank's."""
    comm = design.comm
    design.require(peak.sketch(design.n_rows, design.n_columns, size, design.precision))
    own = size
    if comm.size > 1:  # first draw the rank that each column comes from
        owners = draw_indices(comm.concatenate(probabilities.sum().reshape(1), 0), size, generator)
        own = int(comm.broadcast(owners.bincount(minlength=comm.size))[comm.rank])
    index, counts = draw_indices(probabilities, own, generator).unique(return_counts=True)
    index = index.to(design.device)
    counts = counts.to(design.device)
    return Draw(index, (counts / (size * probabilities[index])).sqrt())
