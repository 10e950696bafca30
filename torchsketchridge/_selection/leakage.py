"""Some rows are given away by the other rows, and these tests find out when.

If X and y share a null direction (vᵀX = 0 and vᵀy = 0), each row with a part in it is a combination of the others,
target included. Leave-one-out then finds it predicted perfectly as alpha falls. Repeated rows do that, and so does
regressing covariates out of both, or centring each run.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._backend.factor import fixed_probes
from .._backend.host import Array, to_device
from .._backend.products import squared_column_norms
from .._design import Design
from .._factorisations import Spectrum, Tridiagonal, singular_vectors
from .._factorisations.hat import ByLeftVectors
from .._held_out.base import CVTargets
from .copies import equal_rows

_NULL_LEVEL = 30  # times the Gram matrix's typical noise, which no true zero eigenvalue is rounded past
_FEW_DIRECTIONS = 1 / 8  # of the rows: regressing out covariates removes no more than this
_ONE_DIRECTION = 0.3  # a probe's estimate of the nullity from which there may be a null direction
_REJECTING_DEVIANCE = 15  # a likelihood ratio test at the level of 1e-4, which leaves room for a wrong model
_GAP = 1e3  # by which a shared null direction stands apart from the rest
_MOST_ROWS_PER_COLUMN = 2  # past which X's rows have so large a null space of their own that covariates add little
_INPUT_ROUNDING = 100  # epsilons of X's dtype, which regressing out covariates in that dtype can leave behind
_WHOLLY_INSIDE = 1e-3  # the square of a null direction's part outside a set, under which it lies within that set
_SCREENING_PROBES, _SCREENED_TARGETS = 32, 64  # enough to see one null direction; covariates affect every target


def has_null_space(task: CVTargets) -> bool:
    """Return whether the factorisation that is held shows a null space of X's rows, or X is only just tall."""
    design = task.problem.design
    factorisations = task.problem.workspace.factorisations
    is_nearly_square = design.is_dual or design.n_rows <= _MOST_ROWS_PER_COLUMN * design.n_columns
    if not is_nearly_square or factorisations.reduction is None or task.problem.is_trivial:
        return False
    level = _NULL_LEVEL * factorisations.noise
    return (
        _is_just_tall(design) or not float(design.to_host(factorisations.reduction.smallest_eigenvalue(level))) > level
    )


def shows_every_repeat(design: Design) -> bool:
    """Return whether repeated rows would show as a null space, as they do in AAᵀ and not in AᵀA."""
    return design.is_dual


def _is_just_tall(design: Design) -> bool:
    """Return whether X leaves so few directions among its rows that regressing out covariates could have made most."""
    return not design.is_dual and design.centred_dim - design.n_columns <= _FEW_DIRECTIONS * design.centred_dim


