"""A batch is checked here. Its features stay where they are, and the rest goes to the host so that no check waits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import CPU, send
from .._checks.values import as_tensor, blank_inactive_rows, check_targets, check_weights
from .._held_out.splits import group_labels
from . import group_codes

IGNORE_INDEX = -100  # as in torch's own losses


def are_labels(targets: Tensor) -> bool:
    """Return whether the targets are class indices."""
    return targets.ndim == 1 and not targets.is_floating_point()


def check_width(shape: tuple[int, ...], in_features: int) -> None:
    if len(shape) < 2 or shape[-1] != in_features:
        cure = "Flatten them with features.flatten(1)" if math.prod(shape[1:]) == in_features else "Make the two agree"
        if len(shape) > 2 and shape[1] == in_features:
            cure = "For a row at each position, put the channels last with features.movedim(1, -1)"
        raise ValueError(
            f"features has shape {shape}, but in_features={in_features} needs (..., {in_features}). {cure}."
        )


def check_labels(labels: Tensor, classes: int | None) -> Tensor:
    """Return the labels as int64, or refuse one that is not a class from 0 to `classes - 1`."""
    labels = labels.long()
    wrong = labels < 0 if classes is None else (labels < 0) | (labels >= classes)
    if wrong.any():
        allowed = "from 0 up" if classes is None else f"from 0 to {classes - 1}, as out_features={classes}"
        raise ValueError(
            f"targets holds the label {int(labels[wrong][0])}, which is out of range: class labels run {allowed}. "
            "To leave it out, give it as ignore_index. For regression, pass floating-point targets."
        )
    return labels


def encode(targets: Tensor, width: int) -> Tensor:
    """Return the targets as columns, in which class indices become one-hot rows."""
    if not are_labels(targets):
        return targets
    peak.one_hot(len(targets), width).require(targets.device)
    return torch.zeros(len(targets), width, device=targets.device, dtype=torch.float32).scatter_(1, targets[:, None], 1)


@dataclass(frozen=True)
class Rows:
    """`Rows` are checked features, with their targets and any weights and groups."""

    features: Any  # (n, p): a tensor, or in `fit` any kind of X
    targets: Tensor  # (n,) class indices, or (n, k) values
    weights: Tensor | None = None
    groups: Tensor | None = None  # (n,) codes, which mean the same in every batch and process
    priorities: Tensor | None = None  # only in a sample

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, index: Tensor | slice) -> "Rows":
        """Return the rows at a slice, or at an index that is on the host."""
        features = self.features
        if features is not None:
            features = features[index if isinstance(index, slice) else send(index, features.device)]
        others = (None if part is None else part[index] for part in (self.weights, self.groups, self.priorities))
        return Rows(features, self.targets[index], *others)

    @property
    def all_weights(self) -> Tensor:
        """Return the weights, which are ones if none were given."""
        return torch.ones(len(self), dtype=torch.float64, device=CPU) if self.weights is None else self.weights

    @property
    def all_priorities(self) -> Tensor:
        assert self.priorities is not None
        return self.priorities


def joined(batches: Sequence[Rows]) -> Rows:
    """Return some batches as one, on the first's device. Among rows with groups, a row without is its own."""
    first = batches[0]
    features = weights = groups = priorities = None
    if first.features is not None:
        features = torch.cat([batch.features.to(first.features.device) for batch in batches])
    if any(batch.weights is not None for batch in batches):
        weights = torch.cat([batch.all_weights for batch in batches])
    if any(batch.groups is not None for batch in batches):
        sizes = [len(batch) for batch in batches]
        pairs = zip(batches, group_codes.of_lone_rows(sum(sizes)).split(sizes), strict=True)
        groups = torch.cat([lone if batch.groups is None else batch.groups for batch, lone in pairs])
    if first.priorities is not None:
        priorities = torch.cat([batch.all_priorities for batch in batches])
    return Rows(features, torch.cat([batch.targets for batch in batches]), weights, groups, priorities)


def balancing_weights(totals: Tensor) -> Tensor:
    """Return the factor for each class that gives all those present the same total weight."""
    return torch.where(totals > 0, totals.sum() / totals.count_nonzero() / totals, 0)


