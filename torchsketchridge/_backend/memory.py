"""Work that needs more memory than is free is refused here. `peak.py` says how much each kind of work needs."""

import contextlib
import functools
import math
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import psutil
import torch

from .collectives import ALONE, Comm
from .host import CPU

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

ALWAYS_FITS = 1 << 26  # bytes: asking what is free would take longer than such work
_BLAS_BUFFER, _THREAD_STACK = 1 << 25, 1 << 23  # the address space that each takes
_EXHAUSTED = re.compile("DefaultCPUAllocator|bad_alloc|could not create a primitive$")  # the last is oneDNN's
_ROOT = Path("/")
# For each version of control groups: the file of the limit, and the field of memory.stat that cannot be reclaimed.
_CGROUP_FILES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has."""


def free_bytes(device: torch.device) -> float:
    """Return the bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        try:
            counts = torch.cuda.memory_stats_as_nested_dict(device)  # `memory_allocated` sorts them all, which is slow
            allocated, reserved = (counts[name]["all"]["current"] for name in ("allocated_bytes", "reserved_bytes"))
            allowed = total * torch.cuda.get_per_process_memory_fraction(device) - allocated
        except RuntimeError:  # a pluggable allocator, such as RMM's, keeps no such counts
            return free
        return max(0, min(free + reserved - allocated, allowed))
    return max(0, min(psutil.virtual_memory().available, *_control_group_free(), *_resource_limit_free()))


def fits(size: float, device: torch.device, held: float = 0) -> bool:
    """Return whether `size` more bytes are free. Asking takes time, so work that is small in all is not judged."""
    return held + size <= ALWAYS_FITS or size <= free_bytes(device)


@dataclass(frozen=True, order=True)
class Need:
    """A `Need` holds the bytes that some work takes, and the words with which to refuse it."""

    size: float
    purpose: str
    cure: str

    def __add__(self, other: "Need") -> "Need":
        """Return the need of both at once, which is named after the larger."""
        return replace(max(self, other), size=self.size + other.size)

    def require(self, device: torch.device, comm: Comm = ALONE, held: float = 0) -> None:
        """Raise on every rank unless it fits. Work that grows by steps passes what it has `held` so far."""
        with comm.failing_together():
            if not fits(self.size, device, held):
                raise InsufficientMemoryError(
                    f"Not enough memory: {self.purpose} needs {_gibibytes(self.size)}, and {device} has "
                    f"{_gibibytes(free_bytes(device))} free. {self.cure}"
                )


def is_exhaustion(error: BaseException) -> bool:
    """Return whether the host's allocator raised this. Torch has no class for that, so its message must serve."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and bool(_EXHAUSTED.search(str(error))))


def refusing_exhaustion(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make a public function raise our own error where the host's memory runs out in spite of the estimates."""

    @functools.wraps(function)
    def wrapper(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        try:
            if not torch.compiler.is_compiling():
                _claim_buffers(torch.get_num_threads())
            return function(*arguments, **options)
        except Exception as error:
            if isinstance(error, InsufficientMemoryError) or not is_exhaustion(error):
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the work's memory for as long as the error is kept
            raise InsufficientMemoryError(
                f"Not enough memory: the call ran out of it, with {_gibibytes(free_bytes(CPU))} free "
                "on the host. Free some, raise the limit, or use fewer rows, columns or targets at a time."
            ) from error

    return wrapper


@functools.cache
def _claim_buffers(threads: int) -> None:
    """Have OpenBLAS and OpenMP take their address space now, because each ends the process if it finds none later."""
    if min(_resource_limit_free(), default=math.inf) < _BLAS_BUFFER + threads * _THREAD_STACK:
        raise MemoryError("There is no address space for the BLAS's buffer and the threads' stacks.")
    square = np.ones((8, 8))
    np.matmul(square, square.T)
    torch.ones(1 << 17, device=CPU)  # enough for torch to start its threads


def _gibibytes(size: float) -> str:
    return f"{size / 2**30:,.{1 if size >= 2**30 else 2}f} GiB"


def _control_group_free() -> Iterator[float]:
    """Yield what each limited group above this process has left. SLURM and systemd set the limit on a parent."""
    yield math.inf
    try:
        memberships = [line.split(":", 2) for line in (_ROOT / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, used = _CGROUP_FILES["cgroup" if controllers else "cgroup2"]
        mount = _ROOT / "sys/fs/cgroup" / ("memory" if controllers else "")
        # In a container the path may be the host's, and only the mount's own root then exists.
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, KeyError, ValueError):  # no such group, or no limit
                yield int((mount / group / limit).read_text()) - _read_field(mount / group / "memory.stat", used)


def _resource_limit_free() -> Iterator[float]:
    """Yield what `ulimit -v` and `ulimit -d` leave."""
    if sys.platform != "linux":  # no other system holds a process to them
        return
    process = psutil.Process()
    for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), field)


def _read_field(path: Path, name: str) -> int:
    """Return one number from a file whose lines each hold a name and a number."""
    rows = (line.split() for line in path.read_text().splitlines())
    return int({row[0]: row[1] for row in rows if len(row) > 1}[name])
