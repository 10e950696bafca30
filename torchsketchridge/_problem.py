"""Between the user's units and the solvers': scale and centre on the way in, and undo that on the way out."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ._features import Features
from ._features.base import ScanNeededError
from ._linalg.products import column_norms, precise_dot
from ._memory import require
from ._solvers import Engine, Exact, Fit, Solver, System, start

DEFAULT_TOL = {torch.float32: 1e-3, torch.float64: 1e-6}


@dataclass
class Answer:
    """A solve in the user's units, with targets last. Errors are on the host; only `coef` may be float32."""

    coef: Tensor
    intercept: Tensor
    dual: Tensor
    bound: Tensor
    error: Tensor
    history: Tensor
    solver: Solver
    passes: int
    trouble: str = ""
    diverged: bool = False
    draws: list[list[tuple[Tensor, Tensor]]] = field(default_factory=list)  # a Sketch's, for each problem


@dataclass(frozen=True)
class Targets:
    """y = mean + sizes · unit, where `unit` is centred, weighted, and of norm 1 or 0."""

    unit: Tensor
    mean: Tensor
    sizes: Tensor


class Problem:
    """One X with its weights, and the solver that works on it."""

    def __init__(
        self,
        features: Features,
        weights: Tensor | None,
        fit_intercept: bool,
        solver: Solver | None = None,
        generator: torch.Generator | None = None,
        only_fits: bool = False,
    ) -> None:
        """`only_fits` promises that `fit` comes first, which lets X be measured during the solve's own pass."""
        self.features, self.settings, self.generator = features, solver, generator
        self.dtype, self.device, self.fit_intercept = features.dtype, features.device, bool(fit_intercept)
        self.heaviest = 1.0 if weights is None else float(weights.detach().max())
        self._relative_weights = None if weights is None else weights.detach() / self.heaviest
        self.claim(only_fits)

    def claim(self, only_fits: bool = False) -> None:
        """Give the operator this problem's weights. Needed again only if another problem has borrowed it."""
        self.features.weigh(self._relative_weights, self.fit_intercept)
        if only_fits:
            self.features.scan_soon()
        else:
            self.features.scan()

    @cached_property
    def engine(self) -> Engine:
        return start(self.settings, self.features, self.generator)

    @property
    def mean(self) -> Tensor:
        return self.features.moments.mean

    @property
    def weights(self) -> Tensor:
        return self.features.weights * self.heaviest

    @property
    def mean_square(self) -> float:
        """The mean squared norm of the centred, weighted rows, which is the natural unit of alpha."""
        features = self.features
        return features.moments.energy / features.n * self.heaviest / features.scale / features.scale

    def centred_times(self, coef: Tensor) -> Tensor:
        return self.features.centred_times(coef.to(torch.promote_types(coef.dtype, self.features.precision)))

    def targets(self, y: Tensor) -> Targets:
        features = self.features
        unit = features.drop_dead(y.detach()).to(torch.float64, copy=True)
        # A power of two scales exactly, and keeps the squares below in range.
        largest = torch.maximum(unit.amax(0), -unit.amin(0))
        power = largest.log2().floor_().clamp_(-1000, 1000).exp2_()
        unit /= power
        mean = torch.zeros_like(power)
        if self.fit_intercept:
            # Taking off one row first makes a constant target exactly zero.
            anchor = unit.index_select(0, features.root.argmax(0))
            shares = features.unit[:, 0].square()
            rest = shares @ unit.sub_(anchor)
            unit -= rest
            mean = (anchor[0] + rest) * power
        if features.weighted:
            unit *= features.root
        norms = column_norms(unit)
        return Targets(unit.div_(torch.where(norms > 0, norms, 1)), mean, norms * power)

    def scaled_alpha(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """The solvers' alpha, and the factor that takes their coefficients to the user's."""
        features = self.features
        scaled = alpha * features.scale / self.heaviest * features.scale
        factor = torch.full_like(scaled, features.scale)
        if not features.is_measured or features.moments.energy == 0:
            return scaled, factor
        # Once alpha dwarfs XXᵀ, coef is proportional to 1 / alpha, and solving there would only underflow.
        cap = 10 * features.moments.energy / torch.finfo(features.precision).eps
        capped = cap * self.heaviest / features.scale / alpha
        return scaled.clamp_max(cap), torch.where(scaled > cap, capped, factor)

    def system(self, targets: Targets, alpha: Tensor, tol: float | None) -> System:
        relative = (targets.sizes / targets.sizes.max()).nan_to_num(0)
        return System(targets.unit, self.scaled_alpha(alpha)[0], tol, relative)

    def fit(self, y: Tensor, alpha: Tensor, tol: float | None, dtype: torch.dtype | None = None) -> Answer:
        """Solve for `y` of shape (rows, k), with `coef` rounded to `dtype`."""
        features, dtype, k = self.features, dtype or self.dtype, len(alpha)
        needed = k * (features.width * 2 * dtype.itemsize + features.rows * 48)
        purpose = f"a solution with {features.width:,} × {k:,} coefficients"
        features.together(lambda: require(needed, self.device, purpose, "Solve for fewer targets at a time."))
        targets, rounding = self.targets(y), torch.finfo(dtype).eps / 2
        solver, fit = self._solve_in_range(targets, alpha, tol and max(tol - rounding, rounding))

        factor = self.scaled_alpha(alpha)[1] * targets.sizes.cpu()
        coef = _rescale(fit.coef, factor, dtype)
        size = fit.size * factor
        if not fit.diverged and not (size < torch.finfo(dtype).max).all():
            features.together(lambda: _refuse_overflow(coef))
        # Rounding to the result's dtype is an error like any other, and a large one near underflow.
        underflow = math.sqrt(features.p) * torch.finfo(dtype).tiny * rounding / size
        lost = torch.where(fit.size > 0, rounding + underflow.nan_to_num(torch.inf), 0)
        if tol is not None and (lost > tol / 2).any():
            fit.trouble = f"{dtype} cannot hold the coefficients that exactly. Use float64, rescale y, or raise tol."
        intercept = targets.mean
        if self.fit_intercept:
            intercept = intercept - features.total(precise_dot(self.mean, coef))
        dual = features.spread(features.agree(fit.dual)) * (factor * features.scale).to(self.device)
        bound = torch.where(alpha > 0, fit.bound + lost, torch.inf)
        history = torch.stack(fit.history) + lost if fit.history else lost.new_zeros(0, k)
        report = (solver, features.passes, fit.trouble, fit.diverged, [fit.draws])
        return Answer(coef, intercept, dual, bound, fit.error + lost, history, *report)

    def _solve_in_range(self, targets: Targets, alpha: Tensor, tol: float | None) -> tuple[Solver, Fit]:
        """If X is first measured during the solve, and that changes the scaling, solve again."""
        system = self.system(targets, alpha, tol)
        try:
            solved = self._solve(system)
            if torch.equal(system.alpha, self.scaled_alpha(alpha)[0]):
                return solved
        except ScanNeededError:
            self.features.scan()
        self.__dict__.pop("engine", None)
        return self._solve(self.system(targets, alpha, tol))

    def _solve(self, system: System) -> tuple[Solver, Fit]:
        features = self.features
        if features.freedom and not (features.is_measured and features.moments.energy == 0):
            fit = self.engine.solve(system)
            return self.engine.solver, fit
        # X does not vary, so the coefficients are zero.
        alpha, zeros = system.alpha.to(self.device), torch.zeros_like(system.alpha)
        coef = torch.zeros(features.width, len(alpha), dtype=self.dtype, device=self.device)
        dual = torch.where(alpha > 0, system.targets / alpha, 0)
        return self.settings or Exact(), Fit(coef, dual, zeros, zeros, zeros)


def _rescale(coef: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == torch.float64 or not ((factor == 0) | ((factor > 1e-30) & (factor < 1e30))).all():
        coef = coef.double()
    return coef.mul_(factor.to(coef)).to(dtype).contiguous()


def _refuse_overflow(coef: Tensor) -> None:
    if not coef.isfinite().all():
        raise ValueError(f"The coefficients overflow {coef.dtype}: scale y down, scale X up, or use float64.")
