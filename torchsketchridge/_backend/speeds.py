"""Nominal speeds by device. Only their ratios matter to the plan, so nothing is timed at run time.

`python -m benchmarks.calibrate` measures them.
"""

from dataclasses import dataclass

import torch

NOMINAL_CORES = 2  # that the CPU's speeds are those of


@dataclass(frozen=True)
class Speeds:
    flops: float  # of a large float32 matrix product, per second
    bandwidth: float  # bytes read per second
    latency: float  # seconds of fixed cost in one solver step
    block_elements: int  # a block of X that is converted and used at once
    # Shares of `flops` that other work reaches.
    thin_share: float = 0.85  # a product with a few vectors, by the compiled kernels or on an accelerator
    blas_thin_share: float = 0.3  # the same by a CPU's BLAS
    sparse_share: float = 0.06
    cholesky_share: float = 0.4
    eigh_flops: float = 11  # times the cube of the order
    upload_bandwidth: float = 10e9
    disk_bandwidth: float = 1e9

    def rate(self, dtype: torch.dtype) -> float:
        return self.flops * 4 / dtype.itemsize


_CPU = Speeds(flops=250e9, bandwidth=36e9, latency=1e-3, block_elements=1 << 20)
_ACCELERATOR = Speeds(flops=20e12, bandwidth=1e12, latency=2e-3, block_elements=1 << 25, blas_thin_share=0.85)


def speeds(device: torch.device) -> Speeds:
    return _CPU if device.type == "cpu" else _ACCELERATOR
