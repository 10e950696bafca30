"""Fitting a head to a summary: alpha by cross-validation between the folds' moments, and one solve on their sum."""

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._api.cv import check_alphas
from .._backend.factor import eigh, fixed_probes
from .._backend.host import Array, to_device, to_host
from .._backend.precision import EPSILON
from .._backend.products import matmul
from .._backend.progress import track
from .._backend.warnings import warn
from .._design.rounding import epsilons_of, is_rounding
from .._held_out.base import Curve, best_indices
from .._held_out.losses import make_loss
from .._problem.single import DEFAULT_TOL
from .._selection.calibration import check_classes, fit_temperature
from .._selection.grid import EDGE_GAIN, default_alphas, warn_of_edge
from .._solvers.normal_equations import NormalEquations
from .moments import Moments
from .rows import Rows, encode
from .settings import Fitted, Report, Settings
from .summary import Summary

_MOST_UNASSIGNED = 0.25  # of the rows; past this the folds do not stand for the data
_DRAWS = 4096


@dataclass(frozen=True)
class _MomentFit:
    """The ridge fits to some moments. Columns of zero scale are left out."""

    moments: Moments  # about the origin, if there is no intercept
    scales: Tensor  # (p,)

    @cached_property
    def kept(self) -> Tensor:
        return self.scales.nonzero()[:, 0]

    def scaled(self, moments: Moments) -> tuple[Tensor, Tensor]:
        scales, scatter, cross = self.scales[self.kept, None], moments.scatter, moments.cross
        if len(self.kept) < len(scatter):
            scatter, cross = scatter[self.kept[:, None], self.kept], cross[self.kept]
        return (scatter, cross) if (scales == 1).all() else ((scatter * scales).mul_(scales.T), cross * scales)

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(*self.scaled(self.moments))

    @cached_property
    def rotated(self) -> Tensor:
        return self.equations.spectrum.rotate(self.equations.cross)

    def filters(self, alphas: Array) -> Tensor:
        """(rank, alphas)."""
        values = self.equations.spectrum.values[:, None]
        return torch.where(values > 0, 1 / (values + to_device(alphas, values.device)), 0)

    def squared_errors(self, test: Moments, alphas: Array) -> Tensor:
        """Summed over the test rows and the targets."""
        test, vectors = test.about(self.moments.mean, self.moments.target_mean), self.equations.spectrum.vectors
        scatter, cross = self.scaled(test)
        filters, linear = self.filters(alphas), (matmul(vectors.T, cross) * self.rotated).sum(1)
        quadratic = matmul(vectors.T, matmul(scatter, vectors)).mul_(matmul(self.rotated, self.rotated.T))
        return test.target_scatter.sum() - 2 * linear @ filters + (filters * (quadratic @ filters)).sum(0)

    def coef(self, alpha: Array) -> Tensor:
        """Return the unchecked (p, k) coefficients from the spectrum, given an alpha for each target."""
        return self._in_own_units(matmul(self.equations.spectrum.vectors, self.rotated * self.filters(alpha)))

    def checked_coef(self, alpha: Array, tol: float) -> tuple[Tensor, Array]:
        if not len(self.kept):
            return torch.zeros_like(self.moments.cross), np.zeros(len(alpha))
        coef, errors = self.equations.solve(alpha, tol)
        return self._in_own_units(coef), errors

    def _in_own_units(self, coef: Tensor) -> Tensor:
        whole = coef.new_zeros(len(self.scales), coef.shape[1])
        return whole.index_copy_(0, self.kept, coef * self.scales[self.kept, None])

    def predict(self, features: Tensor, coef: Tensor) -> Tensor:
        return matmul(features.to(coef.device).double() - self.moments.mean, coef) + self.moments.target_mean


class _MomentFolds:
    def __init__(self, summary: Summary, settings: Settings) -> None:
        self.summary, self.settings = summary, settings
        total = functools.reduce(operator.add, summary.folds, summary.unassigned)
        if not total.count:
            raise ValueError("sample_weight was zero for every row: add rows of positive weight.")
        variances = total.scatter.diagonal() / total.weight
        # Only standardising would magnify float32's rounding.
        epsilons = epsilons_of(summary.digits).clamp_max(1 if settings.standardize else EPSILON)
        is_constant = is_rounding(variances.sqrt(), total.mean, epsilons)
        varies = ~is_constant | ((total.mean != 0) & (not (settings.fit_intercept or settings.standardize)))
        self.whole = self._model(
            total, torch.where(varies, variances.rsqrt() if settings.standardize else 1.0, 0).double()
        )
        held = [number for number, fold in enumerate(summary.folds) if fold.count]
        is_fair = len(held) > 1 and summary.unassigned.count <= _MOST_UNASSIGNED * total.count
        self.numbers = held if is_fair and len(self.whole.kept) else []

    def _model(self, moments: Moments, scales: Tensor) -> _MomentFit:
        origin = map(torch.zeros_like, (moments.mean, moments.target_mean))
        return _MomentFit(moments if self.settings.fit_intercept else moments.about(*origin), scales)

    def trained(self) -> Iterator[tuple[int, _MomentFit]]:
        """Yield each fold's number, with the fit to the other folds."""
        for number in track(self.numbers, "cross-validating", "fold"):
            others = (fold for other, fold in enumerate(self.summary.folds) if other != number)
            yield (
                number,
                self._model(functools.reduce(operator.add, others, self.summary.unassigned), self.whole.scales),
            )

    def sampled(self, number: int) -> Rows:
        """The fold's rows in the sample, weighted to stand for all."""
        sample = self.summary.sample
        assert sample is not None and sample.rows.groups is not None
        rows = replace(sample.rows, weights=sample.weights(sum(fold.count for fold in self.summary.folds)))
        return rows.take((sample.rows.groups == number).nonzero()[:, 0])


