"""Timing, memory and tables."""

import contextlib
import ctypes
import gc
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
import torch

_SETTLE_SECONDS = 0.15  # lets the last contender's idle threads stop spinning


@dataclass
class Run:
    result: Any = None
    seconds: float = 0.0
    extra_bytes: int = 0


def _own_memory() -> int:
    """Resident memory without the pages of mapped files, which the system can drop."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _release_free_memory() -> None:
    """Otherwise a run could reuse what the allocator has kept, and seem to need nothing."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _synchronise() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


@contextlib.contextmanager
def _watching_memory(run: Run) -> Iterator[None]:
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        start = torch.cuda.memory_allocated()
        yield
        run.extra_bytes = torch.cuda.max_memory_allocated() - start
        return
    start, finished = _own_memory(), threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            run.extra_bytes = max(run.extra_bytes, _own_memory() - start)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def timed(work: Callable[[], Any]) -> Run:
    _synchronise()
    start = time.perf_counter()
    result = work()
    _synchronise()
    return Run(result, time.perf_counter() - start)


def measure(work: Callable[[], Any], repeats: int = 1) -> Run:
    """The median time of `repeats` calls, and their peak extra memory."""
    _release_free_memory()
    time.sleep(_SETTLE_SECONDS)
    run, seconds = Run(), []
    with _watching_memory(run):
        for _ in range(repeats):
            run.result = None  # so that two results are not counted at once
            once = timed(work)
            run.result = once.result
            seconds.append(once.seconds)
            del once
    run.seconds = statistics.median(seconds)
    return run


def to_numpy(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def worst_error(coef: Any, exact: np.ndarray) -> float:
    """The largest relative error of a target's coefficients."""
    difference = to_numpy(coef).reshape(exact.shape) - exact
    return float((np.linalg.norm(difference, axis=0) / np.linalg.norm(exact, axis=0)).max())


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f}"
