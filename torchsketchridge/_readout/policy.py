"""A policy says when a collection turns from rows to moments, and what it keeps then."""

from dataclasses import dataclass

from .rough_sums import Allowance

_FEWEST_ROWS_PER_COLUMN = 4  # under this, moments would judge alpha less well than the rows do
_BYTES_PER_TARGET = 40  # that a fit on rows takes, for each row
_WAITING_ELEMENTS = 1 << 23
_FEWEST_WAITING, _MOST_WAITING = 1024, 4096  # rows for each set of moments: with fewer, adding to it would dominate


@dataclass(frozen=True)
class Policy:
    """The defaults are an accumulator's, which does not know what head will be fitted to it."""

    folds: int
    sample_size: int
    keeps_rows: bool = True
    free_bytes: float = 0  # of rows that are always kept; infinite to keep them all
    deals_lone_rows: bool = False  # whether rows go into folds even if they have no groups
    separate_classes: int = 0  # how many classes are summed apart, so that they can be weighted afterwards
    sums_classes: bool = False  # whether `class_sums` are kept, in place of a sample
    rounding: Allowance | None = None  # how much of it the fit can bear, if that is known

    def prefers_moments(self, count: int, width: int, outputs: int, item_bytes: int) -> bool:
        """Return whether this many rows should be summed."""
        cost = count * (width * item_bytes + _BYTES_PER_TARGET * outputs)
        of_moments = 8 * self.folds * max(1, self.separate_classes) * width * (width + outputs)
        is_dearer = cost > max(self.free_bytes, of_moments)
        return not self.keeps_rows or (count >= _FEWEST_ROWS_PER_COLUMN * width and is_dearer)

    def waiting_rows(self, width: int, parts: int) -> int:
        """Return how many rows to gather before they are added to this many sets of moments."""
        for_one = min(max(_WAITING_ELEMENTS // width, _FEWEST_WAITING), _MOST_WAITING)
        return max(for_one, parts * min(width, _FEWEST_WAITING))
