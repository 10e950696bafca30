"""A device that holds real values on the CPU, but refuses what CUDA refuses, and counts what would be slow there.

It rounds float32 products like TF32 when torch's flag for CUDA says so, and can refuse float64 as MPS does.

It borrows the name "meta", the only other device that every build of torch has.
"""

import contextlib
import math
import weakref
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
aten = torch.ops.aten

# On CUDA these wait for the device, to read a value, size their output, or check for failure.
_WAITING = {
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten._unique2,
    aten.bincount,
    aten.equal,
    aten.is_nonzero,
    aten.masked_select,
    aten.nonzero,
    aten.unique_consecutive,
}
_TAKE_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_}
_MATMULS = torch.matmul, torch.Tensor.matmul, torch.Tensor.__matmul__
_PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}


@dataclass
class Traffic:
    waits: int = 0
    largest_upload: int = 0  # in elements
    largest_download: int = 0
    largest_allocation: int = 0
    uploaded: int = 0
    written: int = 0  # elements of the results of all operations
    moved_bytes: int = 0  # read and written by all operations, as if there were no cache
    operations: int = 0  # that would launch a kernel
    longest_float32_sum: int = 0  # the terms in one entry of a product
    held_bytes: int = 0  # of what has been allocated since the count began
    peak_bytes: int = 0
    free_bytes: float = math.inf  # past which an allocation fails
    has_float64: bool = True
    mixed_dtypes: tuple = (torch.float16, torch.bfloat16)  # whose products may be float32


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


def _mapped(change, value):
    """Apply `change` to an operator's arguments or results. They nest simply, and torch's own trees are slow."""
    return type(value)([_mapped(change, item) for item in value]) if type(value) in (list, tuple) else change(value)


def _execute(operator, args, kwargs):
    leaves = (leaf for item in (*args, *kwargs.values()) for leaf in (item if type(item) in (list, tuple) else (item,)))
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    there = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
    if not there and kwargs.get("device") != DEVICE:
        return operator(*args, **kwargs)
    here = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
    packet, target = operator.overloadpacket, kwargs.get("device")
    may_mix = packet is aten.copy_ or (packet in _TAKE_HOST_INDICES and isinstance(args[0], OnDevice))
    if there and here and not may_mix:
        raise RuntimeError(f"{operator} got tensors on two devices")
    ends_there = bool(there) if target is None else target.type == DEVICE.type
    if ends_there and kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} got a host generator for a tensor on the device")
    if there:
        _refuse_as_cuda_would(operator, args, tensors)
    _count(packet, args, kwargs, there, here, ends_there)

    def unwrap(leaf):
        return leaf.held if isinstance(leaf, OnDevice) else leaf

    host_kwargs = {name: unwrap(value) for name, value in kwargs.items()} | (
        {} if target is None else {"device": torch.device("cpu")}
    )
    host_args = _mapped(unwrap, args)
    result = (
        _multiply(operator, host_args, host_kwargs)
        if there and packet in _PRODUCTS
        else operator(*host_args, **host_kwargs)
    )
    if ends_there and not operator.is_view:
        OnDevice.traffic.operations += 1
        OnDevice.traffic.moved_bytes += _moved_bytes(packet, args, result)
        OnDevice.traffic.written += result.numel() if isinstance(result, torch.Tensor) else 0
    originals = {id(unwrap(tensor)): tensor for tensor in tensors}

    def wrap(leaf):
        if not isinstance(leaf, torch.Tensor) or id(leaf) in originals:
            return originals.get(id(leaf), leaf)
        if ends_there and not operator.is_view:
            _allocate(leaf)
        return OnDevice(leaf) if ends_there else leaf

    return _mapped(wrap, result)


def _moved_bytes(packet, args, result):
    """Return the bytes that an operation reads and writes, if it touches each element once."""
    if "empty" in packet.__name__:
        return 0
    ignores_first = packet in (aten.copy_, aten.fill_, aten.zero_, aten.index, aten.index_select, aten.gather)
    inputs = args[1:] if ignores_first or packet.__name__.startswith("new_") else args
    parts = (*inputs, result)
    leaves = (leaf for item in parts for leaf in (item if type(item) in (list, tuple) else (item,)))
    return sum(leaf.numel() * leaf.itemsize for leaf in leaves if isinstance(leaf, torch.Tensor))


