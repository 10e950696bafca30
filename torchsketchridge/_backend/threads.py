"""This module keeps two pools of threads out of each other's way, and lets them survive a fork.

NumPy's BLAS serves a few large jobs: float64 eigendecompositions, the tridiagonal reduction, and Gram matrices if the
kernels are missing. Its idle threads spin for a while, and each parallel torch operation in that time can stall for
milliseconds. So wherever the two would alternate quickly, torch runs on the calling thread alone.
"""

import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy  # noqa: F401  (its BLAS must be loaded before the pools are listed)
import psutil
import torch
from threadpoolctl import ThreadpoolController


class Pools:
    """`Pools` controls the threads of torch and of NumPy's BLAS, through threadpoolctl."""

    def __init__(self, libraries: list[Any]) -> None:
        # OpenMP's own limit affects only the calling thread. `torch.set_num_threads` would affect the process.
        self.openmp = [library for library in libraries if library.user_api == "openmp"]
        blas = [library for library in libraries if library.user_api == "blas"]
        self.blas = max(blas, key=lambda library: "numpy" in library.filepath, default=None)  # SciPy may have its own
        if self.blas is not None and self._blas_follows_openmp():
            self.openmp = []  # one pool serves both, as with conda's MKL, so lowering it would only idle the cores

    def _blas_follows_openmp(self) -> bool:
        """Return whether a limit on OpenMP limits the BLAS too."""
        assert self.blas is not None
        counts = set()
        for threads in (1, 2):
            with self.openmp_on(threads):
                counts.add(self.blas.get_num_threads())
        return len(counts) > 1

    @contextlib.contextmanager
    def openmp_on(self, threads: int) -> Iterator[None]:
        """Limit this thread's OpenMP regions to that many threads for a while."""
        earlier = [library.get_num_threads() for library in self.openmp]
        try:
            for library in self.openmp:
                library.set_num_threads(threads)
            yield
        finally:
            for library, count in zip(self.openmp, earlier, strict=True):
                library.set_num_threads(count)


_pools = Pools(ThreadpoolController().lib_controllers)
# Torch counts cores, and OpenBLAS counts hardware threads.
_THREADS_PER_CORE = (psutil.cpu_count() or 1) / (psutil.cpu_count(logical=False) or 1)
_threads_outside: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads_outside", default=None)

if sys.platform != "win32":
    # OpenMP's threads do not survive a fork, and a child would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


class Lock:
    """Calling a `Lock` gives a re-entrant lock, which a forked child finds free even if its parent held it."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __call__(self) -> threading.RLock:
        return self._by_process.setdefault(os.getpid(), threading.RLock())


@contextlib.contextmanager
def torch_on_one_thread(condition: bool) -> Iterator[None]:
    """Run torch on the calling thread if `condition` holds, and leave the cores to NumPy's BLAS."""
    threads = torch.get_num_threads()
    if not condition or not _pools.openmp or threads == 1:
        yield
        return
    token = _threads_outside.set(threads)
    try:
        with _pools.openmp_on(1):
            yield
    finally:
        _threads_outside.reset(token)


def numpy_is_allowed() -> bool:
    """Return whether NumPy's BLAS would use the cores that torch may, and no more. Each ignores the other's limit."""
    threads = _threads_outside.get() or torch.get_num_threads()
    if _pools.blas is not None:
        return threads <= _pools.blas.get_num_threads() <= _THREADS_PER_CORE * threads
    # Of the libraries that cannot be asked, only Apple's is known to be fast.
    return sys.platform == "darwin" and threads > 1 and 2 * threads >= (os.cpu_count() or 1)


def numpy_is_worthwhile(flops: float, has_better_routine: bool = True) -> bool:
    """Return whether to use NumPy's BLAS. Without a better routine, it pays only if torch has left it the cores."""
    if _threads_outside.get() is None:
        return has_better_routine and flops >= 2e9 and numpy_is_allowed()
    return flops >= 1e6 and numpy_is_allowed()
