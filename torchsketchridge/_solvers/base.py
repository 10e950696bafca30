"""All solvers are records of settings, and all run in a workspace."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from .._backend.memory import ALWAYS_FITS, free_bytes
from .._backend.native_sweeps import SparseRows
from .._backend.precision import Precision
from .._backend.speeds import speeds
from .._design import Design
from .._factorisations import Factorisations
from .._plan import solves as plan
from .._plan.costs import ProblemFacts
from .sketch.sampling import Randomness
from .system import Guess, System

Value = TypeVar("Value")
DEFAULT_MAX_STEPS = 5000  # far more than any solve that converges takes, so it only ends a hopeless one
_BYTES_PER_ROW_WITHOUT_GRAM = 1e4  # enough for a basis of 150 directions, or a sketch of 600 columns


class Solver:
    """Every solver derives from this class. Solvers are frozen records of settings, and hold no data.

    It is public for annotations and `isinstance`. Only this package may subclass it.
    """

    # The layers above ask these, in place of testing for a class.
    is_estimator: ClassVar[bool] = False  # whether its answer is a random estimate, and not the ridge solution
    may_factorise: ClassVar[bool] = True  # whether held-out fits may form a Gram matrix
    may_iterate: ClassVar[bool] = True  # whether any work may go without one

    @property
    def step_limit(self) -> int:
        """Return the most steps that an iterative method may take."""
        return getattr(self, "max_steps", None) or DEFAULT_MAX_STEPS

    def list_attempts(self, design: Design, facts: ProblemFacts, request: plan.Request) -> list[plan.Attempt]:
        """Return the attempts to make, in order. Raise if this solver cannot read this design."""
        raise NotImplementedError

    def _key(self) -> tuple[object, ...]:
        """Return the solver's class and settings in a form that can be compared and hashed."""
        return type(self), *(tuple(v.tolist()) if isinstance(v, Tensor) else v for v in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Automatic(Solver):
    """This stands for `solver=None`, and lists the attempts that the plan expects to be fastest."""

    def list_attempts(self, design: Design, facts: ProblemFacts, request: plan.Request) -> list[plan.Attempt]:
        return plan.by_default(facts, request)


AUTOMATIC = Automatic()


class Workspace:
    """A `Workspace` holds a design and all that has been computed from it. Nothing in it depends on a target."""

    def __init__(
        self, factorisations: Factorisations, randomness: Randomness, expected_solves: int, avoids_gram: bool
    ) -> None:
        self.design = factorisations.design
        self.factorisations = factorisations
        self.randomness = randomness
        self.expected_solves = expected_solves  # over which the plan spreads the cost of a factorisation
        self.avoids_gram = avoids_gram
        self.sketch_size: int | None = None  # of the preconditioner, once one is kept
        self._guess: Callable[[System], Guess | None] | None = None
        self._kept: dict[Hashable, Any] = {}

    def keep(self, kind: type[Value], make: Callable[[], Value], *variant: Hashable) -> Value:
        """Return the one value of this type and variant, which is made when it is first asked for."""
        key = kind, *variant
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def offer_guess(self, guess: Callable[[System], Guess | None]) -> None:
        """Offer the next solve a function that may know a dual to start from."""
        self._guess = guess

    def take_guess(self, system: System) -> Guess | None:
        """Return a dual to start this system from, if one was offered. An offer serves once."""
        guess, self._guess = self._guess, None
        return None if guess is None or system.prior is not None else guess(system)

    def first_precision(self, alpha: float, accuracy: float, vectors: int = 0) -> Precision:
        """Return the precision from which to climb to a Gram matrix that has this accuracy at alpha.

        This many vectors will be multiplied in it too.
        """
        held = self.factorisations.dtype
        if held is not None and not self.factorisations.is_rough:
            return Precision.of(held)
        if not self.design.has_columns:  # K costs nothing to form, and a rough one would save nothing
            return Precision.of(self.design.precision)
        return plan.unchecked_precision(self.facts(), alpha, accuracy, vectors)

    def facts(self) -> ProblemFacts:
        """Return all that the plan knows of this problem. It is the same on every rank."""
        design = self.design
        largest_need = 64 * max(design.gram_order**2, 256 * design.n_rows)
        free = free_bytes(design.device) if largest_need > ALWAYS_FITS else torch.inf
        if self.avoids_gram:
            free = min(free, _BYTES_PER_ROW_WITHOUT_GRAM * design.n_rows)
        threads, all_speeds = zip(*design.gathered((torch.get_num_threads(), speeds(design.device))), strict=True)
        kernel, _ = design.rows.kernel() or (None, None)
        return ProblemFacts(
            n_rows=design.n_rows,
            n_columns=design.n_columns,
            is_dual=design.is_dual,
            precision=design.precision,
            footprint=design.footprint(),
            speeds=all_speeds[0],  # ranks may have unlike processors
            free_bytes=min(design.gathered(free)),
            mean_eigenvalue=design.estimated_norms.centred / design.n_rows,
            float64_rounding=design.rounding(torch.float64, design.estimated_norms).times,
            factorised=self.factorisations.dtype,
            holds_rough_gram=self.factorisations.is_rough,
            fits_single=design.fits_single,
            has_whole_gram=design.has_whole_gram,
            has_reduction=self.factorisations.reduction is not None,
            sketch_size=self.sketch_size,
            expected_solves=self.expected_solves,
            has_row_kernel=kernel is not None,
            sweeps_sparse_rows=isinstance(kernel, SparseRows),
            threads=min(threads),
            avoids_gram=self.avoids_gram,
            has_columns=design.has_columns,
        )
