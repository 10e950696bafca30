"""A device that holds real values on the CPU, but is as strict as a GPU and keeps count of what would be slow on one.

It borrows the name "meta", the only other device that every build of torch has.
"""

import contextlib
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten

# On CUDA these wait for the device, to read a value, size their output, or check for failure.
_WAITING = {
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten._unique2,
    aten.equal,
    aten.is_nonzero,
    aten.masked_select,
    aten.nonzero,
}
_TAKE_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_}


@dataclass
class Traffic:
    waits: int = 0
    largest_upload: int = 0  # in elements
    largest_download: int = 0
    largest_allocation: int = 0


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    traffic = Traffic()

    def __new__(cls, values):
        layout = {"layout": values.layout}
        if values.layout == torch.strided:
            layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        wrapper = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, dtype=values.dtype, **layout)
        wrapper.held = values
        return wrapper

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        self.traffic.waits += 1
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _execute(operator, args, kwargs or {})


def _execute(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    there = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
    here = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
    packet, target = operator.overloadpacket, kwargs.get("device")
    may_mix = packet is aten.copy_ or (packet in _TAKE_HOST_INDICES and isinstance(args[0], OnDevice))
    if there and here and not may_mix:
        raise RuntimeError(f"{operator} got tensors on two devices")
    ends_there = bool(there) if target is None else target.type == DEVICE.type
    if ends_there and kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} got a host generator for a tensor on the device")
    _count(packet, args, kwargs, there, here, ends_there)

    def unwrap(leaf):
        return leaf.held if isinstance(leaf, OnDevice) else leaf

    host_kwargs = tree_map(unwrap, kwargs) | ({} if target is None else {"device": torch.device("cpu")})
    result = operator(*tree_map(unwrap, args), **host_kwargs)
    originals = {id(unwrap(tensor)): tensor for tensor in tensors}

    def wrap(leaf):
        if not isinstance(leaf, torch.Tensor) or id(leaf) in originals:
            return originals.get(id(leaf), leaf)
        if ends_there and not operator.is_view:
            OnDevice.traffic.largest_allocation = max(OnDevice.traffic.largest_allocation, leaf.numel())
        return OnDevice(leaf) if ends_there else leaf

    return tree_map(wrap, result)


def _count(packet, args, kwargs, there, here, ends_there):
    traffic = OnDevice.traffic
    if packet is aten.copy_:
        ends_there = isinstance(args[0], OnDevice)
    if there and not ends_there:
        traffic.waits += 1
        traffic.largest_download = max(traffic.largest_download, there[0].numel())
    elif here and ends_there:
        traffic.waits += not kwargs.get("non_blocking")  # a blocking upload drains the queue too
        traffic.largest_upload = max(traffic.largest_upload, here[0].numel())
    elif there:
        by_mask = packet in _TAKE_HOST_INDICES and any(t.dtype == torch.bool for t in there[1:])
        traffic.waits += packet in _WAITING or by_mask


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _execute(operator, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Tensors that are built from Python values never reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.tensor and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice) and not torch.is_tensor(args[2]):
            args = (*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)


@contextlib.contextmanager
def pretend_device():
    with _Constructors(), _Operators():
        yield DEVICE


def count_traffic():
    """Start a fresh count, and return it."""
    OnDevice.traffic = Traffic()
    return OnDevice.traffic