def _refuse_as_cuda_would(operator, args, tensors):
    packet = operator.overloadpacket
    if packet in _PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f"{operator} has no kernel for integers")
    if packet in (aten.index_put, aten.index_put_) and not isinstance(args[2], OnDevice) and args[2].ndim:
        raise RuntimeError(f"{operator} got values on the host")
    writes_to_host = packet.__name__.endswith("_") and packet is not aten.copy_ and not isinstance(args[0], OnDevice)
    if writes_to_host or (packet in (aten.stack, aten.cat) and not all(isinstance(t, OnDevice) for t in tensors)):
        raise RuntimeError(f"{operator} got tensors on two devices")


def _multiply(operator, args, kwargs):
    if operator is aten.mm.dtype:
        if args[0].dtype not in OnDevice.traffic.mixed_dtypes:
            raise RuntimeError(f"This device has no float32 product of {args[0].dtype}")
        return args[0].to(args[2]) @ args[1].to(args[2])
    if operator is aten.addmm.dtype_out:
        return torch.add(args[0], _multiply(aten.mm.dtype, args[1:], {}), **kwargs)
    if args[-1].dtype == torch.float32:
        OnDevice.traffic.longest_float32_sum = max(OnDevice.traffic.longest_float32_sum, args[-2].shape[-1])
    if (
        torch.backends.cuda.matmul.fp32_precision == "tf32"
        and args[-1].dtype == torch.float32
        and args[-2].layout == torch.strided
    ):
        rounded = (((part.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for part in args[-2:])
        args = (*args[:-2], *rounded)
    return operator(*args, **kwargs)


def _allocate(tensor):
    traffic = OnDevice.traffic
    if tensor.dtype == torch.float64 and not traffic.has_float64:
        raise TypeError("This device has no float64")
    traffic.largest_allocation = max(traffic.largest_allocation, tensor.numel())
    if tensor.layout != torch.strided:
        return
    storage = tensor.untyped_storage()
    if traffic.held_bytes + storage.nbytes() > traffic.free_bytes:
        raise torch.OutOfMemoryError("The pretend device is full")
    traffic.held_bytes += storage.nbytes()
    traffic.peak_bytes = max(traffic.peak_bytes, traffic.held_bytes)
    weakref.finalize(storage, lambda size: setattr(traffic, "held_bytes", traffic.held_bytes - size), storage.nbytes())


def _count(packet, args, kwargs, there, here, ends_there):
    traffic = OnDevice.traffic
    if packet is aten.copy_:
        ends_there = isinstance(args[0], OnDevice)
    if there and not ends_there:
        traffic.waits += 1
        traffic.largest_download = max(traffic.largest_download, there[0].numel())
    elif here and ends_there:
        traffic.waits += not (
            kwargs.get("non_blocking") or (packet is aten.copy_ and args[2:] == (True,))
        )  # a blocking upload drains the queue too
        traffic.largest_upload = max(traffic.largest_upload, here[0].numel())
        traffic.uploaded += here[0].numel()
    elif there:
        by_mask = packet in _TAKE_HOST_INDICES and any(t.dtype == torch.bool for t in there[1:])
        is_unsized = packet is aten.repeat_interleave and "output_size" not in kwargs
        traffic.waits += packet in _WAITING or by_mask or is_unsized


class _Operators(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and skipping it would wrap every operation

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
        if function in _MATMULS and isinstance(args[0], OnDevice) and (args[0].ndim, args[1].ndim) == (1, 2):
            return function(args[0][None], args[1])[0]  # torch would squeeze in place, which a wrapper cannot follow
        return function(*args, **kwargs)


@contextlib.contextmanager
def pretend_device():
    count_traffic()
    try:
        with _Constructors(), _Operators():
            yield DEVICE
    finally:
        count_traffic()


def count_traffic(**limits):
    """Start a fresh count, and return it."""
    OnDevice.traffic = Traffic(**limits)
    return OnDevice.traffic