def fit_summary(summary: Summary, has_labels: bool, settings: Settings, dtype: torch.dtype) -> Fitted:
    """`summary` has the head's outputs."""
    tol = settings.tol or DEFAULT_TOL[dtype]
    folds, fixed, k = _MomentFolds(summary, settings), settings.fixed_alpha, settings.out_features
    if settings.calibrate and len(folds.whole.kept):
        _check_calibration(folds, has_labels)
    models: list[tuple[int, _MomentFit]] = []
    curve, name = None, None
    if fixed is None:
        curve, name = _choose(folds, models)
        alpha = np.full(k, curve.alphas[best_indices(curve, None, per_target=False)[0]])
    else:
        alpha = to_host(fixed).copy()
    coef, errors = folds.whole.checked_coef(alpha, tol)
    if not (errors <= tol).all():
        warn(
            f"alpha={alpha.min():.3g} is too small for the accumulated moments to confirm tol={tol:g}: "
            "they are nearly singular. Raise alpha, or fit on the rows themselves."
        )
    report = Report(bool((errors <= tol).all()), torch.from_numpy(errors), cv=name)
    if curve is not None:
        report = replace(report, alphas=torch.from_numpy(curve.alphas), losses=torch.from_numpy(curve.chosen[:, 0]))
    if settings.calibrate:
        temperature = _temperature(folds, models or folds.trained(), alpha) if len(folds.whole.kept) else 1.0
        report = replace(report, temperature=temperature)
    moments = folds.whole.moments
    is_one = fixed is None or not np.ndim(settings.alpha)
    intercept = moments.target_mean - moments.mean @ coef
    return Fitted(coef, intercept, float(alpha[0]) if is_one else torch.from_numpy(alpha), report)


# Choosing alpha


def _choose(folds: _MomentFolds, models: list[tuple[int, _MomentFit]]) -> tuple[Curve, str]:
    """Return the curve of losses and its method's name. Each fold's fit goes in `models` if calibration wants it."""
    settings, whole = folds.settings, folds.whole
    scatter = whole.equations.scatter
    default = default_alphas(float(scatter.diagonal().sum()) / whole.moments.count)
    given = check_alphas(settings.alphas, settings.cv)
    grid = default if given is None else given
    # Other alphas cost next to nothing here, so the curve is also read well beyond the grid.
    lowest = max(default[0] * 0.99e-7, 100 * whole.equations.noise)
    if whole.equations.is_graded:  # the smallest column then sets the scale
        lowest = 1e-6 * float(scatter.diagonal().min()) / whole.moments.count
    halves = np.arange(max(0, int(2 * np.log10(default[0] / lowest))), 0, -1)
    beyond = np.r_[default[0] * 10 ** (-halves / 2), default[-1] * np.logspace(0.5, 3, 6)]
    beyond = beyond if given is None else np.r_[beyond, default]
    alphas, name = np.r_[grid, beyond], "folds" if folds.numbers and settings.cv != "gcv" else "gcv"
    if name == "gcv" and settings.cv != "gcv" and not folds.summary.unassigned.count and len(whole.kept):
        warn(
            "All rows fall in one fold, as one group does. So alpha is chosen as if they were independent.", UserWarning
        )
    if settings.loss != "mse" and (name == "gcv" or folds.summary.sample is None):
        raise ValueError("loss needs rows, and these moments come with none: use loss='mse', or keep_rows=True.")

    squared = _by_gcv(whole, alphas, settings) if name == "gcv" else _by_folds(folds, alphas, models)
    squared = np.where(np.isfinite(squared), squared, np.inf)[:, None] / settings.out_features
    own, best = squared[: len(grid)].min(), int(squared.argmin())
    used = np.arange(len(grid))
    if given is None and squared[best] < (1 - EDGE_GAIN / 4) * own:
        used = np.argsort(alphas)
    elif len(set(grid)) > 1 and squared[best] < (1 - EDGE_GAIN) * own:
        edge = float(grid[squared[: len(grid)].argmin()])
        if edge in (grid.min(), grid.max()) and not grid.min() <= alphas[best] <= grid.max():
            effect = f"lowers the held-out squared error by {1 - float(squared[best, 0]) / own:.0%}"
            warn_of_edge(edge, "largest" if edge == grid.max() else "smallest", float(alphas[best]), effect)
    alphas, squared = alphas[used], squared[used]
    chosen = squared if settings.loss == "mse" else _on_sample(folds, models, alphas)
    return Curve(alphas, squared, chosen, np.ones(len(alphas), dtype=bool)), name


