"""Each device has nominal speeds. Only their ratios matter to the plan, so nothing is timed at run time.

`python -m benchmarks.calibrate` measures them.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch

from . import native
from .native_blocked import integer_speed_up
from .precision import HALF, INTEGER, Precision

NOMINAL_CORES = 2  # that the CPU's speeds are those of


@dataclass(frozen=True)
class Speeds:
    """`Speeds` are all that the plan knows of a device."""

    flops: float  # of a large float32 matrix product, per second
    bandwidth: float  # bytes read per second
    latency: float  # seconds of fixed cost in one solver step
    block_elements: int  # a block of X that is converted and used at once
    # Shares of `flops` that other work reaches.
    thin_share: float = 0.85  # a product with a few vectors, by the compiled kernels
    blas_thin_share: float = 0.3  # the same by a BLAS
    sparse_share: float = 0.06
    cholesky_share: float = 0.4
    eigh_flops: float = 11  # times the cube of the order
    float64_share: float = 0.5
    rough: Precision | None = None  # the device's fastest way to multiply, if it has one that rounds more
    rough_speed_up: float = 1  # over float32
    upload_bandwidth: float = 10e9
    disk_bandwidth: float = 1e9
    is_accelerator: bool = False  # on which a launch costs more than a small product

    def rate(self, dtype: torch.dtype) -> float:
        """Return the operations per second of a large matrix product in this dtype."""
        return self.flops * (self.float64_share if dtype == torch.float64 else 1)


HOST = Speeds(flops=250e9, bandwidth=36e9, latency=1e-3, block_elements=1 << 20)
# For a device that says nothing of itself: a consumer card.
_ACCELERATOR = Speeds(
    flops=20e12,
    bandwidth=1e12,
    latency=2e-3,
    block_elements=1 << 26,
    blas_thin_share=1,  # the arithmetic hides behind the read
    sparse_share=0.004,
    float64_share=1 / 32,
    is_accelerator=True,
)
# Float64's share on data-centre cards, by compute capability. From Ampere on, cuBLAS runs it on tensor cores.
_DATA_CENTRE = {(6, 0): 0.5, (7, 0): 0.5, (8, 0): 1.0, (9, 0): 1.0, (10, 0): 0.5}


def speeds(device: torch.device) -> Speeds:
    if device.type == "cuda" and torch.version.hip is None:
        return _of_cuda(_ACCELERATOR, device)
    return _with_kernels(HOST, native.VECTOR_BYTES) if device.type == "cpu" else _ACCELERATOR


@functools.cache
def _with_kernels(plain: Speeds, vector_bytes: int) -> Speeds:
    return replace(plain, rough=INTEGER, rough_speed_up=integer_speed_up()) if vector_bytes else plain


@functools.cache
def _of_cuda(plain: Speeds, device: torch.device) -> Speeds:
    return from_properties(torch.cuda.get_device_properties(device), plain)


def from_properties(card: Any, plain: Speeds = _ACCELERATOR) -> Speeds:
    """Derive a CUDA card's speeds from its clocks, which are in kilohertz. Older versions of torch lack them."""
    capability = card.major, card.minor
    lanes = 64 if capability in ((6, 0), (8, 0)) or card.major == 7 else 128
    peak = 2e3 * lanes * card.multi_processor_count * getattr(card, "clock_rate", 1.5e6)
    bandwidth = 2e3 * getattr(card, "memory_clock_rate", 0) * getattr(card, "memory_bus_width", 0) / 8
    is_data_centre = capability in _DATA_CENTRE
    return replace(
        plain,
        flops=0.75 * peak,
        bandwidth=0.85 * bandwidth or plain.bandwidth,
        float64_share=_DATA_CENTRE.get(capability, 1 / 64 if card.major >= 8 else 1 / 32),
        rough=None if card.major < 7 else HALF,
        rough_speed_up=1 if card.major < 7 else 12 if is_data_centre else 2,
    )
