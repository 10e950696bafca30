"""Progress bars appear only where someone is waiting."""

import contextlib
import contextvars
import operator
import sys
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

_QUIET_SECONDS = 3.0  # a call that ends sooner shows no bar
_REFRESH = 0.25  # seconds between two drawings, each of which is a message to a notebook
Item = TypeVar("Item")


@dataclass
class _Display:
    """A `_Display` is the one bar of a call, which its loops take in turn.

    Bars that nest, or that follow each other, would each leave lines in a notebook that has no widgets.
    """

    show_from: float  # on the monotonic clock
    is_taken: bool = False
    _bar: Any = None
    _shown: set[str] = field(default_factory=set)

    @contextlib.contextmanager
    def bar(self, description: str, total: int | None, unit: str, done: int) -> Iterator[Any]:
        """Lend the bar to one loop."""
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets a text bar
                from tqdm.auto import tqdm  # slow to import, and most calls show nothing

            self._bar = tqdm(None, description, total, leave=False, unit=unit, initial=done, mininterval=_REFRESH)
        bar = self._bar
        bar.desc, bar.total, bar.unit, bar.start_t = description, total, unit, time.time()
        bar.n = bar.initial = bar.last_print_n = done
        bar.miniters = 0
        if description not in self._shown:  # a loop that recurs waits for the next regular drawing
            self._shown.add(description)
            bar.refresh()
        self.is_taken = True
        try:
            yield bar
        finally:
            self.is_taken = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_display: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("progress", default=None)


def check_progress(progress: object) -> None:
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or None, got {progress!r}.")


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Let the loops in this block show bars: always, never, or (None) once the block has run for a while."""
    check_progress(progress)
    outer, display = _display.get(), None
    if progress or (progress is None and _someone_is_watching()):
        display = outer or _Display(0 if progress else time.monotonic() + _QUIET_SECONDS)
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display is not None and display is not outer:
            display.close()


def track(items: Iterable[Item], description: str, unit: str) -> Generator[Item, None, None]:
    """Iterate, with a bar if the enclosing `showing` block wants one, and no other loop has it."""
    display = _display.get()
    remaining, done = iter(items), 0
    while display is None or display.is_taken or time.monotonic() < display.show_from:
        try:
            item = next(remaining)
        except StopIteration:
            return
        yield item
        done += 1
    total = operator.length_hint(items) or None  # zero where a loader has no length
    with display.bar(description, total, unit, done) as bar:
        for item in remaining:
            yield item
            bar.update()


def _someone_is_watching() -> bool:
    """Return whether this is a notebook or a terminal, and not a log."""
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
