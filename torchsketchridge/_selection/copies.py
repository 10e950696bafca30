"""These tests decide which equal rows are copies.

Held-out rows should stand to the training rows as new rows will. If rows are equal by chance, as discrete features
often are, new rows will equal training rows just as often, and leaving out one row is fair. But no new row will equal
one that a sampler has copied, so copies must be held out together. Rows count as copies only if chance cannot explain
them.
"""

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import fixed_probes
from .._backend.host import Array, to_device
from .._design import Design
from .._storage.base import scaled

NOTABLE_SHARE = 0.02  # of rows that are copies; fewer cannot move a loss by much more than that
_MOST_ROWS_PER_COLUMN = 20  # past which a copy has too little leverage to matter
# How often the targets of equal rows may disagree through mere slips, such as a wrong label or a blank row, as a share
# of how often unrelated targets would. Chance seldom makes continuous features equal, so there it takes more to show.
_MISLABELLED, _MISLABELLED_IF_CONTINUOUS = 0.07, 0.2
_SCREENED_COLUMNS = 64  # enough to tell continuous rows apart without a pass over X
_BANDS = 32  # of columns, in which rows are compared for near matches
_NEAR = 2  # bands in which a near match may differ: another level of a one-hot factor changes two columns
_SAMPLED_ROWS = 128  # that are searched for near matches, which gives their share to within a tenth
_ROUNDING = 1e-11  # of a float64 product, in which equal rows may have been summed in another order
_ALL_BUT_DISTINCT = 0.9  # of the rows: a band with this many values holds a continuous column


def notable_copies(design: Design, y: Tensor) -> Array | None:
    """Return a label for each row, shared by a row and its copies. Return None if too few are copies to matter."""
    n = design.n_rows
    if n > _MOST_ROWS_PER_COLUMN * design.n_columns:
        return None
    of_x = equal_rows(design)
    if of_x.max() + 1 >= (1 - NOTABLE_SHARE) * n:
        return None
    of_y = equal_targets(design, y)
    labels = np.unique(of_x * n + of_y, return_inverse=True)[1]
    first, counts = np.unique(labels, return_index=True, return_counts=True)[1:]

    # Equal features with different targets show that chance makes features equal. So do features that nearly match.
    disagreeing = (np.bincount(of_x[first]) > 1).sum() / (np.bincount(of_x) > 1).sum()
    mislabelled = _MISLABELLED_IF_CONTINUOUS if _is_continuous(design, first) else _MISLABELLED
    too_many_disagree = disagreeing > mislabelled * _unrelated_disagreement(of_x, of_y)
    is_chance = too_many_disagree or _is_crowded(design, first, counts > 1)
    if is_chance:
        # Even so, it cannot repeat the noise in a target whose value no other row has.
        is_copy = ((np.bincount(of_y[first]) == 1) & (disagreeing > 0))[of_y]
        labels = np.unique(np.where(is_copy, labels, n + np.arange(n)), return_inverse=True)[1]
    return labels if 2 < labels.max() + 1 < (1 - NOTABLE_SHARE) * n else None


def _unrelated_disagreement(of_x: Array, of_y: Array) -> float:
    """Return the share of the sets of equal rows whose targets would disagree, were the targets dealt at random."""
    sizes, counts = np.unique(np.bincount(of_x), return_counts=True)
    agreeing = ((np.bincount(of_y) / len(of_y))[:, None] ** sizes).sum(0)
    return 1 - float(np.average(agreeing, weights=counts * (sizes > 1)))


def equal_rows(design: Design) -> Array:
    """Return a label for each row, shared by the rows whose features are equal."""
    source = design.source
    if source.has_cheap_rows and source.n_columns > 16 * _SCREENED_COLUMNS:  # a few columns rule out most data
        found = _labels_of_values(design, _some_columns(design))
        if found.max() + 1 == design.n_rows:
            return found
    return _labels(design.to_host(design.storage.times(_probes(design, 2))))


def _some_columns(design: Design) -> Tensor:
    """Return evenly spaced columns from each rank."""
    source = design.source
    places = np.linspace(0, source.n_local_columns - 1, _SCREENED_COLUMNS).astype(int)
    index = to_device(np.unique(places), design.device)
    return design.all_columns(source.columns(index[: source.n_local_columns], torch.float64), 1)


def _is_continuous(design: Design, distinct: Array) -> bool:
    """Return whether some column has another value in most of the distinct rows."""
    values = np.sort(design.to_host(_some_columns(design))[distinct], 0)
    return bool((np.diff(values, axis=0) > 0).mean(0).max() > 0.5) if len(values) > 1 else False


def equal_targets(design: Design, y: Tensor) -> Array:
    """Return a label for each row, shared by the rows whose targets are equal."""
    return _labels_of_values(design, y.double())


def _probes(design: Design, count: int) -> Tensor:
    """Return random combinations in which every fitted column counts alike, so that a huge one hides no others."""
    norms = design.moments.norms[:, None]
    is_used = scaled(norms, design.scales) > 0
    if design.covariates is not None:  # rows that differ in a covariate are not copies
        is_used[design.covariates.index] = norms[design.covariates.index] > 0
    return fixed_probes(len(norms), count, design.device) * torch.where(is_used, 1 / norms, 0)


def _labels_of_values(design: Design, values: Tensor) -> Array:
    """Return a label for each row of a dense matrix, shared by equal rows."""
    values = values - values[:1]
    values /= values.abs().amax(0).clamp_min(1e-300)
    return _labels(design.to_host(values @ fixed_probes(values.shape[1], 2, design.device)))


def _labels(keys: Array) -> Array:
    """Return a label for each row of keys, shared by those that agree to within a product's rounding."""
    order = np.argsort(keys[:, 0], kind="stable")
    slack = _ROUNDING * (np.abs(keys[order[1:]]) + np.median(np.abs(keys), 0))
    is_new = np.r_[True, (np.abs(np.diff(keys[order], axis=0)) > slack).any(1)]
    return (np.cumsum(is_new) - 1)[np.argsort(order)]


def _is_crowded(design: Design, distinct: Array, is_repeated: Array) -> bool:
    """Return whether the features are discrete, and most repeated rows also nearly match some other row."""
    probes = _probes(design, 1)
    band = torch.arange(len(probes), device=design.device) % _BANDS
    keys = design.storage.times(probes * (band[:, None] == torch.arange(_BANDS, device=design.device)))
    codes = np.stack([_labels(column[:, None]) for column in design.to_host(keys)[distinct].T], 1)
    if codes.max() + 1 > _ALL_BUT_DISTINCT * len(codes):
        return False
    repeated = codes[is_repeated]
    sample = repeated[:: 1 + len(repeated) // _SAMPLED_ROWS]
    matches = [((codes != row).sum(1) <= _NEAR).sum() - 1 for row in sample]
    return bool(np.mean(np.array(matches) > 0) > 0.5) if matches else True
