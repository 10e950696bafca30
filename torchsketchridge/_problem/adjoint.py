"""The system of a backward pass is solved as a ridge problem with a prior. `_gradients/implicit.py` states it.

Its right-hand side h, and the covariates' rows of f, constrain the dual. A part of the dual in the unpenalised span
meets those constraints, and what is then left of f pulls on the coefficients as a prior does.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from .._backend.host import Array, to_device
from .._design import Design, Targets
from .._solvers import System
from .base import AdjointRHS, ProblemSettings
from .conversion import Conversion


def adjoint_system(
    design: Design, settings: ProblemSettings, system: System, targets: Targets, alpha: Array, adjoint_rhs: AdjointRHS
) -> tuple[System, Conversion]:
    """Add the right-hand sides f and h to the system for these targets, and say how to convert its answer."""
    units = design.units
    k = len(alpha)
    h = design.mean.new_zeros(1, k) if adjoint_rhs.intercept is None else adjoint_rhs.intercept.double()[None]
    prior = (h.T * design.mean).T
    if adjoint_rhs.coef is not None:
        prior -= adjoint_rhs.coef
    unpenalised_dual = (h / math.sqrt(design.total_weight))[: int(design.has_intercept)]
    if (covariates := design.covariates) is not None:
        on_covariates = -covariates.to_basis.T @ prior[covariates.index]
        prior += design.covariate_loadings.T @ on_covariates
        unpenalised_dual = torch.cat([unpenalised_dual, on_covariates])
    constant_coef = None
    if design.scales is not None:
        factors = 1.0 if settings.penalty_factors is None else settings.penalty_factors[:, None]
        is_left_out = (design.scales == 0) & (factors > 0) & (not settings.standardize)
        constant_coef = torch.where(is_left_out, prior / factors, 0)  # no row says anything, so they keep their prior
        prior = units.design_coef(prior * units.user_entries(design.scales))

    # Normalise again, so that neither the targets nor A times the prior has a norm much over 1.
    largest = design.to_host(prior.abs().amax(0))
    norms = np.maximum(targets.norms, largest * (math.sqrt(design.estimated_norms.centred) or 1))
    divisors = np.where(norms > 0, norms, 1)
    share = targets.norms / divisors
    system = replace(
        system,
        targets=targets.values * to_device(share, design.device),
        noise=system.noise * share,
        alpha=units.converted_alpha(alpha),
        prior=prior / to_device(divisors, design.device),
    )
    along = targets.along - unpenalised_dual * to_device(units.over_weight(alpha), design.device)
    return system, Conversion(replace(targets, along=along), units.user_coef(norms), unpenalised_dual, constant_coef)
