"""How much memory is free, so that a problem that cannot fit is refused before it starts."""

import math
import os
from pathlib import Path

import torch

_ALWAYS_FITS = 1 << 26
_CGROUP = Path("/sys/fs/cgroup")


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has."""


def free_bytes(device: torch.device) -> float:
    """Memory that can still be allocated on `device`; infinite where that cannot be found out."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(_host_free(), _container_free())


def fits(size: float, device: torch.device) -> bool:
    return size <= _ALWAYS_FITS or size <= free_bytes(device)


def require(size: float, device: torch.device, purpose: str, cure: str) -> None:
    if not fits(size, device):
        raise InsufficientMemoryError(
            f"Not enough memory: {purpose} needs {size / 2**30:,.1f} GiB, and {device} has "
            f"{free_bytes(device) / 2**30:,.1f} GiB free. {cure}"
        )


def _host_free() -> float:
    try:
        return _read_field(Path("/proc/meminfo"), "MemAvailable:") * 1024
    except (OSError, KeyError):
        pass
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _container_free() -> float:
    try:
        return int((_CGROUP / "memory.max").read_text()) - _read_field(_CGROUP / "memory.stat", "anon")
    except (OSError, KeyError, ValueError):  # no control group, or no limit
        return math.inf


def _read_field(path: Path, name: str) -> int:
    return int(dict(line.split()[:2] for line in path.read_text().splitlines())[name])
