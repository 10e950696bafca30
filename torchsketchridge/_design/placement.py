"""A design's columns lie on one device, or are spread over the ranks of a `ColumnShard`.

Code above the design is written as if for one process, and keeps to one rule. A tensor with an entry for each column
holds only this process's columns, so it goes through these methods before it is summed, joined or branched on. With one
process none of them does anything more than its name says.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from .._backend.collectives import Comm
from .._backend.host import Array
from .._backend.memory import Need


class Placement:
    """These operations depend on where the columns lie. Every process must call them, in the same order."""

    @property
    def comm(self) -> Comm:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    def to_host(self, value: Tensor) -> Array:
        """Return a value to branch on. Processes may round differently, so all get the first one's."""
        return self.comm.to_host(value)

    def agreed(self, value: Tensor) -> Tensor:
        """Return the first process's value, for a result that is not unique, such as an eigenvector's sign."""
        return self.comm.broadcast(value)

    def sum_over_columns(self, partial_sum: Tensor) -> Tensor:
        """Complete a sum that has run over this process's columns. The argument may be overwritten."""
        return self.comm.all_reduce(partial_sum)

    def all_columns(self, part: Tensor, dim: int) -> Tensor:
        """Join the parts of a tensor whose dimension `dim` runs over columns."""
        return self.comm.concatenate(part, dim)

    def everywhere(self, condition: bool) -> bool:
        """Return whether a condition on this process's columns holds for all of them."""
        return self.comm.all(condition)

    def gathered(self, value: Any) -> list[Any]:
        """Return each process's small Python value."""
        return self.comm.all_gather(value)

    def local_work(self) -> AbstractContextManager[None]:
        """Return the context for a loop over this process's columns, which may raise here and not elsewhere."""
        return self.comm.failing_together()

    def require(self, need: Need) -> None:
        """Refuse work that needs more memory than is free."""
        need.require(self.device, self.comm)
