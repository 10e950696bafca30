"""REML's alpha says what share of the variance each block has, and the likelihood's curvature says how surely.

In the d dimensions that the covariates leave, y has the covariance σ²·V, with V = I + Σ γ_b·M_b. Each M_b is a block's
AAᵀ, scaled to a trace of d, so its share is γ_b / (1 + Σγ). With σ² at its best, u = V⁻¹y and q = yᵀu, the Hessian of
-log L in γ is

    d·(M_i·u)ᵀV⁻¹(M_j·u) / q - d·(uᵀM_i·u)(uᵀM_j·u) / 2q² - tr(V⁻¹M_i·V⁻¹M_j) / 2.

At a share of zero that need not be positive definite, and its expectation is then used.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_device
from .._backend.precision import DOUBLE
from .._backend.products import matmul, slices
from .._factorisations import SingularVectors
from .._problem.banded import block_traces
from .._problem.sets import ProblemSet
from .._problem.single import Problem
from .reml import decomposition

_BLOCK_ELEMENTS = 1 << 21  # of the targets that are rotated at once


def variance_shares(
    problems: ProblemSet, y: Tensor, alpha: Array, per_target: bool, per_block: bool
) -> tuple[Array, Array]:
    """Return the (blocks, k) shares and their standard errors. The flags say what was chosen apart."""
    blocks, k = len(problems.plain.storage.block_widths or [0]), len(alpha)
    count = blocks if per_block else 1
    ratios, (observed, expected) = np.zeros((k, blocks)), np.zeros((2, k, count, count))
    is_constant = np.zeros(k, dtype=bool)
    for place, problem in problems.members():
        if problem.is_trivial:
            continue
        own = np.arange(k)[place]
        traces = block_traces(problem.design)
        scaled = problem.units.design_alpha(alpha[own])
        ratios[own] = traces / problem.design.centred_dim / scaled[:, None]
        svd, noise = decomposition(problem, float(scaled.min()))
        components = _components(problem, svd, traces) if per_block else svd.values[None] / traces.sum()
        components = components * problem.design.centred_dim
        for some in slices(len(own), _BLOCK_ELEMENTS // (problem.n_active * count)):
            targets = problem.targets(y[:, to_device(own[some], y.device)]).values
            found = _hessians(components, svd.values, *svd.split(targets, noise), scaled[some], problem)
            is_constant[own[some]] = problem.design.to_host(targets.any(0)) == 0
            observed[own[some]], expected[own[some]] = problem.design.to_host(found)
    if not per_target:
        observed, expected = (np.broadcast_to(part.sum(0), part.shape) for part in (observed, expected))
    ratios[is_constant] = 0
    total = 1 + ratios.sum(1, keepdims=True)
    shares = ratios / total
    directions = np.eye(blocks) if per_block else np.nan_to_num(ratios / (total - 1))[:, :, None]
    gradients = (np.eye(blocks) - shares[:, :, None]) / total[:, :, None] @ directions
    errors = np.stack(list(_standard_errors(gradients, observed, expected)))
    return shares.T, np.where(ratios > 0, errors, 0).T


def _components(problem: Problem, svd: SingularVectors, traces: Array) -> Tensor:
    """Return each block's AAᵀ over its trace, in the basis of the left singular vectors, as (blocks, r, r)."""
    design, vectors = problem.design, svd.spectrum.vectors.double()
    assert design.source.block_widths is not None
    out = vectors.new_zeros(len(traces), vectors.shape[1], vectors.shape[1])
    for block in np.flatnonzero(traces).tolist():
        if design.is_dual:
            out[block] = matmul(vectors.T, matmul(design.gram(DOUBLE, block), vectors)) / traces[block]
        else:
            columns = vectors.split(design.source.block_widths)[block] * svd.values.sqrt()
            out[block] = matmul(columns.T, columns) / traces[block]
    return out


def _hessians(
    components: Tensor, values: Tensor, rotated: Tensor, outside: Tensor, alpha: Array, problem: Problem
) -> Tensor:
    """Return the observed and the expected Hessians, as (2, k, count, count). A component may be just a diagonal."""
    dimension = problem.design.centred_dim
    penalties = to_device(alpha, values.device)
    inverse = penalties / (values[:, None] + penalties)  # V⁻¹'s eigenvalues, (r, k)
    solved = inverse * rotated
    if components.ndim == 2:
        images, diagonals = components[:, :, None] * solved, components
        products = (components.square() @ inverse.square())[None]
    else:
        images, diagonals = components @ solved, components.diagonal(dim1=1, dim2=2)
        products = torch.stack([((own * components) @ inverse * inverse).sum(1) for own in components])
    forms = (solved * rotated).sum(0) + outside
    along, traces = (images * solved).sum(1) / forms, diagonals @ inverse
    between = torch.einsum("irk,jrk->ijk", images * inverse, images) / forms
    observed = dimension * (between - along * along[:, None] / 2) - products / 2
    expected = (products - traces * traces[:, None] / dimension) / 2
    return torch.stack([observed, expected]).movedim(-1, 1).where((forms > 0)[:, None, None], 0)


def _standard_errors(gradients: Array, observed: Array, expected: Array) -> Iterator[Array]:
    """Yield each target's errors by the delta method. They are infinite where the data cannot tell shares apart."""
    for gradient, *hessians in zip(gradients, observed, expected, strict=True):
        is_free = hessians[1].diagonal() > 0
        errors = np.full(len(gradient), np.inf)
        for hessian in hessians if is_free.any() else ():
            values, vectors = np.linalg.eigh(hessian[np.ix_(is_free, is_free)])
            if values[0] > 0:
                errors = np.sqrt((gradient[:, is_free] @ vectors) ** 2 @ (1 / values))
                break
        yield errors
