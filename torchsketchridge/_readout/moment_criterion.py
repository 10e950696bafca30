"""The grid's usual rules search the losses of cross-validation between the folds' moments, or of GCV on their sum."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from torch import Tensor

from .._backend.host import Array, to_host
from .._backend.warnings import warn
from .._design.rounding import idle_columns
from .._held_out.base import TIE, Curve, pooled
from .._held_out.losses import make_loss
from .._selection.criterion import Criterion
from .._selection.grid import reachable_alphas
from . import sample
from .moment_fits import CLEAR_OF_NOISE, MomentFolds
from .moment_gcv import ResidualSums, generalised_cv
from .rows import Rows, encode

_LOWEST_ALPHA = 1e-13  # of m, or more where the rounding of the moments comes within `CLEAR_OF_NOISE` of that
_NEGLIGIBLE = 1e-10  # of the variance: a squared error is a difference of moments, and less than this is its rounding


class MomentCriterion(Criterion):
    """This criterion is each output's loss, or their mean as that of one target if they share an alpha.

    Each fold costs an eigendecomposition, and then an alpha costs next to nothing. So their squared errors are found in
    one go, at every alpha that the search from `given` can reach.
    """

    def __init__(self, folds: MomentFolds, sums: ResidualSums, given: Array | None) -> None:
        settings, whole = folds.settings, folds.whole
        self._folds = folds
        self._sums = sums
        self._whole = whole
        self._per_target = settings.alpha_per_target
        self.name = "folds" if folds.numbers else "gcv"
        self.n_rows = whole.moments.count
        self.dimension = self.n_rows - settings.fit_intercept
        self.mean_square = whole.mean_square
        self.is_trivial = not len(whole.kept)
        if folds.are_in_folds and not folds.numbers and settings.cv != "gcv" and not self.is_trivial:
            message = "All rows fall in one fold, as one group does. So alpha is chosen as if they were independent."
            warn(message, UserWarning)
        if settings.loss != "mse" and folds.sample is None:
            raise ValueError("loss needs rows, and these moments come with none: use loss='mse', or keep_rows=True.")
        if folds.numbers:
            self._alphas = reachable_alphas(self, given)
            self._by_folds = _by_folds(folds, self._alphas)

    def curve(self, alphas: Array) -> Curve:
        squared = self.squared_errors(np.arange(self._folds.settings.out_features if self._per_target else 1), alphas)
        rows = self._folds.sample
        losses = (
            squared if rows is None or self._folds.settings.loss == "mse" else _on_sample(self._folds, rows, alphas)
        )
        return Curve(alphas, squared, losses, np.ones(len(alphas), dtype=bool))

    def squared_errors(self, targets: Array, alphas: Array) -> Array:
        if self._folds.numbers:
            places = np.searchsorted(self._alphas, alphas * (1 - TIE))  # a step may round another way
            assert (self._alphas[places] <= alphas * (1 + TIE)).all(), "reachable_alphas has left one out"
            squared = self._by_folds[places]
        else:
            squared = generalised_cv(self._whole, self._sums, alphas, heeds_weights=self._folds.settings.cv != "gcv")
            squared = pooled(squared, self._per_target)
        return np.where(np.isfinite(squared), squared, np.inf)[:, targets]

    def negligible_errors(self) -> Array:
        moments = self._whole.moments
        return _NEGLIGIBLE * pooled(to_host(moments.target_scatter)[None], self._per_target)[0] / moments.weight

    def column_squares(self) -> Array:
        squares = to_host(self._whole.equations.scatter.diagonal())
        return squares[~idle_columns(squares)]

    def lowest_alpha(self) -> float:
        equations = self._whole.equations
        if equations.is_graded:  # the smallest column then sets the scale, as m does for the default grid
            return 1e-6 * float(self.column_squares().min()) / self.n_rows
        return max(_LOWEST_ALPHA * self.mean_square, CLEAR_OF_NOISE * equations.noise)

    def finest_scale(self) -> float:
        """Return the lowest alpha. Looking further costs nothing here, so X is taken to have parts at every scale."""
        return self.lowest_alpha()


def _by_folds(folds: MomentFolds, alphas: Array) -> Array:
    """Return the held-out mean squared errors, as (alphas, k), or as (alphas, 1) if the outputs share an alpha."""
    settings = folds.settings
    errors = (fit.squared_errors(folds.by_fold[own], alphas, settings.alpha_per_target) for own, fit in folds.trained())
    weight = sum(folds.by_fold[number].weight for number in folds.numbers)
    outputs = 1 if settings.alpha_per_target else settings.out_features
    return np.maximum(sum(map(to_host, errors)), 0) / weight / outputs


def _on_sample(folds: MomentFolds, rows: Rows, alphas: Array) -> Array:
    """Return the user's loss on the sampled rows, as a mean over the folds, or by leave-one-out if there are none."""
    settings, whole = folds.settings, folds.whole
    k = settings.out_features
    shares = sample.shares(rows, folds.total.count)

    def losses(own: Rows, shares: Tensor, predictions: Iterable[Tensor]) -> list[Array]:
        y = encode(own.targets, k).to(whole.scales.device).double()
        loss = make_loss(settings.loss, y, per_target=settings.alpha_per_target)
        assert loss is not None
        return [to_host(loss(found[:, None], y, (shares / shares.sum()).to(y))).ravel() for found in predictions]

    by_fold = []
    for number, fit in folds.trained():
        if len(index := sample.in_fold(rows, number)):
            own = rows.take(index)
            predictions = (fit.predict_at(own.features, np.full(k, alpha)) for alpha in alphas)
            by_fold.append(losses(own, shares[index], predictions))
    if not by_fold:
        leverages = whole.leverages(rows, alphas).expand(-1, len(alphas)).split(1, 1)
        fitted = (whole.predict(rows.features, whole.coef(np.full(k, alpha))) for alpha in alphas)
        by_fold.append(losses(rows, shares, map(partial(whole.left_out, rows), fitted, leverages)))
    return np.nan_to_num(pooled(np.mean(by_fold, 0), settings.alpha_per_target), nan=np.inf)
