"""Values cross between the device and the host here.

Numbers that the code branches on (penalties, norms, bounds and losses) are float64 NumPy arrays, so the type of a value
says where it lives. A loop over steps waits for the device only by calling `to_host`.
"""

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
CPU = torch.device("cpu")
_WITHOUT_FLOAT64 = {"mps"}


def work_device(device: torch.device) -> torch.device:
    """Return the device to solve on. Checks need float64, so the problems of MPS are solved on the CPU."""
    return CPU if device.type in _WITHOUT_FLOAT64 else device


def to_host(tensor: Tensor) -> Array:
    """Return the values as a float64 array, which may share their memory. This waits for the device."""
    is_ready = tensor.is_cpu and tensor.dtype == torch.float64
    return (tensor if is_ready else move(tensor.detach(), CPU, torch.float64)).numpy(force=True)


def to_device(values: Array, device: torch.device) -> Tensor:
    """Return a copy on the device, which does not wait for it."""
    copy = torch.from_numpy(np.array(values))
    return copy if device == CPU else copy.to(device, non_blocking=True)


def may_send_early(source: Tensor, device: torch.device) -> bool:
    """Return whether a copy to the device need not be waited for.

    CUDA stages pageable memory before it returns, but reads pinned memory later, when its owner may have refilled it.
    MPS may read any source after it has been freed.
    """
    return device.type not in ("cpu", "mps") and not (source.is_cpu and source.is_pinned())


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on the device, without waiting where that is safe."""
    return tensor.to(device, non_blocking=may_send_early(tensor, device))


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return `tensor.to(device, dtype)`, crossing in the narrower dtype, since MPS cannot cast to or from float64."""
    if tensor.device == device:
        return tensor if tensor.dtype == dtype else tensor.to(dtype)
    if dtype.itemsize < tensor.dtype.itemsize:
        return tensor.to(dtype).to(device)
    return tensor.to(device).to(dtype)


def upload(block: Tensor, device: torch.device) -> Tensor:
    """Return a block of X on the device.

    For CUDA it goes through pinned memory, so the next is packed while this one moves. Torch keeps every pinned buffer
    that it makes, and reuses one only once its copy has finished. Waiting for the last block holds them to two.
    """
    if block.device == device or not (block.is_cpu and device.type == "cuda"):
        return block.to(device)
    packed = torch.empty_like(block, pin_memory=True).copy_(block)
    torch.cuda.current_stream(device).synchronize()
    return packed.to(device, non_blocking=True)
