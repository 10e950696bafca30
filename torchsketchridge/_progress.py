"""Progress bars that stay out of the way."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

_QUIET_SECONDS = 3.0
Item = TypeVar("Item")


@dataclass(frozen=True)
class _Display:
    show_from: float  # on the monotonic clock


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
        display = _Display(time.monotonic() + (0 if progress else _QUIET_SECONDS))
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def track(items: Iterable[Item], description: str, unit: str) -> Generator[Item, None, None]:
    """Iterate, with a bar if the enclosing `showing` block wants one."""
    display = _display.get()
    if display is None:
        yield from items
        return
    from tqdm.auto import tqdm  # slow to import, and most calls show nothing

    delay = max(0.0, display.show_from - time.monotonic())
    with tqdm(items, desc=description, unit=unit, delay=delay, leave=False) as bar:
        yield from bar


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
