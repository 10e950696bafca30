"""The posterior variance of the fitted value at a new row is found in units of the noise variance.

A new row has the coordinates u in the unpenalised span, and the rest a. Those two parts are independent, so the
variance is ‖u‖² + aᵀ(AᵀA + alpha·I)⁻¹a.
"""

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.precision import EPSILON
from .._backend.products import squared_column_norms
from .._design.new_rows import NewRows, in_parts
from .._factorisations import Factorisation
from .._storage import Storage
from .single import Problem

_ACCURACY = 1e-6  # relative, which is float64's default tol


def predictive_variance(problem: Problem, rows: Storage, alphas: Array) -> Tensor:
    """Return the (rows, alphas) variances, in float64."""
    dwarfing = problem.dwarfing(alphas)
    if dwarfing is not None and (dwarfing.coupling(alphas) ** 2 < _ACCURACY).all():
        return predictive_variance(dwarfing.freed, rows, alphas)
    design = problem.design
    factorisations = problem.workspace.factorisations
    units = design.units
    distinct, place = np.unique(alphas, return_inverse=True)
    scaled = units.design_alpha(distinct)
    if not problem.is_trivial:
        factorisations.accurate_to(float(scaled[0]), _ACCURACY, torch.float64)
    out = design.weights.new_empty(rows.n_rows, len(distinct))
    for part, new in in_parts(design, rows):
        squares = new.squared_norms()
        constants = _in_constant_columns(problem, new)
        right = None
        if not problem.is_trivial:
            right = new.cross_gram(torch.float64).T if design.is_dual else new.columns(slice(None), torch.float64).T
        for index, alpha in enumerate(scaled.tolist()):
            if right is None or units.is_capped(scaled)[index]:  # A is nothing beside alpha, so the prior stands
                penalised = units.user_entries(units.user_entries(squares)) / distinct[index]
            else:
                penalised = units.over_weight(
                    _quadratic_form(new, factorisations.for_solves(scaled), right, squares, alpha)
                )
            unpenalised = units.over_weight(new.coordinates.square().sum(1))
            out[part, index] = unpenalised + penalised + constants / distinct[index]
        out[part].masked_fill_(new.are_undetermined[:, None], torch.inf)
    return out[:, torch.from_numpy(place).to(out.device)]


def _quadratic_form(new: NewRows, inverse: Factorisation, right: Tensor, squares: Tensor, alpha: float) -> Tensor:
    """Return aᵀ(AᵀA + alpha·I)⁻¹a for each new row a. `right` holds Aa for wide X, and a for tall X."""
    design = new.design
    solved = inverse.solve(right, np.full(right.shape[1], alpha))
    if not design.is_dual:
        return (right * solved).sum(0)
    forms = (squares - (right * solved).sum(0)) / alpha
    if design.to_host((100 * EPSILON * squares < _ACCURACY * alpha * forms).all()):
        return forms
    # That difference has cancelled. The form is also the least ‖a - Aᵀd‖² / alpha + ‖d‖², which subtracts no squares.
    return new.squared_norms(solved) / alpha + squared_column_norms(solved)


def _in_constant_columns(problem: Problem, new: NewRows) -> Tensor | float:
    """Return alpha times the variance from the constant columns that the design of a tall X leaves out.

    The data says nothing of them, so they keep their prior.
    """
    design, settings = problem.design, problem.settings
    if design.is_dual or design.scales is None or settings.standardize:
        return 0.0
    factors = torch.ones_like(design.mean) if settings.penalty_factors is None else settings.penalty_factors
    index = ((design.scales[:, 0] == 0) & (factors > 0)).nonzero()[:, 0]
    if not len(index):
        return 0.0
    return ((new.rows.columns(index, torch.float64) - design.mean[index]).square() / factors[index]).sum(1)
