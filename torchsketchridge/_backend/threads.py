"""Keeping two thread pools out of each other's way.

NumPy's BLAS has syrk, which halves the work of a Gram matrix, so the CPU path uses it. But its idle threads spin for a
while, and each parallel torch operation in that time can stall for milliseconds. So wherever the two would alternate
quickly, torch runs on the calling thread alone.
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


def numpy_is_worthwhile(flops: float, has_better_routine: bool = True) -> bool:
    """Without a better routine, it is only when torch has left the cores to it."""
    if _threads_outside.get() is None:
        return has_better_routine and flops >= 2e9 and numpy_is_allowed()
    return flops >= 1e6 and numpy_is_allowed()
