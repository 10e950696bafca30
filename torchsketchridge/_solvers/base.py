"""What the solvers share: the system that they solve, the fit that they return, and how its error is judged."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._features import Features
from .._linalg.products import column_norms


@dataclass(frozen=True)
class System:
    """(AAᵀ + alpha·I) dual = targets, with coef = Aᵀ dual."""

    targets: Tensor  # (n, k), centred and weighted, each of norm 1 or 0
    alpha: Tensor  # (k,), on the host
    tol: float | None
    sizes: Tensor  # (k,), the targets' relative sizes before they were normalised

    def select(self, columns: Tensor | slice) -> "System":
        there = columns if isinstance(columns, slice) else columns.to(self.targets.device)
        return replace(self, targets=self.targets[:, there], alpha=self.alpha[columns], sizes=self.sizes[there])


@dataclass
class Fit:
    """An answer to a `System`. Its errors are on the host."""

    coef: Tensor
    dual: Tensor
    size: Tensor  # ‖coef‖
    bound: Tensor  # on ‖coef - exact‖ / ‖coef‖
    error: Tensor  # estimates ‖coef - exact‖ / ‖exact‖
    history: list[Tensor] = field(default_factory=list)
    trouble: str = ""  # the cause of a miss, and its cure
    diverged: bool = False
    draws: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # a Sketch's columns and their multipliers

    def meets(self, tol: float | None) -> bool:
        return tol is not None and bool((self.error <= tol).all())


class Solver(ABC):
    """The base of `Exact`, `PCG` and `Sketch`, which are frozen records of settings and hold no data.

    It is public for annotations and `isinstance`, and is not for subclassing.
    """

    def _key(self) -> tuple[object, ...]:
        return type(self), *(tuple(v.tolist()) if isinstance(v, Tensor) else v for v in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @abstractmethod
    def _start(self, features: Features, generator: torch.Generator | None) -> "Engine": ...


class Engine(ABC):
    """A solver at work on one operator. It keeps its factorisations, so that further systems are cheap."""

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """The settings that gave the last answer, with their sizes filled in."""

    @abstractmethod
    def solve(self, system: System) -> Fit: ...


def gain(alpha: Tensor, floor: float | Tensor = 0.0) -> Tensor:
    """The largest σ / (σ² + alpha) over σ² ≥ floor: how far a residual of norm 1 can move the coefficients."""
    worst = alpha.clamp_min(floor)
    return torch.where(worst > 0, worst.sqrt() / (worst + alpha), torch.inf)


def relative_errors(distance: Tensor, size: Tensor, largest_exact: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Turn a bound on ‖coef - exact‖ into `Fit.bound` and `Fit.error`, given ‖coef‖."""
    bound = torch.where(distance == 0, 0, distance / size).nan_to_num(torch.inf, torch.inf)
    bound = torch.where(size.isfinite(), bound, torch.inf)
    # ‖exact‖ ≥ ‖coef‖ - distance. Past a bound of 1/2 the estimate is over 1, and so never passes for converged.
    error = bound / (1 - bound.clamp_max(0.5))
    if largest_exact is not None:
        error = torch.maximum(error, (distance / largest_exact).nan_to_num(0, torch.inf))
    return bound, error


@dataclass(frozen=True)
class Check:
    """A candidate, measured against X itself. Norms are on the host."""

    coef: Tensor
    fitted: Tensor  # A @ coef
    residual: Tensor  # of the system that is being solved
    residual_norm: Tensor
    coef_norm: Tensor
    vector_norm: Tensor  # of what was multiplied by Aᵀ
    rounding: float | Tensor
    is_dual: bool = True

    def distance(self, alpha: Tensor, floor: float | Tensor = 0.0) -> tuple[Tensor, Tensor]:
        """A bound on ‖coef - exact‖, in two parts: from the residual, and from rounding in the check itself.

        With M = AAᵀ + alpha·I, coef = Aᵀc + δ and r = Y - A·coef - alpha·c, the error is
        AᵀM⁻¹r - (I - AᵀM⁻¹A)δ, whose norm is at most gain·‖r‖ + ‖δ‖. The primal system has the error
        (AᵀA + alpha·I)⁻¹g for its residual g. `floor` bounds the Gram matrix's spectrum from below.
        """
        amplification = gain(alpha, floor)
        direct = amplification if self.is_dual else 1 / (alpha + floor)
        transposed = self.vector_norm if self.is_dual else _scaled(self.vector_norm, direct)
        noise = self.rounding * (_scaled(self.coef_norm, amplification) + transposed)
        return _scaled(self.residual_norm, direct), noise

    def errors(self, alpha: Tensor, floor: float | Tensor = 0.0) -> tuple[Tensor, Tensor]:
        from_residual, noise = self.distance(alpha, floor)
        return relative_errors(from_residual + noise, self.coef_norm)

    def is_too_noisy(self, alpha: Tensor, tol: float, floor: float | Tensor = 0.0) -> bool:
        return not bool((self.distance(alpha, floor)[1] <= tol / 3 * self.coef_norm).all())


def _scaled(norm: Tensor, factor: Tensor) -> Tensor:
    return torch.where(norm == 0, 0, norm * factor)


def check_dual(features: Features, system: System, dual: Tensor, dtype: torch.dtype) -> Check:
    coef, fitted = features.round_trip(dual, dtype)
    residual = (system.targets - fitted).addcmul_(dual, system.alpha.to(dual.device), value=-1)
    norms = host_norms(features, residual, coef, dual)
    return Check(coef, fitted, residual, *norms, features.rounding(dtype))


def check_primal(features: Features, system: System, coef: Tensor, dtype: torch.dtype) -> Check:
    fitted = features.times(coef.to(dtype))
    misfit = system.targets - fitted
    residual = features.transposed_times(misfit, dtype) - system.alpha.to(coef.device) * coef
    norms = host_norms(features, residual, coef, misfit)
    return Check(coef, fitted, residual, *norms, features.rounding(dtype), is_dual=False)


def host_norms(features: Features, residual: Tensor, coef: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    norms = torch.stack([column_norms(residual), features.coef_norms(coef), column_norms(vectors)])
    residual_norm, coef_norm, vector_norm = features.agree(norms).cpu()
    return residual_norm, coef_norm, vector_norm


def by_alpha(alpha: Tensor, device: torch.device) -> list[tuple[float, Tensor | slice]]:
    """Each distinct penalty, with the targets that have it."""
    values = alpha.unique().tolist()
    if len(values) == 1:
        return [(values[0], slice(None))]
    return [(value, (alpha == value).nonzero()[:, 0].to(device)) for value in values]
