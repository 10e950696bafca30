"""How much memory is free, so that a request that cannot fit is refused before it starts."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

ALWAYS_FITS = 1 << 26
_ROOT = Path("/")
# For each version of control groups: the file of the limit, and the field of memory.stat that cannot be reclaimed.
_CGROUP_FILES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has."""


def free_bytes(device: torch.device) -> float:
    """Return the bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, total = torch.cuda.mem_get_info(device)
        allowed = total * torch.cuda.get_per_process_memory_fraction(device) - torch.cuda.memory_allocated(device)
        return max(0, min(free + cached, allowed))
    return max(0, min(psutil.virtual_memory().available, *_control_group_free(), *_resource_limit_free()))


def fits(size: float, device: torch.device) -> bool:
    return size <= ALWAYS_FITS or size <= free_bytes(device)


def require(size: float, device: torch.device, purpose: str, cure: str) -> None:
    if not fits(size, device):
        raise InsufficientMemoryError(
            f"Not enough memory: {purpose} needs {_gibibytes(size)}, and {device} has "
            f"{_gibibytes(free_bytes(device))} free. {cure}"
        )


def _gibibytes(size: float) -> str:
    return f"{size / 2**30:,.{1 if size >= 2**30 else 2}f} GiB"


def _control_group_free() -> Iterator[float]:
    """What each limited group above this process has left. SLURM and systemd set the limit on a parent."""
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
    """What `ulimit -v` and `ulimit -d` leave."""
    if sys.platform != "linux":  # no other system holds a process to them
        return
    process = psutil.Process()
    for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), field)


def _read_field(path: Path, name: str) -> int:
    rows = (line.split() for line in path.read_text().splitlines())
    return int({row[0]: row[1] for row in rows if len(row) > 1}[name])
