"""How much rounding to expect. The caller's TF32 and bfloat16 flags are read, and never set."""

import contextlib
from collections.abc import Iterator

import torch

# A product AB is taken to be wrong by at most this many epsilons times ‖A‖_F ‖B‖. Errors of either sign
# cancel, so that is well above what blocked sums give, though below the worst case.
_ROUNDING_GROWTH = 4
_REDUCED_EPSILON = {"tf32": 2.0**-10, "bf16": 2.0**-7}


def product_rounding(dtype: torch.dtype, device: torch.device) -> float:
    """The relative rounding error to allow a matrix product in `dtype` on `device`."""
    epsilon = torch.finfo(dtype).eps
    if dtype == torch.float32:
        backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
        epsilon = _REDUCED_EPSILON.get(backend.matmul.fp32_precision, epsilon)
    return _ROUNDING_GROWTH * epsilon


def convolution_is_exact() -> bool:
    """Whether a float32 convolution on the CPU runs on oneDNN at full precision."""
    mkldnn = torch.backends.mkldnn
    reduced = mkldnn.conv.fp32_precision in _REDUCED_EPSILON  # type: ignore[attr-defined]
    return mkldnn.is_available() and bool(mkldnn.enabled) and not reduced


@contextlib.contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
