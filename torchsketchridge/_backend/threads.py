"""Keeping two thread pools out of each other's way.

NumPy's BLAS has syrk, and is twice as fast as torch's on AMD processors, so the CPU path uses it. But its idle
threads spin for a while, and each parallel torch operation in that time can stall for milliseconds. So wherever
the two would alternate quickly, torch runs on the calling thread alone.
"""

import contextlib
import contextvars
import ctypes
import os
from collections.abc import Callable, Iterator

import torch


def _find_setter() -> Callable[[int], None] | None:
    """OpenMP's own setter affects only the calling thread. `torch.set_num_threads` would affect the process."""
    try:
        return ctypes.CDLL(torch._C.__file__).omp_set_num_threads
    except (OSError, AttributeError):
        return None


_set_threads = _find_setter()
_threads_outside: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads_outside", default=None)


@contextlib.contextmanager
def torch_on_one_thread(condition: bool) -> Iterator[None]:
    threads = torch.get_num_threads()
    if not condition or _set_threads is None or threads == 1:
        yield
        return
    token = _threads_outside.set(threads)
    try:
        _set_threads(1)
        yield
    finally:
        _set_threads(threads)
        _threads_outside.reset(token)


def numpy_is_allowed() -> bool:
    """NumPy's threads ignore `torch.set_num_threads`, so it is left alone when the caller has limited those."""
    threads = _threads_outside.get() or torch.get_num_threads()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return threads > 1 and 2 * threads >= cores


def numpy_is_worthwhile(flops: float) -> bool:
    return flops >= (2e9 if _threads_outside.get() is None else 1e6) and numpy_is_allowed()
