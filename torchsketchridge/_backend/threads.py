"""Keeping two thread pools out of each other's way.

NumPy's BLAS has syrk, which halves the work of a Gram matrix, so the CPU path uses it. But its idle threads spin for a
while, and each parallel torch operation in that time can stall for milliseconds. So wherever the two would alternate
quickly, torch runs on the calling thread alone.
"""

import contextlib
import contextvars
import ctypes
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch


def _find_function(library: str, *names: str) -> Callable[..., int] | None:
    """The first of these C functions that the library, or one that it links, has."""
    with contextlib.suppress(OSError):
        linked = ctypes.CDLL(library)
        return next((getattr(linked, name) for name in names if hasattr(linked, name)), None)
    return None


def _threads_per_core() -> int:
    with contextlib.suppress(OSError):
        return 2 if Path("/sys/devices/system/cpu/smt/active").read_text().strip() == "1" else 1
    return 2


# OpenMP's own setter affects only the calling thread. `torch.set_num_threads` would affect the process.
_set_threads = _find_function(torch._C.__file__, "omp_set_num_threads")
_numpy_threads = _find_function(
    importlib.import_module("numpy.linalg._umath_linalg").__file__ or "",
    "scipy_openblas_get_num_threads64_",
    "openblas_get_num_threads64_",
    "openblas_get_num_threads",
    "MKL_Get_Max_Threads",
)
_THREADS_PER_CORE = _threads_per_core()  # torch counts cores, and OpenBLAS counts threads
_threads_outside: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads_outside", default=None)
_is_numpy_barred = contextvars.ContextVar("is_numpy_barred", default=False)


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


@contextlib.contextmanager
def without_numpy() -> Iterator[None]:
    """For a little work before the kernels run, which NumPy's spinning threads would hold up for longer."""
    token = _is_numpy_barred.set(True)
    try:
        yield
    finally:
        _is_numpy_barred.reset(token)


def numpy_is_allowed() -> bool:
    """Whether NumPy's BLAS would use the cores that torch may, and no more. Each ignores the other's limit."""
    if _is_numpy_barred.get():
        return False
    threads = _threads_outside.get() or torch.get_num_threads()
    if _numpy_threads is not None:
        return threads <= _numpy_threads() <= _THREADS_PER_CORE * threads
    # Of the libraries that cannot be asked, only Apple's is known to be fast.
    return sys.platform == "darwin" and threads > 1 and 2 * threads >= (os.cpu_count() or 1)


def numpy_is_worthwhile(flops: float, has_better_routine: bool = True) -> bool:
    """Without a better routine, it is only when torch has left the cores to it."""
    if _threads_outside.get() is None:
        return has_better_routine and flops >= 2e9 and numpy_is_allowed()
    return flops >= 1e6 and numpy_is_allowed()
