"""Progress bars appear only where someone is waiting."""

import contextlib
import contextvars
import operator
import sys
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

_QUIET_SECONDS = 3.0  # a call that ends sooner shows no bar
Item = TypeVar("Item")


@dataclass(frozen=True)
class _Display:
    """A `_Display` says when the bars of one call may begin."""

    show_from: float  # on the monotonic clock
    delay: float  # before each bar appears, so that short inner loops do not flicker


_display: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("progress", default=None)


def check_progress(progress: object) -> None:
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or None, got {progress!r}.")


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Let the loops in this block show bars: always, never, or (None) once the block has run for a while."""
    check_progress(progress)
    display = None
    if progress or (progress is None and _someone_is_watching()):
        display = _Display(0, 0) if progress else _Display(time.monotonic() + _QUIET_SECONDS, 0.5)
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def track(items: Iterable[Item], description: str, unit: str) -> Generator[Item, None, None]:
    """Iterate, with a bar if the enclosing `showing` block wants one."""
    display = _display.get()
    remaining, done = iter(items), 0
    while display is None or time.monotonic() < display.show_from:
        try:
            item = next(remaining)
        except StopIteration:
            return
        yield item
        done += 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm  # slow to import, and most calls show nothing

    total = operator.length_hint(items) or None  # zero where a loader has no length
    with tqdm(remaining, description, total, leave=False, unit=unit, initial=done, delay=display.delay) as bar:
        yield from bar


def _someone_is_watching() -> bool:
    """Return whether this is a notebook or a terminal, and not a log."""
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
