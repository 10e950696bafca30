"""Checked batches of rows, and a store that holds them once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backend.memory import require
from .._checks import as_tensor, check_finite, check_targets, check_weights, without_dead_rows

_SEGMENT_BYTES = 1 << 26


def are_labels(targets: Tensor) -> bool:
    return targets.ndim == 1 and not targets.is_floating_point()


def check_width(shape: tuple[int, ...], in_features: int) -> None:
    if len(shape) != 2 or shape[1] != in_features:
        cure = "Flatten them with features.flatten(1)." if len(shape) > 2 else "Make the two agree."
        raise ValueError(f"features has shape {shape}, but in_features={in_features} needs (n, {in_features}). {cure}")


def check_labels(labels: Tensor, classes: int | None) -> Tensor:
    labels = labels.long()
    wrong = labels < 0 if classes is None else (labels < 0) | (labels >= classes)
    if wrong.any():
        allowed = "from 0 up" if classes is None else f"from 0 to {classes - 1}, as out_features={classes}"
        raise ValueError(
            f"targets holds the label {int(labels[wrong][0])}, which is out of range: class labels run {allowed}. "
            "For regression, pass floating-point targets."
        )
    return labels


def check_head_targets(targets: Tensor, out_features: int) -> Tensor:
    """Class indices of shape (n,), or floating-point values of shape (n, out_features)."""
    if are_labels(targets) and out_features > 1:
        return check_labels(targets, out_features)
    values = targets.reshape(len(targets), -1)
    if values.shape[1] != out_features:
        raise ValueError(
            f"targets has shape {tuple(targets.shape)} and dtype {targets.dtype}, but out_features={out_features}: "
            f"pass integer class labels of shape (n,), or values of shape (n, {out_features})."
        )
    return values if values.is_floating_point() else values.double()


def encode(targets: Tensor, width: int) -> Tensor:
    """Targets as columns: class indices become one-hot rows."""
    if not are_labels(targets):
        return targets
    require(8 * len(targets) * width, targets.device, f"coding {width:,} classes", "Number the classes from 0.")
    return torch.zeros(len(targets), width, device=targets.device, dtype=torch.float32).scatter_(1, targets[:, None], 1)


@dataclass(frozen=True)
class Rows:
    features: Any  # a tensor, or a rank's columns
    targets: Tensor
    weights: Tensor | None

    @staticmethod
    def checked(features: Any, targets: Any, weights: Any, in_features: int, device: torch.device) -> "Rows":
        """One batch, detached. Its targets and weights are copies on `device`."""
        features = as_tensor(features, "features").detach()
        check_width(tuple(features.shape), in_features)
        if not len(features):
            raise ValueError("features has no rows: skip empty batches.")
        weights = check_weights(weights, (len(features),), device, allow_all_zero=True)
        check_finite(features, "features", weights)
        targets = check_targets(targets, (len(features),), device, "targets", weights).detach().clone()
        if weights is None:
            return Rows(features, targets, None)
        return Rows(without_dead_rows(features, weights), without_dead_rows(targets, weights), weights.detach().clone())


class RowStore:
    """Rows in a few large segments. Merging frees each segment as it goes, so the rows are never held twice."""

    def __init__(self, width: int, device: torch.device, expected_rows: int = 0) -> None:
        self.width, self.device, self._expected_rows = width, device, expected_rows
        self.count = 0
        self._segments: list[Tensor] = []
        self._unused = 0  # rows at the end of the last segment
        self._targets: list[Tensor] = []
        self._weights: list[Tensor | None] = []

    def append(self, rows: Rows) -> None:
        size, dtype = len(rows.features), rows.features.dtype
        if size > self._unused or dtype != self._segments[-1].dtype:
            row_bytes = self.width * dtype.itemsize
            capacity = max(size, self._expected_rows - self.count, min(4 * self.count, _SEGMENT_BYTES // row_bytes))
            cure = "Use fewer rows or features, half precision, or an Accumulator if there are more rows than features."
            require(capacity * row_bytes, self.device, f"holding {capacity:,} × {self.width:,} features", cure)
            segment = torch.empty(capacity, self.width, dtype=dtype, device=self.device)
            self._trim()
            self._segments.append(segment)
            self._unused = capacity
        start = len(self._segments[-1]) - self._unused
        self._segments[-1][start : start + size] = rows.features.to(self.device)
        self._unused, self.count = self._unused - size, self.count + size
        self._targets.append(rows.targets)
        self._weights.append(rows.weights)

    def require_like(self, targets: Tensor) -> None:
        if self._targets and targets.ndim != self._targets[0].ndim:
            raise ValueError("targets are class labels in some batches and values in others: keep to one kind.")

    def _trim(self) -> None:
        if self._unused:
            self._segments[-1], self._unused = self._segments[-1][: -self._unused], 0

    @property
    def dtype(self) -> torch.dtype:
        dtype = self._segments[0].dtype
        for segment in self._segments:
            dtype = torch.promote_types(dtype, segment.dtype)
        return dtype

    def drain(self) -> Iterator[Tensor]:
        """Hand over the segments, keeping no reference to them."""
        self._trim()
        while self._segments:
            yield self._segments.pop(0)

    def targets_and_weights(self) -> tuple[Tensor, Tensor | None]:
        if all(weights is None for weights in self._weights):
            return torch.cat(self._targets), None
        ones = torch.ones(1, dtype=torch.float64, device=self.device)
        pairs = zip(self._targets, self._weights, strict=True)
        return torch.cat(self._targets), torch.cat([ones.expand(len(t)) if w is None else w for t, w in pairs])

    def merged(self) -> Rows:
        """All the rows. The features are the store's own memory."""
        self._trim()
        if len(self._segments) > 1:
            whole = torch.empty(self.count, self.width, dtype=self.dtype, device=self.device)
            start = 0
            for index in range(len(self._segments)):  # the store is whole after each turn, even if interrupted
                part = whole[start : start + len(self._segments[index])]
                self._segments[index], start = part.copy_(self._segments[index]), start + len(part)
            self._segments = [whole]
        return Rows(self._segments[0], *self.targets_and_weights())
