"""Every solver is given a `System`, and returns a `Fit`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import EPSILON
from .._backend.ranges import SAFE_NORM, is_within

_NARROWING = 8 * 2.0**-23  # covers rounding coef to float32, and taking it to the user's units there


class Guess(NamedTuple):
    """A `Guess` is a dual to start from, with AAᵀ times it. Neither is trusted."""

    dual: Tensor
    image: Tensor


@dataclass(frozen=True)
class System:
    """A `System` asks to minimise ‖targets - A·coef‖² + alpha·‖coef - prior‖², for each column.

    With M = AAᵀ + alpha·I, the solution is coef = prior + Aᵀ·dual, where M·dual = targets - A·prior. Only gradients
    have a prior.
    """

    targets: Tensor  # (n, k), projected, each of norm at most 1
    alpha: Array  # (k,)
    tol: float | None
    sizes: Array  # (k,), the targets' relative norms in the user's units
    noise: Array  # (k,), a bound on the rounding error in `targets`, and in a sum with them
    prior: Tensor | None = None  # (p, k)
    initial_dual: Tensor | None = None  # (n, k), a dual that an iterative method may start from
    guess: Guess | None = None  # for the first attempt alone
    needs_dual: bool = False  # whether `tol` covers the dual too
    needs_coef: bool = True  # if not, `Fit.coef` may be None
    repeats: int = 1  # how many systems like this one the call will solve, which share the cost of a factorisation

    @staticmethod
    def of(targets: Tensor, alpha: Array | float, tol: float | None) -> "System":
        """Return the system for exact targets of about unit norm."""
        ones = np.ones(targets.shape[-1])
        return System(targets, alpha * ones, tol, ones, 2 * EPSILON * ones)

    def select(self, index: Array) -> "System":
        """Return the system for the targets at these indices."""
        there = to_device(index, self.targets.device)
        tensors = {name: getattr(self, name) for name in ("targets", "prior", "initial_dual")}
        parts = {name: tensor[:, there] for name, tensor in tensors.items() if tensor is not None}
        return replace(self, alpha=self.alpha[index], sizes=self.sizes[index], noise=self.noise[index], **parts)


@dataclass(frozen=True)
class Errors:
    """`Errors` are relative, with one for each target."""

    bound: Array  # on ‖coef - exact‖ / ‖coef‖
    estimate: Array  # of ‖coef - exact‖ / ‖exact‖, which `tol` is held against
    dual: Array  # the same for the dual, or zero if that is not asked for

    @property
    def worst(self) -> Array:
        """Return the larger of the errors that `tol` covers."""
        return np.maximum(self.estimate, self.dual)

    @staticmethod
    def uniform(value: float, shape: int | tuple[int, ...]) -> "Errors":
        return Errors(*(np.full(shape, value) for _ in range(3)))

    def assign(self, place: Any, other: "Errors", source: Any = ...) -> None:
        """Copy the errors at `source` in another to `place` in these."""
        for name in ("bound", "estimate", "dual"):
            getattr(self, name)[place] = getattr(other, name)[source]


@dataclass
class Fit:
    """A `Fit` is an answer to a `System`, in the design's units."""

    coef: Tensor | None
    dual: Tensor
    coef_norm: Array
    errors: Errors
    solver: Any  # the `Solver` that gave it, with its sizes filled in
    history: list[Array] = field(default_factory=list)
    min_eigenvalue_bound: float = 0.0  # the lower bound on the Gram matrix's spectrum that the errors rest on
    advice: str = ""  # the cause of a miss, and its cure
    diverged: bool = False
    draws: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # a Sketch's columns and their multipliers

    def unmet(self, tol: float) -> Array:
        """Return the indices of the targets that miss `tol`."""
        return np.flatnonzero(~(self.errors.worst <= tol))

    def improved_by(self, later: "Fit", index: Array, tol: float) -> "Fit":
        """Take a later fit of the targets at `index` wherever it is better. This fit may be written to.

        Bounds over 1 rank nothing, and then the later fit, which had more work, is preferred.
        """
        is_better = later.errors.worst <= np.maximum(self.errors.worst[index], 1)
        is_better |= (self.errors.worst[index] >= 1) & np.isfinite(later.coef_norm)
        if is_better.all() and len(index) == len(self.coef_norm):
            return later
        places = index[is_better]
        sources = np.flatnonzero(is_better)
        to, start = (to_device(part, self.dual.device) for part in (places, sources))
        coef, errors = None, later.errors
        if self.coef is not None and later.coef is not None:
            coef = self.coef
            is_wider = later.coef.itemsize > self.coef.itemsize
            if is_wider and later._can_spare_digits(sources, tol):  # so a few targets do not double the memory of all
                errors = Errors(errors.bound + _NARROWING, errors.estimate + _NARROWING, errors.dual)
            elif is_wider:
                coef = coef.double()
            coef[:, to] = later.coef[:, start].to(coef.dtype)
        dual = self.dual.index_copy(1, to, later.dual[:, start])
        self.coef_norm[places] = later.coef_norm[sources]
        self.errors.assign(places, errors, sources)
        return replace(later, coef=coef, dual=dual, coef_norm=self.coef_norm, errors=self.errors)

    def _can_spare_digits(self, index: Array, tol: float) -> bool:
        """Return whether these targets would still meet `tol` with their coefficients in float32."""
        norms = self.coef_norm[index]
        is_in_range = is_within(norms, SAFE_NORM)
        return bool((is_in_range & (self.errors.worst[index] + _NARROWING <= min(tol, 0.1))).all())