def read_rows(
    features: Any,
    targets: Any,
    weights: Any,
    groups: Any,
    *,
    in_features: int,
    outputs: int | None,
    ignore_index: int | None,
    first_sequence: int = 0,
    rank: int = 0,
) -> tuple[Rows, Tensor | None]:
    """Return the rows of features of shape (..., in_features), and a mask of those to keep if any are ignored.

    `outputs` is a head's, or None for an accumulator. The sequences are numbered from `first_sequence`, on `rank`.
    """
    shape = tuple(features.shape)
    check_width(shape, in_features)
    lead = shape[:-1]
    count = math.prod(shape[:-1])
    targets = as_tensor(targets, "targets").detach().to(CPU)
    if len(lead) > 1 and tuple(targets.shape[: len(lead)]) != lead:
        raise ValueError(
            f"features has shape {shape}, which is a row for each of {lead} positions, but targets has shape "
            f"{tuple(targets.shape)}. Give a target for each position, or pool the features over the positions."
        )
    if weights is not None and len(lead) > 1:
        weights = _at_each_position(as_tensor(weights, "sample_weight"), lead)
    weights = check_weights(weights, (count,), CPU, allow_all_zero=True)
    codes = _group_codes(groups, lead, weights, first_sequence, rank)
    targets = targets.flatten(0, len(lead) - 1) if len(lead) > 1 else targets
    targets = blank_inactive_rows(check_targets(targets, (count,), CPU, "targets", weights), weights)
    if targets.shape[1:] == (1,) and not targets.is_floating_point():
        targets = targets[:, 0]
    keep = _not_ignored(targets, ignore_index)
    targets = blank_inactive_rows(targets, keep)
    is_classes = are_labels(targets) and outputs != 1
    targets = check_labels(targets, outputs) if is_classes else _check_values(targets, outputs)
    weights = None if weights is None else weights.detach().clone()
    return Rows(features if len(lead) == 1 else features.reshape(count, -1), targets.clone(), weights, codes), keep


def read_batch(features: Any, targets: Any, weights: Any, groups: Any, **settings: Any) -> Rows | None:
    """Return a dense batch without its ignored rows, or None if it has no others."""
    features = as_tensor(features, "features").detach()
    if features.ndim and 0 in features.shape[: max(1, features.ndim - 1)]:
        return None
    rows, keep = read_rows(features, targets, weights, groups, **settings)
    if keep is not None:
        rows = rows.take(keep.nonzero()[:, 0])
    if rows.weights is not None and not rows.weights.all():
        rows = replace(rows, features=blank_inactive_rows(rows.features, rows.weights))
    return rows if len(rows) else None


def _not_ignored(targets: Tensor, ignore_index: int | None) -> Tensor | None:
    """Return a mask of the rows to keep, or None if no target is `ignore_index`."""
    if ignore_index is None:
        return None
    values = targets.reshape(len(targets), -1)
    values = values if values.is_floating_point() else values.long()  # a narrow dtype would wrap the index around
    is_marked = values == ignore_index
    if not is_marked.any():
        return None
    if values.is_floating_point():
        others = values[~is_marked]
        are_tags = ((others >= 0) & ((others <= 1) | (others == others.round()))).all()
        if ignore_index in (0, 1) or not are_tags:  # a batch that is wholly marked may come from tags too
            return None
        raise ValueError(
            f"targets holds {ignore_index}, which is ignore_index, among floating-point tags. Pass integers to leave "
            "those rows out, or give them a sample_weight of zero. To regress on that value, pass ignore_index=None."
        )
    if (is_marked.any(1) != is_marked.all(1)).any():
        raise ValueError(
            f"targets holds ignore_index, {ignore_index}, for only some outputs of a row, but only whole rows can be "
            "left out. Mark all of that row's outputs, or fit those outputs apart."
        )
    return ~is_marked[:, 0]


def _check_values(targets: Tensor, outputs: int | None) -> Tensor:
    """Return regression targets as (n, k), or refuse another width than the head's."""
    values = targets.reshape(len(targets), -1)
    if outputs is not None and values.shape[1] != outputs:
        raise ValueError(
            f"targets has shape {tuple(targets.shape)} and dtype {targets.dtype}, but out_features={outputs}: "
            f"pass integer class labels of shape (n,), or values of shape (n, {outputs})."
        )
    return values if values.is_floating_point() and outputs is not None else values.double()


def _at_each_position(values: Tensor, lead: tuple[int, ...]) -> Tensor:
    """Return a value for each position, from one for each sequence. Any other shape is left for its own check."""
    if values.shape == lead[:1]:
        values = values.view(-1, *[1] * (len(lead) - 1)).expand(lead)
    return values.flatten() if values.shape == lead else values


def _group_codes(
    groups: Any, lead: tuple[int, ...], weights: Tensor | None, first_sequence: int, rank: int
) -> Tensor | None:
    """Return a code for each row's group. Without `groups`, each sequence is one, and plain rows have none."""
    if groups is None and len(lead) == 1:
        return None
    if groups is None:
        return _at_each_position(group_codes.of_numbers(first_sequence + torch.arange(lead[0], device=CPU), rank), lead)
    if len(lead) > 1 and np.shape(groups)[: len(lead)] == lead:
        groups = groups.flatten() if isinstance(groups, Tensor) else np.asarray(groups).ravel()
    count = math.prod(lead)
    is_per_sequence = len(lead) > 1 and np.shape(groups)[:1] == lead[:1]
    is_active = np.ones(lead[0], bool) if is_per_sequence else np.ones(count, bool) if weights is None else weights > 0
    codes = torch.tensor(
        [group_codes.of_label(label) for label in group_labels(groups, np.asarray(is_active))], device=CPU
    )
    return _at_each_position(codes, lead) if is_per_sequence else codes
