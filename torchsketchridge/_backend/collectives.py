"""The package needs only a few collectives, which are written here to suit both gloo and NCCL."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .host import CPU, Array, to_host


class Comm:
    """A `Comm` joins the processes that share a problem. This base is one process, which has nothing to send.

    Every method is a collective: all ranks must call it, in the same order.
    """

    rank, size = 0, 1

    def all_reduce(self, local: Tensor) -> Tensor:
        """Return the sum over ranks. It may overwrite `local`."""
        return local

    def broadcast(self, value: Tensor) -> Tensor:
        """Return the first rank's value."""
        return value

    def all_gather(self, local: Any) -> list[Any]:
        """Return every rank's small Python value."""
        return [local]

    def concatenate(self, local: Tensor, dim: int) -> Tensor:
        """Return every rank's tensor, joined along a dimension in which their sizes may differ."""
        return local

    def failing_together(self) -> contextlib.AbstractContextManager[None]:
        """Return a context for local work. If that raises on any rank, all raise, so that none is left waiting."""
        return contextlib.nullcontext()

    def to_host(self, value: Tensor) -> Array:
        """Return the first rank's value, to branch on. Ranks may round differently, and must all take one branch."""
        return to_host(self.broadcast(value))

    def all(self, condition: bool) -> bool:
        """Return whether the condition holds on every rank."""
        return all(self.all_gather(bool(condition)))

    def require_same(self, **values: Any) -> None:
        """Refuse any of these values, by its name, that differs between ranks."""
        reports = self.all_gather(values)
        for rank, report in enumerate(reports):
            if report.keys() != reports[0].keys():
                raise ValueError(f"Ranks 0 and {rank} are making different calls: make the same one on every rank.")
            for name, value in reports[0].items():
                if report[name] != value:
                    raise ValueError(
                        f"{name} differs between ranks ({value} on rank 0, {report[name]} on rank {rank}): "
                        "give every rank the same."
                    )


ALONE = Comm()


class GroupComm(Comm):
    """A `GroupComm` is a `torch.distributed` group, for data on `device`."""

    def __init__(self, group: Any, device: torch.device = CPU) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "group needs torch.distributed: start the script with torchrun, and call "
                "torch.distributed.init_process_group first."
            )
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(f"group must be a process group that this rank belongs to, got {group!r}.")
        # A reference that outlives destroy_process_group keeps gloo's threads running, and they can abort the exit.
        self.group = None if group is dist.group.WORLD else group
        self.rank = dist.get_rank(self.group)
        self.size = dist.get_world_size(self.group)
        self._device = device
        self._served = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]

    def _staging(self, device: torch.device) -> torch.device:
        """Return the tensor's own device if the backend serves it, and otherwise the host or the data's accelerator."""
        for candidate in (device, CPU, self._device):
            if candidate.type in self._served:
                return candidate
        return torch.device(self._served[0], torch.accelerator.current_device_index())

    def all_reduce(self, local: Tensor) -> Tensor:
        staged = local.to(self._staging(local.device)).contiguous()
        dist.all_reduce(staged, group=self.group)
        return staged.to(local.device)

    def broadcast(self, value: Tensor) -> Tensor:
        staged = value.to(self._staging(value.device), memory_format=torch.contiguous_format, copy=True)
        dist.broadcast(staged, group=self.group, group_src=0)
        return staged.to(value.device)

    def all_gather(self, local: Any) -> list[Any]:
        values = [None] * self.size
        staging = self._staging(CPU)  # torch stages objects on the current device, which may be another rank's
        with torch.cuda.device(staging) if staging.type == "cuda" else contextlib.nullcontext():
            dist.all_gather_object(values, local, group=self.group)
        return values

    def concatenate(self, local: Tensor, dim: int) -> Tensor:
        sizes = self.all_gather(local.shape[dim])
        joined = local.new_zeros(*local.shape[:dim], sum(sizes), *local.shape[dim + 1 :])
        joined.narrow(dim, sum(sizes[: self.rank]), sizes[self.rank]).copy_(local)
        return self.all_reduce(joined)

    def all_to_all(self, outgoing: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send consecutive pieces of a flat tensor to the ranks, and return the pieces that they sent."""
        item = outgoing.itemsize
        staging = self._staging(outgoing.device)
        incoming = torch.empty(sum(received), dtype=outgoing.dtype, device=staging)
        buffers = incoming.view(torch.uint8), outgoing.to(staging).view(torch.uint8)  # NCCL lacks some dtypes
        dist.all_to_all_single(*buffers, [size * item for size in received], [size * item for size in sent], self.group)
        return incoming.to(outgoing.device)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        if not self.all_reduce(torch.full((1,), failure is not None, dtype=torch.int32, device=CPU)).item():
            return
        reports = self.all_gather(failure and (isinstance(failure, ValueError), f"{type(failure).__name__}: {failure}"))
        if failure is not None:
            raise failure
        rank, (is_bad_input, message) = next((rank, report) for rank, report in enumerate(reports) if report)
        raise (ValueError if is_bad_input else RuntimeError)(f"Rank {rank} failed with {message}")
