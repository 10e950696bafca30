"""The grid's rules see a method only as a criterion: its losses, and the scales at which alpha matters."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._backend.factor import fixed_probes
from .._backend.host import Array
from .._backend.precision import DEFAULT_TOL, DOUBLE, Precision
from .._factorisations import Spectrum
from .._held_out.base import Curve, CVTargets, HeldOutMethod
from .._held_out.stochastic_loo import NoEstimateError
from .._problem.conversion import advice_on_scales
from .._problem.dwarfing import large_columns
from .._problem.single import Problem

_LOWEST_ALPHA = 1e-19  # of ‖A‖_F²: under it float64 cannot confirm a fit to six digits
_LOWEST_FOR_KERNELS = 1e-12  # of K's trace, which is clear of its rounding
_CLEAR_OF_NOISE = 1e3  # an eigenvalue this far over the Gram matrix's rounding is X's own
_CLEAR_OF_ZERO = 100  # times that rounding, for the least eigenvalue of K + alpha·I, which it then moves by 1%
_BULK = 0.25  # of the spectrum: this much under the default grid is worth an eigendecomposition to locate
_FAR_UNDER_COLUMNS = 1e-5  # of their scale: a smallest eigenvalue above this is within the default grid's reach
_TRACE_PROBES = 4  # which give that share to a few percent


def usable_curve(method: HeldOutMethod, task: CVTargets, alphas: Array) -> Curve:
    """Return the method's curve. For a `Gram`, it is infinite at any alpha that leaves K + alpha·I indefinite."""
    is_usable = alphas > _floor(task.problem, float(alphas.min()))
    if is_usable.all():
        return method.curve(task, alphas)
    losses = np.full((2, len(alphas), task.y.shape[1]), np.inf)
    if is_usable.any():
        curve = method.curve(task, alphas[is_usable])
        losses[:, is_usable] = curve.squared, curve.losses
    return Curve(alphas, losses[0], losses[1], np.ones(len(alphas), dtype=bool))


def _floor(problem: Problem, lowest: float) -> float:
    """Return the alpha that a `Gram` needs to be clearly positive definite, or -1 if `lowest` is enough."""
    if problem.design.has_columns or problem.is_trivial:
        return -1
    factorisations = problem.workspace.factorisations
    scaled = float(problem.units.design_alpha(np.array(lowest)))
    for precision in Precision.of(problem.design.precision), DOUBLE:
        noise = _CLEAR_OF_ZERO * factorisations.gram(precision).noise
        if factorisations.is_definite(scaled - noise):
            return -1
    return problem.units.user_alpha(noise - float(problem.design.to_host(factorisations.spectrum().values[0])))


class Criterion(ABC):
    """A `Criterion` is a loss for each target as a function of alpha. Every scale is in the user's units."""

    is_likelihood = False  # whether the loss is a negative log likelihood
    has_columns = True  # as a `Gram` has not
    n_rows: int
    dimension: int  # of the space that the residuals lie in
    mean_square: float  # m, the mean squared norm of the centred rows
    is_trivial: bool  # whether alpha changes nothing, because no column varies

    @abstractmethod
    def curve(self, alphas: Array) -> Curve:
        """Return the losses of all the targets."""

    @abstractmethod
    def squared_errors(self, targets: Array, alphas: Array) -> Array | None:
        """Return the (alphas, targets) squared errors of some targets, or None if the method cannot reach them."""

    @abstractmethod
    def negligible_errors(self) -> Array:
        """Return for each target the squared error under which no further gain would show in a solve to `tol`."""

    @abstractmethod
    def column_squares(self) -> Array:
        """Return the squared norms of the centred columns that vary."""

    @abstractmethod
    def lowest_alpha(self) -> float:
        """Return the least alpha whose loss float64 can settle."""

    @abstractmethod
    def finest_scale(self) -> float:
        """Return an alpha at which X's weakest part begins to be fitted."""

    def advice_on_scales(self) -> str:
        """Return a cure for columns of very different scales, if there is one to give."""
        return ""


