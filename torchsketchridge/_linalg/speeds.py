"""Nominal speeds, for choosing between methods. Only their ratios matter, so nothing is timed at run time."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Speeds:
    flops: float  # of a large float32 matrix product, per second
    bandwidth: float  # bytes read per second
    latency: float  # seconds of fixed cost in one solver step
    block_elements: int  # a block of X that is converted and used at once

    def rate(self, dtype: torch.dtype) -> float:
        return self.flops * 4 / dtype.itemsize

    def cholesky_seconds(self, size: int, dtype: torch.dtype) -> float:
        return size**3 / 3 / (0.4 * self.rate(dtype))

    def eigh_seconds(self, size: int, dtype: torch.dtype) -> float:
        return 11 * size**3 / self.rate(dtype)


_CPU = Speeds(flops=250e9, bandwidth=36e9, latency=1e-3, block_elements=1 << 20)
_ACCELERATOR = Speeds(flops=20e12, bandwidth=1e12, latency=2e-3, block_elements=1 << 25)  # from data sheets

TRANSFER_BANDWIDTH = 10e9  # from the host to an accelerator
DISK_BANDWIDTH = 1e9


def speeds(device: torch.device) -> Speeds:
    return _CPU if device.type == "cpu" else _ACCELERATOR
