"""Data reaches a head in three ways, each of which ends in a fit to rows or to a summary."""

import functools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .._backend import peak
from .._backend.collectives import ALONE, Comm, GroupComm
from .._backend.host import CPU
from .._backend.precision import without_autocast
from .._backend.products import slices
from .._backend.progress import showing, track
from .._checks.values import as_tensor, blank_inactive_rows, check_finite, check_weights
from .._held_out.splits import is_count
from .._selection.calibration import check_classes
from .._storage import ColumnShard, compute_dtype, is_dense, normalise, result_device, work_device
from . import group_codes
from .backbone import Backbone
from .collection import Collection, Policy
from .exchange import joined_summaries, rows_to_columns
from .from_rows import fit_rows
from .from_summary import fit_summary
from .loader import Unpack, collect, informative_groups
from .moments import Moments
from .names import checked_names
from .rows import Rows, check_width, read_rows
from .settings import Fitted, Settings
from .store import Store
from .summary import fold_count

_FREE_BYTES = 1 << 25  # rows that cost less are always kept, since leave-one-out on them is the better judge
_SAMPLE_SIZE = 4096  # rows, which give an error rate to within about 1%


@dataclass(frozen=True)
class Fitting:
    """A `Fitting` is one fit of a head whose weight has this width, dtype and device."""

    settings: Settings
    width: int
    dtype: torch.dtype
    device: torch.device
    generator: torch.Generator | None
    progress: bool | None

    def _policy(self, may_summarise: bool) -> Policy:
        """Return the rule for summarising, with the folds and the sample that the head's settings need."""
        cv = self.settings.cv
        wants_sample = self.settings.calibrate or self.settings.loss != "mse"
        free = _FREE_BYTES if may_summarise and self.settings.may_summarise else math.inf
        return Policy(max(2, cv) if is_count(cv) else fold_count(self.width), _SAMPLE_SIZE * wants_sample, free)

    def to_features(self, features: Any, targets: Any, weights: Any, groups: Any) -> Fitted:
        """Fit to features that are given whole, as in `SketchedRidgeHead.fit`."""
        checked_names(features, targets, weights, groups)
        features = normalise(features, "features")
        settings = self.settings
        ranks = ALONE
        stand_in = features
        if isinstance(features, ColumnShard):
            ranks = GroupComm(features.group)
            with ranks.failing_together():
                own_shape = normalise(features.local, "features").shape
            shapes = ranks.all_gather(own_shape)
            stand_in = np.broadcast_to(0, (*shapes[0][:-1], sum(shape[-1] for shape in shapes)))

        with ranks.failing_together():
            options: dict[str, Any] = {"outputs": settings.out_features, "ignore_index": settings.ignore_index}
            rows, keep = read_rows(stand_in, targets, weights, groups, in_features=self.width, **options)
            if keep is not None and not keep.any():
                raise ValueError(f"targets holds only ignore_index, {settings.ignore_index}: give some real labels.")
            rows = rows if keep is None else replace(rows, weights=rows.all_weights * keep)
            rows = replace(rows, weights=settings.weights_for(rows))
        if stand_in is not features:
            rows = replace(rows, features=features)
        # A splitter gets the user's own labels.
        is_own = groups is not None and len(stand_in.shape) == 2 and hasattr(settings.cv, "split")
        return self._to_rows(rows, ranks, groups if is_own and not isinstance(settings.cv, str) else None)

    def _to_rows(self, rows: Rows, ranks: Comm = ALONE, own_groups: Any = None) -> Fitted:
        """Fit to rows whose weights include any class weights. With many classes, tall rows are summed first."""
        settings = self.settings
        # Work where an accelerator is, whichever of the two has it.
        device = result_device(rows.features, None) if self.device == CPU else self.device
        check_weights(rows.weights, (len(rows),), CPU)
        if settings.calibrate:
            check_classes(rows.targets[rows.all_weights > 0])
        policy = self._policy(is_dense(rows.features) and rows.targets.ndim == 1)
        if policy.prefers_summary(int(rows.all_weights.count_nonzero()), self.width, settings.out_features, 0):
            return self._in_blocks(replace(rows, groups=informative_groups(rows)), policy, work_device(device))
        groups = informative_groups(rows) if own_groups is None else own_groups
        takes_groups = is_count(settings.cv) or (hasattr(settings.cv, "split") and settings.cv not in ("gcv", "reml"))
        are_sequences = own_groups is None and rows.groups is not None and group_codes.are_implied(rows.groups).all()
        if are_sequences and not takes_groups:
            groups = None  # the user has asked for a method that cannot keep sequences whole
        options = {"device": device, "generator": self.generator, "progress": self.progress}
        return fit_rows(replace(rows, groups=groups), settings, ranks, **options)

    def _in_blocks(self, rows: Rows, policy: Policy, device: torch.device) -> Fitted:
        """Fit through moments that are summed a block at a time, so that many classes are never coded one-hot."""
        data = Collection(replace(policy, keeps_rows=False), Store(self.width, device))
        with showing(self.progress), without_autocast(device):
            for part in track(slices(len(rows), 2048 * policy.folds), "summing", "block"):
                block = rows.take(part)
                features = blank_inactive_rows(as_tensor(block.features, "features").detach(), block.weights)
                check_finite(features, f"features, from row {part.start},")
                data = data.plus(replace(block, features=features))
        return self._to_summary(data)

    def to_loader(self, loader: Any, backbone: Any, unpack: Unpack | None, device: torch.device, group: Any) -> Fitted:
        """Fit to a backbone's features of a loader's batches, from every rank of `group`."""
        ranks = ALONE if group is None else GroupComm(group, device)
        rank = None if group is None else ranks.rank
        settings = self.settings
        with ranks.failing_together(), showing(self.progress):
            # Balancing needs every class's total before any row is summed.
            empty = Collection(self._policy(not settings.is_balanced), Store(self.width, device))
            data = collect(loader, Backbone(backbone, self.device), unpack, settings, empty, rank)
        if not sum(ranks.all_gather(data.samples)):
            raise ValueError(
                "loader gave no batches, or none with a label to fit. If it is a generator that has been used, make a "
                "new one."
            )
        functools.reduce(operator.add, ranks.all_gather(data.names))
        ranks.require_same(in_features=self.width, out_features=settings.out_features, policy=data.policy)
        ranks.require_same(**{"The type of device": device.type, "torch's default dtype": torch.get_default_dtype()})
        if not ranks.all(data.summary is None):
            return self._to_summary(joined_summaries(data, ranks) if isinstance(ranks, GroupComm) else data)
        rows = rows_to_columns(data.store, ranks) if isinstance(ranks, GroupComm) else data.store.merged()
        return self._to_rows(replace(rows, weights=settings.weights_for(rows)) if settings.is_balanced else rows, ranks)

    def to_accumulated(self, data: Collection) -> Fitted:
        """Fit to an accumulator's contents, once they have been checked against the head."""
        settings, outputs = self.settings, data.outputs
        if not data.samples:
            raise ValueError("The accumulator is empty: call its update first.")
        check_width((data.samples, data.store.width), self.width)
        if data.has_labels and 1 < settings.out_features < outputs:
            raise ValueError(
                f"The accumulator has seen the label {outputs - 1}, which is out of range for out_features="
                f"{settings.out_features}. A head never changes shape: make one with out_features={outputs}. "
                "If that label marks rows to leave out, give it to update as ignore_index."
            )
        if not data.has_labels and outputs != settings.out_features:
            raise ValueError(
                f"The accumulator holds {outputs} targets, but out_features={settings.out_features}. It reads only "
                "one integer for each row as a class label."
            )
        ignored = settings.ignore_index if data.has_labels else None
        data = data.settled()
        if data.summary is not None:
            parts = (*data.summary.folds, data.summary.unassigned) if ignored in range(outputs) else ()
            if any(part.widened(outputs).target_mean[ignored] > 0 for part in parts):
                raise ValueError(f"The moments hold the label {ignored} already: give ignore_index to update.")
            self._check_for_moments(len(data.summary.folds))
            return self._to_summary(data)
        rows = data.store.merged()
        if ignored in range(outputs):
            rows = replace(rows, weights=rows.all_weights * (rows.targets != ignored))
        if settings.out_features == 1:
            rows = replace(rows, targets=rows.targets.double().view(-1, 1))
        return self._to_rows(replace(rows, weights=settings.weights_for(rows)))

    def _check_for_moments(self, folds: int) -> None:
        """Refuse the settings that need rows."""
        settings = self.settings
        if settings.solver is not None and settings.solver.is_estimator:
            raise ValueError("solver is a Sketch, which needs rows, but the accumulator holds moments: use None.")
        if settings.class_weight is not None:
            raise ValueError("class_weight cannot change moments once they are summed: give update a sample_weight.")
        if not isinstance(settings.cv, str | int) or settings.cv not in ("auto", "gcv", folds):
            raise ValueError(f"cv needs rows, but the accumulator holds the moments of {folds} folds: use cv='auto'.")

    def _to_summary(self, data: Collection) -> Fitted:
        """Sum any rows that are waiting, and fit to the moments."""
        settings = self.settings
        with showing(self.progress), without_autocast(data.store.device), np.errstate(all="ignore"):
            summary = data.summarised().summary
            assert summary is not None
            summary.refuse_overflow()
            holds_out = settings.fixed_alpha is None or settings.calibrate
            peak.fit_to_moments(self.width, settings.out_features, holds_out).require(data.store.device)
            summary = summary.mapped(lambda part: part.widened(max(data.outputs, settings.out_features)))
            if data.has_labels and settings.out_features == 1:
                summary = replace(summary.mapped(Moments.with_labels_as_values), sample=None)
            return fit_summary(summary, data.has_labels, settings, compute_dtype(self.dtype))