class HeldOutCriterion(Criterion):
    """This criterion is the losses that a held-out method finds from X itself."""

    def __init__(self, method: HeldOutMethod, task: CVTargets) -> None:
        self._method = method
        self._task = task
        self._problem = problem = task.problem
        self.is_likelihood = method.name == "reml"
        self.has_columns = problem.design.has_columns
        self.n_rows = problem.n_active
        self.dimension = problem.design.centred_dim
        self.mean_square = problem.mean_square
        self.is_trivial = problem.is_trivial

    def curve(self, alphas: Array) -> Curve:
        return usable_curve(self._method, self._task, alphas)

    def squared_errors(self, targets: Array, alphas: Array) -> Array | None:
        try:
            return usable_curve(self._method, self._task.select(targets), alphas).squared
        except NoEstimateError:
            return None

    def negligible_errors(self) -> Array:
        return (DEFAULT_TOL[self._problem.dtype] / 10) ** 2 * self._task.variances

    def column_squares(self) -> Array:
        return self._problem.units.user_alpha(self._problem.design.varying_squares)

    def lowest_alpha(self) -> float:
        """Return the least alpha to try. Columns that dwarf the rest are solved apart, and do not count."""
        design = self._problem.design
        if not design.has_columns:  # which has no QR to fall back on
            return design.units.user_alpha(_LOWEST_FOR_KERNELS * design.trace)
        squares, dimension = design.varying_squares, design.centred_dim
        while (is_large := large_columns(squares, dimension)) is not None:
            squares = squares[~is_large]
            dimension = dimension - int(is_large.sum())
        return design.units.user_alpha(_LOWEST_ALPHA * (float(squares.sum()) or design.trace))

    def finest_scale(self) -> float:
        """Return the scale of X's weakest part, which a few large columns may hide by setting m.

        The n largest may fill the space, so the scale is that of what lies beyond them, or of the smallest column.
        """
        design = self._problem.design
        factorisations = self._problem.workspace.factorisations
        squares = design.varying_squares
        if not len(squares):
            return math.inf
        count = max(1, len(squares) - design.n_rows)
        scale = float(np.partition(squares, count - 1)[:count].sum()) / min(design.n_rows, count)
        # A large direction that no single column shows, such as a nuisance factor, leaves its mark on the spectrum.
        if not isinstance(factorisations.reduction, Spectrum) and self._has_hidden_bulk(scale):
            factorisations.spectrum()
        if isinstance(factorisations.reduction, Spectrum):
            values = design.to_host(factorisations.reduction.values)
            scale = float(values[values > _CLEAR_OF_NOISE * factorisations.noise].min(initial=scale))
        return design.units.user_alpha(scale)

    def _has_hidden_bulk(self, scale: float) -> bool:
        """Return whether much of the spectrum lies under the default grid, and far under the columns' `scale`."""
        design = self._problem.design
        factorisations = self._problem.workspace.factorisations
        if (
            factorisations.dtype is None
            or factorisations.min_eigenvalue_bound(scale / 1e3) >= _FAR_UNDER_COLUMNS * scale
        ):
            return False
        if not design.is_dual:  # the smaller side is then cheap to decompose
            return True
        # alpha·tr(M⁻¹) / n is the share of the eigenvalues that lie under alpha, here the grid's smallest.
        alpha = 1e-6 * design.trace / design.n_rows
        probes = design.projector(fixed_probes(design.n_rows, _TRACE_PROBES, design.device))
        shifts = np.full(_TRACE_PROBES, alpha)
        solved = factorisations.for_solves(shifts).solve(probes, shifts)
        return alpha * float(design.to_host((probes * solved).mean())) > _BULK

    def advice_on_scales(self) -> str:
        return advice_on_scales(self._problem.design, self._problem.settings)
