"""The few collectives that the package needs, written to suit both gloo and NCCL."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Result = TypeVar("Result")


class Ranks:
    """A process group. Every method is a collective: all ranks must call it, in the same order."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "group needs torch.distributed: start the script with torchrun, and call "
                "torch.distributed.init_process_group first."
            )
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(f"group must be a process group that this rank belongs to, got {group!r}.")
        # A reference that outlives destroy_process_group keeps gloo's threads running, and they can abort the exit.
        self.group = None if group is dist.group.WORLD else group
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)
        on_gpu = "cpu:" not in dist.get_backend_config(self.group)  # such as "cuda:nccl"
        self.device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")

    def sum(self, local: Tensor) -> Tensor:
        """The sum over ranks. It may overwrite `local`."""
        staged = local.to(self.device).contiguous()
        dist.all_reduce(staged, group=self.group)
        return staged.to(local.device)

    def first(self, value: Tensor) -> Tensor:
        """The first rank's value."""
        staged = value.to(self.device, memory_format=torch.contiguous_format, copy=True)
        dist.broadcast(staged, group=self.group, group_src=0)
        return staged.to(value.device)

    def each(self, local: Any) -> list[Any]:
        """Every rank's small Python value."""
        values = [None] * self.size
        dist.all_gather_object(values, local, group=self.group)
        return values

    def concatenate(self, local: Tensor, dim: int) -> Tensor:
        """Every rank's tensor, joined along a dimension in which their sizes may differ."""
        sizes = self.each(local.shape[dim])
        joined = local.new_zeros(*local.shape[:dim], sum(sizes), *local.shape[dim + 1 :])
        joined.narrow(dim, sum(sizes[: self.rank]), sizes[self.rank]).copy_(local)
        return self.sum(joined)

    def exchange(self, outgoing: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send consecutive pieces of a flat tensor to the ranks, and return the pieces that they sent."""
        incoming = torch.empty(sum(received), dtype=outgoing.dtype, device=self.device)
        dist.all_to_all_single(incoming, outgoing.to(self.device), received, sent, group=self.group)
        return incoming.to(outgoing.device)

    def together(self, work: Callable[[], Result]) -> Result:
        """Do local work. If it raises on any rank, raise on all, so that none is left waiting."""
        failure: Exception | None = None
        try:
            result = work()
        except Exception as error:
            failure = error
        if not self.sum(torch.tensor([float(failure is not None)], device=self.device)).item():
            return result
        reports = self.each(failure and (isinstance(failure, ValueError), f"{type(failure).__name__}: {failure}"))
        if failure is not None:
            raise failure
        rank, (is_bad_input, message) = next((rank, report) for rank, report in enumerate(reports) if report)
        raise (ValueError if is_bad_input else RuntimeError)(f"Rank {rank} failed with {message}")

    def require_same(self, **values: Any) -> None:
        reports = self.each(values)
        for name, value in reports[0].items():
            for rank, report in enumerate(reports):
                if report[name] != value:
                    raise ValueError(
                        f"{name} differs between ranks ({value} on rank 0, {report[name]} on rank {rank}): "
                        "give every rank the same."
                    )
