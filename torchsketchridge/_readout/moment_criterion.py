"""The grid's usual rules search the losses of cross-validation between the folds' moments, or of GCV on their sum."""

import numpy as np
import torch

from .._backend.host import Array, to_host
from .._backend.warnings import warn
from .._held_out.base import TIE, Curve
from .._held_out.losses import make_loss
from .._selection.criterion import Criterion
from .._selection.grid import reachable_alphas
from .moment_fits import MomentFit, MomentFolds
from .rows import encode
from .settings import Settings

_LOWEST_ALPHA = 1e-13  # of m, or more where the rounding of the moments comes within `_CLEAR_OF_NOISE` of that
_CLEAR_OF_NOISE = 100  # so that rounding moves a loss by 1% at most
_NEGLIGIBLE = 1e-10  # of the variance: a squared error is a difference of moments, and less than this is its rounding


class MomentCriterion(Criterion):
    """This criterion is the mean loss over the head's outputs, treated as that of one target.

    Each fold costs an eigendecomposition, and then an alpha costs next to nothing. So the squared errors are found in
    one go, at every alpha that the search from `given` can reach.
    """

    def __init__(self, folds: MomentFolds, given: Array | None) -> None:
        settings, whole = folds.settings, folds.whole
        self._folds = folds
        self._whole = whole
        is_gcv = settings.cv == "gcv" or not folds.numbers
        self.name = "gcv" if is_gcv else "folds"
        self.n_rows = whole.moments.count
        self.dimension = self.n_rows - settings.fit_intercept
        self.mean_square = float(whole.equations.scatter.diagonal().sum()) / self.n_rows
        self.is_trivial = not len(whole.kept)
        if is_gcv and settings.cv != "gcv" and not folds.summary.unassigned.count and not self.is_trivial:
            message = "All rows fall in one fold, as one group does. So alpha is chosen as if they were independent."
            warn(message, UserWarning)
        if settings.loss != "mse" and (is_gcv or folds.summary.sample is None):
            raise ValueError("loss needs rows, and these moments come with none: use loss='mse', or keep_rows=True.")

        self._alphas = reachable_alphas(self, given)
        squared = _by_gcv(whole, self._alphas, settings) if is_gcv else _by_folds(folds, self._alphas)
        self._squared = np.where(np.isfinite(squared), squared, np.inf)[:, None] / settings.out_features

    def curve(self, alphas: Array) -> Curve:
        squared = self.squared_errors(np.zeros(1, dtype=int), alphas)
        losses = squared if self._folds.settings.loss == "mse" else _on_sample(self._folds, alphas)
        return Curve(alphas, squared, losses, np.ones(len(alphas), dtype=bool))

    def squared_errors(self, targets: Array, alphas: Array) -> Array:
        places = np.searchsorted(self._alphas, alphas * (1 - TIE))  # a step may round another way
        assert (self._alphas[places] <= alphas * (1 + TIE)).all(), "reachable_alphas has left one out"
        return self._squared[places]

    def negligible_errors(self) -> Array:
        moments = self._whole.moments
        return _NEGLIGIBLE * to_host(moments.target_scatter).mean(keepdims=True) / moments.weight

    def column_squares(self) -> Array:
        return to_host(self._whole.equations.scatter.diagonal())

    def lowest_alpha(self) -> float:
        equations = self._whole.equations
        if equations.is_graded:  # the smallest column then sets the scale, as m does for the default grid
            return 1e-6 * float(self.column_squares().min()) / self.n_rows
        return max(_LOWEST_ALPHA * self.mean_square, _CLEAR_OF_NOISE * equations.noise)

    def finest_scale(self) -> float:
        """Return the lowest alpha. Looking further costs nothing here, so X is taken to have parts at every scale."""
        return self.lowest_alpha()


def _by_folds(folds: MomentFolds, alphas: Array) -> Array:
    """Return the held-out squared error at each alpha, as a mean over the rows and a sum over the outputs."""
    total = np.zeros(len(alphas))
    tests = folds.summary.folds
    for number, fit in folds.trained():
        total += to_host(fit.squared_errors(tests[number], alphas))
    return np.maximum(total, 0) / sum(test.weight for test in tests)


def _by_gcv(whole: MomentFit, alphas: Array, settings: Settings) -> Array:
    """Return GCV's estimate of the held-out squared error: the residual mean square over (1 - tr(H) / n)²."""
    moments = whole.moments
    if not len(whole.kept):
        return np.full(len(alphas), float(moments.target_scatter.sum()) / moments.weight)
    values = whole.equations.spectrum.values[:, None]
    explained = torch.where(values > 0, whole.rotated.square().sum(1, keepdim=True) / values, 0)
    fitted = values * whole.filters(alphas)
    outside = (moments.target_scatter.sum() - explained.sum()).clamp_min(0)
    residual = outside + (explained * (1 - fitted).square()).sum(0)
    freedom = (moments.count - settings.fit_intercept - fitted.sum(0)) / moments.count
    return to_host(residual / moments.weight / freedom.square())


def _on_sample(folds: MomentFolds, alphas: Array) -> Array:
    """Return the user's loss on the sampled rows, averaged over the folds, as (alphas, 1)."""
    k, losses = folds.settings.out_features, []
    for number, fit in folds.trained():
        if len(rows := folds.sampled(number)):
            y = encode(rows.targets, k).to(fit.scales.device).double()
            shares = (rows.all_weights / rows.all_weights.sum()).to(y)
            loss = make_loss(folds.settings.loss, y, per_target=False)
            assert loss is not None
            predictions = (fit.predict(rows.features, fit.coef(np.full(k, alpha))) for alpha in alphas)
            losses.append([float(loss(found[:, None], y, shares).mean()) for found in predictions])
    return np.nan_to_num(np.mean(losses, 0), nan=np.inf)[:, None]