def _by_folds(folds: _MomentFolds, alphas: Array, models: list[tuple[int, _MomentFit]]) -> Array:
    total, tests = np.zeros(len(alphas)), folds.summary.folds
    for number, model in folds.trained():
        total += to_host(model.squared_errors(tests[number], alphas))
        if folds.settings.calibrate or folds.settings.loss != "mse":
            models.append((number, model))
    return np.maximum(total, 0) / sum(test.weight for test in tests)


def _by_gcv(whole: _MomentFit, alphas: Array, settings: Settings) -> Array:
    moments = whole.moments
    if not len(whole.kept):
        return np.full(len(alphas), float(moments.target_scatter.sum()) / moments.weight)
    values = whole.equations.spectrum.values[:, None]
    explained = torch.where(values > 0, whole.rotated.square().sum(1, keepdim=True) / values, 0)
    fitted = values * whole.filters(alphas)
    residual = (moments.target_scatter.sum() - explained.sum()).clamp_min(0) + (explained * (1 - fitted).square()).sum(
        0
    )
    freedom = (moments.count - settings.fit_intercept - fitted.sum(0)) / moments.count
    return to_host(residual / moments.weight / freedom.square())


def _on_sample(folds: _MomentFolds, models: list[tuple[int, _MomentFit]], alphas: Array) -> Array:
    """The user's loss, averaged over the folds."""
    k, total, count = folds.settings.out_features, np.zeros(len(alphas)), 0
    for number, model in models:
        if len(rows := folds.sampled(number)):
            y = encode(rows.targets, k).to(model.scales.device).double()
            loss, shares = make_loss(folds.settings.loss, y, False), (rows.all_weights / rows.all_weights.sum()).to(y)
            assert loss is not None
            predictions = (model.predict(rows.features, model.coef(np.full(k, alpha))) for alpha in alphas)
            total, count = total + [float(loss(found[:, None], y, shares).mean()) for found in predictions], count + 1
    return np.nan_to_num(total / count, nan=np.inf)[:, None]


# Calibrating


def _check_calibration(folds: _MomentFolds, has_labels: bool) -> None:
    if not folds.numbers:
        raise ValueError(
            "calibrate needs held-out predictions, and these moments cannot be split: they come from one group, or "
            "mostly from a state of format 1. Add more data, or fit without calibrate."
        )
    if folds.summary.sample is not None:
        check_classes(folds.summary.sample.rows.targets)
    elif not has_labels:
        raise ValueError("calibrate needs classes: give the accumulator integer labels.")


def _temperature(folds: _MomentFolds, models: Iterable[tuple[int, _MomentFit]], alpha: Array) -> float:
    parts, sample = [], folds.summary.sample
    for number, model in models:
        coef = model.coef(alpha)
        if sample is None:
            parts.append(_gaussian_scores(model, coef, folds.summary.folds[number], number))
        elif len(rows := folds.sampled(number)):
            parts.append((model.predict(rows.features, coef), rows.targets.to(coef.device), rows.all_weights.to(coef)))
    scores, targets, weights = (torch.cat(side) for side in zip(*parts, strict=True))
    return fit_temperature(scores, targets, weights, folds.summary.count if sample is None else None)


def _gaussian_scores(model: _MomentFit, coef: Tensor, test: Moments, number: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw scores, in place of rows, with the fold's true class means and covariance within the classes."""
    present = (test.target_mean > 0).nonzero()[:, 0]
    weights = test.weight * test.target_mean[present]
    offsets = matmul(test.cross[:, present].T, coef) / weights[:, None]
    within = (matmul(coef.T, matmul(test.scatter, coef)) - (offsets.T * weights) @ offsets) / test.weight
    values, vectors = eigh(within * test.count / max(1, test.count - len(present)))
    each = max(2, _DRAWS // 5 // len(present))
    noise = fixed_probes((number + 1) * each * len(present), len(within), coef.device)[-each * len(present) :]
    means = (model.predict(test.mean[None], coef) + offsets).repeat(each, 1)
    return means + (noise * values.clamp_min(0).sqrt()) @ vectors.T, present.repeat(each), weights.repeat(each)
