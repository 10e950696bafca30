"""Requests past these limits are refused. Each lies far above real use, so a request past it is a mistake."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """A `Limit` is the most of something that is accepted, with the words for refusing more."""

    most: int
    what: str
    cure: str

    def check(self, count: int, name: str) -> None:
        """Refuse an argument that asks for more."""
        if count > self.most:
            raise ValueError(f"{name} asks for over {self.most:,} {self.what}, which is the limit. {self.cure}")


STEPS = Limit(
    10_000, "steps", "A sketch that converges needs a few dozen. For the exact answer, use the default solver."
)
SPLITS = Limit(100_000, "splits", "Use fewer, or cv='loo' to leave out each row or each group.")
ALPHAS = Limit(100_000, "alphas", "Use fewer, or alphas=None for a grid that follows the data's scale.")
BANDS = Limit(1_000, "bands", "With alpha_per_block each block is a band, so join some of them.")
TARGETS = Limit(10_000_000, "targets", "Solve for fewer targets at a time, with a RidgeProblem.")
NESTING = Limit(32, "levels of nesting", "Flatten it.")
