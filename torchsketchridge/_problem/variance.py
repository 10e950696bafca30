"""The posterior variance of the fitted value at a new row is found in units of the noise variance.

A new row has the coordinates u in the unpenalised span, and the rest a. Those two parts are independent, so the
variance is ‖u‖² + aᵀ(AᵀA + alpha·I)⁻¹a.
"""

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import DOUBLE, EPSILON
from .._backend.products import squared_column_norms
from .._design.new_rows import NewRows, in_parts
from .._factorisations import Factorisation
from .._solvers.attempts import require_definite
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
        require_definite(problem.workspace, float(scaled[0]))
        factorisations.accurate_to(float(scaled[0]), _ACCURACY, DOUBLE)
    out = design.weights.new_empty(rows.n_rows, len(distinct))
    for part, new in in_parts(design, rows):
        squares = new.squared_norms()
        constants = _in_constant_columns(problem, new)
        # Where A is nothing beside alpha, the prior stands.
        penalised = units.user_entries(units.user_entries(squares))[:, None] / to_device(distinct, design.device)
        if count := int((~units.is_capped(scaled)).sum()) * (not problem.is_trivial):
            forms = _quadratic_forms(new, factorisations.for_solves(scaled), squares, scaled[:count])
            penalised[:, :count] = units.over_weight(forms)
        out[part] = penalised + units.over_weight(new.coordinates.square().sum(1, keepdim=True))
        out[part] += constants / to_device(distinct, design.device)
        out[part].masked_fill_(new.are_undetermined[:, None], torch.inf)
    return out[:, torch.from_numpy(place).to(out.device)]


def _quadratic_forms(new: NewRows, inverse: Factorisation, squares: Tensor, alphas: Array) -> Tensor:
    """Return aᵀ(AᵀA + alpha·I)⁻¹a as (rows, alphas), for the new rows a with these squared norms."""
    design = new.design
    if not design.is_dual:
        return inverse.quadratic_forms(new.columns(slice(None), torch.float64).T, alphas)
    right = new.cross_gram(torch.float64).T
    left = squares[:, None] - inverse.quadratic_forms(right, alphas)
    has_digits = design.to_host((100 * EPSILON * squares[:, None] < _ACCURACY * left).all(0))
    forms = left / to_device(alphas, design.device)
    # That difference may have cancelled. The form is also the least ‖a - Aᵀd‖² / alpha + ‖d‖², which has none.
    for index in np.flatnonzero(has_digits == 0).tolist():
        solved = inverse.solve(right, np.full(right.shape[1], alphas[index]))
        forms[:, index] = new.squared_norms(solved) / alphas[index] + squared_column_norms(solved)
    return forms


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
    return ((new.rows.columns(index, torch.float64) - design.mean[index]).square() / factors[index]).sum(
        1, keepdim=True
    )
