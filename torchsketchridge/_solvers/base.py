"""What the solvers share: the record of a solver's settings, and the workspace in which it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._backend.memory import ALWAYS_FITS, free_bytes
from .._backend.native_sweeps import SparseRows
from .._backend.speeds import speeds
from .._design import Design
from .._factorisations import Factorisations
from .._plan.costs import ProblemFacts
from .sketch.sampling import Randomness

Value = TypeVar("Value")
_FRUGAL_BYTES_PER_ROW = 1e4  # enough for a basis of 150 directions, or a sketch of 600 columns


class Solver:
    """The base of the solvers, which are frozen records of settings and hold no data.

    It is public for annotations and `isinstance`, and is not for subclassing.
    """

    def _key(self) -> tuple[object, ...]:
        return type(self), *(tuple(v.tolist()) if isinstance(v, Tensor) else v for v in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True)
class Workspace:
    """A design, with all that has been computed from it. Nothing here depends on a target."""

    design: Design
    factors: Factorisations
    randomness: Randomness
    alpha_unit: float = 1.0  # takes the design's alphas to the user's, for messages
    expected_solves: int = 1  # over which the plan spreads the cost of a factorisation
    avoids_gram: bool = False
    _kept: dict[str, Any] = field(default_factory=dict)

    def keep(self, name: str, make: Callable[[], Value]) -> Value:
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def kept(self, name: str) -> Any:
        return self._kept.get(name)

    def shape(self) -> ProblemFacts:
        """The facts for the plan, which are the same on every rank."""
        design, sketch = self.design, self.kept("preconditioner")
        largest_need = 64 * max(design.gram_order**2, 256 * design.n_rows)
        free = free_bytes(design.device) if largest_need > ALWAYS_FITS else torch.inf
        if self.avoids_gram:
            free = min(free, _FRUGAL_BYTES_PER_ROW * design.n_rows)
        kernel, _ = design.storage.row_kernel(design.scales) or (None, None)
        return ProblemFacts(
            n_rows=design.n_rows,
            n_columns=design.n_columns,
            is_dual=design.is_dual,
            precision=design.precision,
            footprint=design.storage.footprint(design.precision),
            speeds=speeds(design.device),
            free_bytes=min(design.comm.all_gather(free)),
            mean_eigenvalue=design.guess.centred / design.n_rows,
            float64_rounding=design.rounding(torch.float64, design.guess).times,
            factorised=self.factors.dtype,
            has_reduction=self.factors.reduction is not None,
            sketch_size=sketch and sketch.size,
            expected_solves=self.expected_solves,
            has_row_kernel=kernel is not None,
            sweeps_sparse_rows=isinstance(kernel, SparseRows),
            threads=min(design.comm.all_gather(torch.get_num_threads())),
            avoids_gram=self.avoids_gram,
        )
