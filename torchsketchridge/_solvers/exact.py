"""The direct solver. It starts in the cheapest precision, checks the answer against X, and climbs if it must."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._features import Features
from .._linalg.products import column_norms, matmul
from .._linalg.speeds import speeds
from .base import Check, Engine, Fit, Solver, System, check_dual, check_primal, gain, relative_errors
from .factors import Gram, Orthogonal, Spectrum, sample_rules_out, sketched_residual_norms

_MOST_REFINEMENTS = 12
_MANY_TARGETS = 256
_FLOAT64_IS_FREE = 2e-4  # seconds of Gram matrix under which float32 saves less than a second attempt would cost


@dataclass(frozen=True, eq=False)
class Exact(Solver):
    """Factorise the smaller Gram matrix: XXᵀ for wide X, XᵀX for tall X.

    The answer is checked against X and refined until it meets `tol`. If float32 is not enough, the Gram matrix
    is formed again in float64; if that loses the answer too, X itself is factorised. With `s = min(n, p)`, it
    takes about `n·p·s + s³/3` operations and memory for three `s × s` matrices.
    """

    def _start(self, features: Features, generator: torch.Generator | None) -> "ExactEngine":
        return ExactEngine(features)


def first_dtype(features: Features) -> torch.dtype:
    small = features.rows * features.p * features.side < _FLOAT64_IS_FREE * speeds(features.device).flops
    return torch.float64 if small else features.precision


def exact_seconds(features: Features, vectors: int, alphas: int = 1) -> float:
    cost, speed, dtype = features.cost(), speeds(features.device), first_dtype(features)
    factorise = min(alphas * speed.cholesky_seconds(features.side, dtype), speed.eigh_seconds(features.side, dtype))
    substitute = 4 * features.side**2 * vectors / speed.rate(dtype)
    # Fresh memory, centring and copies for the Gram matrix. They weigh most on sides of about a thousand.
    handling = 100 * features.side**2 * dtype.itemsize / speed.bandwidth
    return 3 * cost.read + cost.gram + handling + factorise + substitute + cost.step(vectors)


class ExactEngine(Engine):
    def __init__(self, features: Features) -> None:
        self.features = features
        self._factor: Gram | Orthogonal | None = None

    @property
    def solver(self) -> Exact:
        return Exact()

    def _current(self) -> Gram | Orthogonal:
        if self._factor is None:
            self._factor = Gram(self.features, first_dtype(self.features))
        return self._factor

    def climb(self) -> Gram | Orthogonal:
        """Move to the next more accurate factorisation."""
        was_float32 = isinstance(self._factor, Gram) and self._factor.dtype == torch.float32
        self._factor = None  # free it first
        self._factor = Gram(self.features, torch.float64) if was_float32 else Orthogonal(self.features)
        if not math.isfinite(self.features.moments.energy):
            raise ValueError("X is so large that its squares overflow float64: divide it by a constant.")
        return self._factor

    def factor_resolving(self, alpha: float, accuracy: float) -> Gram | Orthogonal:
        """The cheapest factorisation that knows each eigenvalue of Gram + alpha·I to the fraction `accuracy`."""
        if self._factor is None and (accuracy < 1e-5 or self._float32_is_hopeless(alpha, accuracy)):
            self._factor = Gram(self.features, torch.float64)
        while isinstance(factor := self._current(), Gram) and not factor.resolves(alpha, accuracy):
            del factor
            self.climb()
        return factor

    def _float32_is_hopeless(self, alpha: float, accuracy: float) -> bool:
        dtype = first_dtype(self.features)
        return dtype == torch.float32 and sample_rules_out(self.features, dtype, alpha, accuracy)

    def spectrum(self, alpha: float) -> Spectrum:
        """Float64 eigenpairs that are accurate enough for the penalty `alpha`."""
        return self.factor_resolving(alpha, 1e-6).spectrum()

    def solve(self, system: System) -> Fit:
        history: list[Tensor] = []
        while isinstance(self._current(), Gram):
            if (fit := self._refine(system, history)) is not None:
                return fit
            self.climb()
        assert isinstance(self._factor, Orthogonal)
        return _solve_orthogonal(self._factor, system, history)

    def _refine(self, system: System, history: list[Tensor], *, may_spot_check: bool = True) -> Fit | None:
        """Solve, then correct by the residual for as long as that helps. None if `tol` is out of reach."""
        features, gram, tol, alpha = self.features, self._factor, system.tol, system.alpha
        assert isinstance(gram, Gram) and tol is not None
        if not gram.is_finite:
            return None
        smallest_alpha, dtype = float(alpha.min()), gram.dtype

        def noisy(floor: float) -> bool:
            return features.rounding(dtype) * float(gain(alpha, floor).max()) > tol / 8

        floor = gram.floor(smallest_alpha) if noisy(0.0) or not features.uses_dual else 0.0
        if smallest_alpha + floor == 0:
            return None
        dtype = torch.float64 if noisy(floor) else dtype
        check = check_dual if features.uses_dual else check_primal
        right = system.targets if features.uses_dual else features.transposed_times(system.targets, dtype).double()
        unknown, previous = gram.solve(right, alpha), math.inf
        if not features.everywhere(math.isfinite(float(unknown.sum()))):
            return None
        if may_spot_check and features.uses_dual and len(alpha) > _MANY_TARGETS:
            checked = _spot_check(features, system, unknown, dtype)
            bound, error = checked.errors(alpha, floor)
            doubtful = (~(error <= tol)).nonzero()[:, 0]
            if len(doubtful) <= len(alpha) / 2:
                fit = Fit(checked.coef, unknown, checked.coef_norm, bound, error, [*history, error])
                return self._mend(fit, system, doubtful) if len(doubtful) else fit
            del checked
        for _ in range(_MOST_REFINEMENTS):
            checked = check(features, system, unknown, dtype)
            bound, error = checked.errors(alpha, floor)
            if not (error <= tol).all():
                floor = gram.floor(smallest_alpha)
                bound, error = checked.errors(alpha, floor)
            history.append(error)
            if (error <= tol).all():
                dual = unknown if features.uses_dual else _dual_from_primal(gram, system, checked)
                return Fit(checked.coef, dual, checked.coef_norm, bound, error, history)
            if dtype == torch.float32:  # float64 residuals refine further, and cost little beside a new Gram matrix
                dtype = torch.float64
            elif not float(bound.max()) < previous / 2 or checked.is_too_noisy(alpha, 3 * tol, floor):
                break
            else:
                previous = float(bound.max())
            unknown = unknown + gram.solve(checked.residual, alpha)
        return None

    def _mend(self, fit: Fit, system: System, targets: Tensor) -> Fit | None:
        """Solve again, with the full check, for the few targets that a spot check could not clear."""
        part = self._refine(system.select(targets), [], may_spot_check=False)
        if part is None:
            return None
        there, rounding = targets.to(fit.coef.device), torch.finfo(fit.coef.dtype).eps / 2
        fit.coef[:, there], fit.dual[:, there] = part.coef.to(fit.coef.dtype), part.dual
        fit.size[targets], fit.bound[targets], fit.error[targets] = (
            part.size,
            part.bound + rounding,
            part.error + rounding,
        )
        return fit


def _spot_check(features: Features, system: System, dual: Tensor, dtype: torch.dtype) -> Check:
    """Check many targets without the second product, which would double the time. Gives no residual vectors."""
    coef = features.transposed_times(dual, dtype)
    wanted = torch.addcmul(system.targets, dual, system.alpha.to(dual.device), value=-1)
    norms = [sketched_residual_norms(features, wanted, coef), features.coef_norms(coef), column_norms(dual)]
    residual_norm, coef_norm, dual_norm = features.agree(torch.stack(norms)).cpu()
    return Check(coef, wanted[:0], wanted[:0], residual_norm, coef_norm, dual_norm, features.rounding(dtype))


def _dual_from_primal(factor: Gram | Orthogonal, system: System, checked: Check) -> Tensor:
    alpha = system.alpha.to(checked.coef.device)
    dual = (system.targets - checked.fitted) / alpha
    if (system.alpha == 0).any():  # no dual solves the system: give the least one that yields coef
        if isinstance(factor, Gram):
            inner = factor.solve(checked.coef, system.alpha)
        else:
            inner = factor.spectrum().solve(checked.coef, system.alpha, truncate=True)
        dual = torch.where(alpha > 0, dual, factor.features.times(inner))
    return dual


def _solve_orthogonal(factor: Orthogonal, system: System, history: list[Tensor]) -> Fit:
    """Solve on the numerical range of A. No residual can judge this answer, so perturbation theory does."""
    features, spectrum, alpha = factor.features, factor.spectrum(), system.alpha
    if features.uses_dual:
        in_range = spectrum.solve(system.targets, alpha, truncate=True)
        coef = features.transposed_times(in_range, torch.float64)
        null_vectors = spectrum.vectors[:, spectrum.values == 0]
        misfit = matmul(null_vectors, matmul(null_vectors.T, system.targets))
        there = alpha.to(misfit.device)
        dual = in_range + torch.where(there > 0, misfit / there, 0)
    else:
        coef = system.targets.new_zeros(features.p, len(alpha))
        for _ in range(3):  # two corrections make the seminormal equations as accurate as QR
            residual = check_primal(features, system, coef, torch.float64).residual
            coef = coef + spectrum.solve(residual, alpha, truncate=True)
        checked = check_primal(features, system, coef, torch.float64)
        dual, misfit = _dual_from_primal(factor, system, checked), system.targets - checked.fitted
        in_range = features.times(spectrum.solve(coef, alpha, truncate=True))

    norms = torch.stack([features.coef_norms(coef), column_norms(in_range), column_norms(misfit)])
    size, dual_norm, misfit_norm = features.agree(norms).cpu()
    floor = float(torch.where(spectrum.values > 0, spectrum.values, spectrum.values[-1]).min())
    perturbation = features.rounding(torch.float64)
    distance = perturbation * (size * gain(alpha, floor) + dual_norm + misfit_norm / (floor + alpha))
    dropped = torch.where(misfit_norm > 0, (factor.largest_dropped + perturbation) * misfit_norm / alpha, 0)
    bound = relative_errors(distance + dropped * factor.drops_any, size)[0]
    if factor.drops_any and _has_faint_parts(features, 1e5 * factor.cutoff):
        distance = distance + dropped
    elif factor.largest_dropped > perturbation:  # too large for rounding; only alpha = 0 goes by numerical rank
        distance = distance + torch.where(alpha > 0, dropped, 0)
    # Targets that are orthogonal to X have coefficients of exactly zero, which have no relative error.
    energy = features.moments.energy
    error = relative_errors(distance, size.maximum(1e-7 * math.sqrt(energy) / (energy + alpha)))[1]
    trouble = (
        "X is too badly conditioned at this alpha for float64 to settle the coefficients. "
        "Raise alpha, bring the columns and weights to similar scales, or raise tol."
    )
    return Fit(coef, dual, size, bound, error, [*history, error], trouble)


def _has_faint_parts(features: Features, level: float) -> bool:
    """Whether a column or a weight is so small that what was dropped as rounding noise may have been data."""
    moments = features.moments
    faint_column = bool(((moments.squares > 0) & (moments.squares < level**2)).any())
    faint_row = float(features.root.min()) ** 2 * moments.energy / features.total_weight < level**2
    return not features.everywhere(not (faint_column or faint_row))