def without_shared_null_space(task: CVTargets) -> ByLeftVectors | None:
    """Return a residual maker that treats the shared null directions as the covariates they once were.

    Return None if there are no such directions, apart from those of repeated rows, which no covariate made.
    """
    design = task.problem.design
    factorisations = task.problem.workspace.factorisations
    level = _NULL_LEVEL * factorisations.noise
    contrasts = _contrasts_of_repeats(design)
    targets = _without(contrasts, task.targets.values)
    if isinstance(factorisations.reduction, Tridiagonal):
        probes = _without(contrasts, design.projector(fixed_probes(design.n_rows, _SCREENING_PROBES, design.device)))
        if not _may_share(factorisations.reduction, level, targets[:, :_SCREENED_TARGETS], probes, design):
            return None
    spectrum = factorisations.spectrum()
    values = design.to_host(spectrum.values)
    # Rounded data leaves its null directions a little above zero, so look for a gap rather than for zeros.
    is_gap = values[1:] > _GAP * np.maximum(values[:-1], level / _NULL_LEVEL)
    is_gap &= values[:-1] <= max(
        level, (_INPUT_ROUNDING * torch.finfo(design.source.dtype).eps) ** 2 * design.squared_norms.stored
    )
    if not (is_gap.any() or (_is_just_tall(design) and values[0] > level)):
        return None
    first = int(np.flatnonzero(is_gap)[-1]) + 1 if is_gap.any() else 0
    free = design.centred_dim - contrasts.shape[1]
    nullity = free - (len(values) - first)
    if not 0 < nullity <= free / 2:  # with a lower rank than that, y is truly predictable
        return None
    kept = spectrum.values[first:]
    vectors = singular_vectors(design, Spectrum(kept, spectrum.vectors[:, first:])).left()
    rotated = Spectrum(kept, vectors).rotate(targets)
    outside = squared_column_norms(targets - (vectors @ rotated)) / nullity
    # Compare y outside the span with y along the weakest quarter of it, where it is mostly noise.
    weakest = rotated[: max(1, len(rotated) // 4)].double().square().mean(0)
    is_shared = design.to_host(_gap_in_y(free, nullity) * outside < weakest) > 0
    if not first and is_shared.any():  # X's shape alone made this null space, so y may simply have little noise
        along = design.to_host(rotated.double())
        beyond = design.to_host(outside)
        is_shared[is_shared] = _shows_more_noise(values, along[:, is_shared] ** 2, beyond[is_shared])
    if not is_shared.any():
        return None
    if contrasts.shape[1]:
        kept = F.pad(kept, (contrasts.shape[1], 0))
        vectors = torch.cat([contrasts.to(vectors.dtype), vectors], 1)
    return ByLeftVectors(Spectrum(kept, vectors))


def _gap_in_y(n_rows: int, nullity: float) -> float:
    """Return how much weaker y must be along a null direction than along the others.

    As alpha falls, a held-out residual tends to y's part in the null space times n / nullity, so that gap is enough to
    mislead it. A large null space is more often X's own, and needs stronger evidence.
    """
    return min(_GAP, n_rows / nullity) if nullity <= _FEW_DIRECTIONS * n_rows else _GAP


def _shows_more_noise(values: Array, squares: Array, outside: Array) -> Array:
    """Return for each target whether X's own directions reject the noise variance `outside` of them.

    Along an eigenvector, a target's variance is proportional to the eigenvalue plus the true alpha.
    """
    alphas = np.geomspace(values[0] / 1e6, 100 * values[-1], 80)[:, None]
    forms = 1 / (values + alphas) @ squares
    determinants = np.log(values + alphas).sum(1, keepdims=True)
    deviances = len(values) * np.log(forms) + determinants
    noise_variances = alphas * forms / len(values)
    suggested = np.abs(noise_variances - outside).argmin(0)
    return np.take_along_axis(deviances, suggested[None], 0)[0] - deviances.min(0) > _REJECTING_DEVIANCE


def _contrasts_of_repeats(design: Design) -> Tensor:
    """Return an orthonormal basis of the null directions that repeats make: each copy against the copies before it."""
    labels = equal_rows(design)
    weights = design.to_host(design.weights)
    copies = np.delete(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    is_earlier = (labels[:, None] == labels[copies]) & (np.arange(len(labels))[:, None] < copies)
    contrasts = is_earlier * np.sqrt(weights)[:, None]
    contrasts[copies, np.arange(len(copies))] = -np.square(contrasts).sum(0) / np.sqrt(weights[copies])
    return to_device(contrasts / np.linalg.norm(contrasts, axis=0), design.device)


def _without(basis: Tensor, vectors: Tensor) -> Tensor:
    """Return the vectors less their part in the span of an orthonormal basis."""
    return vectors - basis @ (basis.T @ vectors)


def _may_share(reduction: Tridiagonal, level: float, targets: Tensor, probes: Tensor, design: Design) -> bool:
    """Return whether y may share X's null space. This screen needs only a few shifted solves, and no eigenvectors."""
    vectors = torch.cat([targets, probes], 1)
    inverse = reduction.inverse(level)
    k = targets.shape[1]
    for _ in range(3):
        vectors = level * inverse(vectors)
    squares = design.to_host(squared_column_norms(vectors))
    nullity = squares[k:].mean()
    return bool(
        nullity > _ONE_DIRECTION and (squares[:k] * design.n_rows * _gap_in_y(design.n_rows, nullity) < nullity).any()
    )


def holds_whole_sets(maker: ByLeftVectors, sets: list[Array]) -> bool:
    """Return whether a null direction lies within one held-out set, as when the sets are centred runs."""
    vectors = maker.spectrum.vectors
    for rows in sets:
        part = vectors[to_device(rows, vectors.device)].double()
        if len(rows) > vectors.shape[1] or float(torch.linalg.eigvalsh(part @ part.T)[0]) < _WHOLLY_INSIDE:
            return True
    return False
