"""Data reaches a head in three ways, each of which ends in a fit to rows or to moments."""

import functools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .._backend.collectives import ALONE, Comm, GroupComm
from .._backend.host import CPU, work_device
from .._backend.precision import DEFAULT_TOL, without_autocast
from .._backend.products import slices
from .._backend.progress import showing, track
from .._checks.values import as_tensor, check_finite, check_weights
from .._held_out.splits import is_count
from .._storage import ColumnShard, compute_dtype, is_dense, normalise, result_device
from . import group_codes
from .backbone import Backbone
from .collection import Collection
from .exchange import joined_moments, rows_to_columns
from .folds import POOL, fold_count
from .from_moments import fit_moments, folds_of
from .from_rows import fit_rows
from .loader import Unpack, collect, informative_groups
from .names import checked_names
from .policy import Policy
from .refit import Refit
from .rough_sums import Allowance
from .rows import Rows, check_width, read_rows
from .sample import SAMPLE_SIZE
from .settings import Fitted, Settings
from .store import Store

_FREE_BYTES = 1 << 25  # rows that cost less are always kept, since leave-one-out on them is the better judge
_CHEAP_COPY = 1 << 28  # bytes of the rows that are not ignored
_BLOCK_ROWS = 8192  # that are checked and summed at once


@dataclass(frozen=True)
class Fitting:
    """A `Fitting` is one fit of a head whose weight has this width, dtype and device."""

    settings: Settings
    width: int
    dtype: torch.dtype
    device: torch.device
    generator: torch.Generator | None
    progress: bool | None

    @property
    def tol(self) -> float:
        return self.settings.tol or DEFAULT_TOL[compute_dtype(self.dtype)]

    def _policy(self, may_sum: bool, separates_classes: bool = False, ranks: int = 1) -> Policy:
        """Return the rule for summing rows, with the folds, the sample and the precision that the head needs."""
        settings = self.settings
        cv, fixed = settings.cv, settings.fixed_alpha
        # A chosen alpha is judged by differences of moments, which for noiseless targets would be all rounding.
        may_round = not (settings.standardize or separates_classes)
        return Policy(
            folds=max(2, cv) if is_count(cv) else fold_count(self.width),
            sample_size=SAMPLE_SIZE * (settings.calibrates(has_labels=True) or settings.loss != "mse"),
            free_bytes=_FREE_BYTES if may_sum and settings.may_sum else math.inf,
            deals_lone_rows=is_count(cv),
            separate_classes=settings.out_features * separates_classes,
            rounding=Allowance(self.tol / 2 / ranks, float(fixed.min())) if fixed is not None and may_round else None,
        )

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
        is_active = rows.all_weights > 0
        settings.check_classes(rows.targets[is_active])
        count = int(is_active.sum())
        policy = self._policy(is_dense(rows.features) and rows.targets.ndim == 1)
        if policy.prefers_moments(count, self.width, settings.out_features, 0):
            return self._in_blocks(replace(rows, groups=informative_groups(rows)), policy, work_device(device))
        if count < len(rows) and self._may_drop(rows, count):
            rows = replace(rows, features=as_tensor(rows.features, "features").detach()).take(is_active.nonzero()[:, 0])
            rows = replace(rows, weights=None) if (rows.all_weights == 1).all() else rows
        groups = informative_groups(rows) if own_groups is None else own_groups
        takes_groups = is_count(settings.cv) or (hasattr(settings.cv, "split") and settings.cv not in ("gcv", "reml"))
        are_sequences = own_groups is None and rows.groups is not None and group_codes.are_implied(rows.groups).all()
        if are_sequences and not takes_groups:
            groups = None  # the user has asked for a method that cannot keep sequences whole
        options = {"device": device, "generator": self.generator, "progress": self.progress}
        return fit_rows(replace(rows, groups=groups), settings, ranks, **options)

    def _may_drop(self, rows: Rows, count: int) -> bool:
        """Return whether to copy the `count` rows of positive weight. Splits would refer to the others by place."""
        if not (is_dense(rows.features) and (isinstance(self.settings.cv, str) or is_count(self.settings.cv))):
            return False
        return count * self.width * rows.features.itemsize <= _CHEAP_COPY or 2 * count <= len(rows)

    def _in_blocks(self, rows: Rows, policy: Policy, device: torch.device) -> Fitted:
        """Fit through moments that are summed a block at a time, so that many classes are never coded one-hot."""
        data = Collection(replace(policy, keeps_rows=False), Store(self.width, device))
        with showing(self.progress), without_autocast(device):
            for part in track(slices(len(rows), _BLOCK_ROWS), "summing", "block"):
                block = rows.take(part)
                block = replace(block, features=as_tensor(block.features, "features").detach())
                check_finite(block.features, f"features, from row {part.start},", block.weights)
                if block.weights is not None and not block.weights.all():
                    block = block.take(block.weights.nonzero()[:, 0])
                data = data.plus(block) if len(block) else data
        return self._to_moments(data)

    def to_loader(self, loader: Any, backbone: Any, unpack: Unpack | None, device: torch.device, group: Any) -> Fitted:
        """Fit to a backbone's features of a loader's batches, from every rank of `group`."""
        ranks = ALONE if group is None else GroupComm(group, device)
        rank = None if group is None else ranks.rank
        settings = self.settings
        with ranks.failing_together(), showing(self.progress):
            empty = Collection(self._policy(True, settings.is_balanced, ranks.size), Store(self.width, device))
            data = collect(loader, Backbone(backbone, self.device), unpack, settings, empty, rank)
        if not sum(ranks.all_gather(data.samples)):
            raise ValueError(
                "loader gave no batches, or none with a label to fit. If it is a generator that has been used, make a "
                "new one."
            )
        functools.reduce(operator.add, ranks.all_gather(data.names))
        ranks.require_same(in_features=self.width, out_features=settings.out_features, policy=data.policy)
        ranks.require_same(**{"The type of device": device.type, "torch's default dtype": torch.get_default_dtype()})
        if not ranks.all(data.parts is None):
            return self._to_moments(joined_moments(data, ranks) if isinstance(ranks, GroupComm) else data)
        rows = rows_to_columns(data.store, ranks) if isinstance(ranks, GroupComm) else data.store.merged()
        return self._to_rows(replace(rows, weights=settings.weights_for(rows)) if settings.is_balanced else rows, ranks)

    def check_accumulated(self, data: Collection) -> None:
        """Refuse an accumulator's contents if they do not suit the head."""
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
        if data.parts is None:
            return
        if settings.solver is not None and settings.solver.is_estimator:
            raise ValueError("solver is a Sketch, which needs rows, but the accumulator holds moments: use None.")
        if settings.class_weight is not None:
            raise ValueError("class_weight cannot change moments once they are summed: give update a sample_weight.")

    def _ignored_label(self, data: Collection) -> int | None:
        """Return the head's `ignore_index` if the accumulator may have taken it for a class."""
        ignored = self.settings.ignore_index
        return ignored if data.has_labels and ignored in range(data.outputs) else None

    def _recursive_alpha(self, data: Collection) -> float | None:
        """Return the head's alpha if its fits can follow the rows by recursive least squares."""
        settings, fixed = self.settings, self.settings.fixed_alpha
        is_plain = not (settings.insists or settings.standardize) and settings.class_weight is None
        is_plain &= settings.solver is None and self._ignored_label(data) is None
        if fixed is None or not is_plain or (data.has_labels and settings.out_features == 1):
            return None
        is_tall = data.parts is not None or data.samples >= self.width  # fewer rows are cheaper to fit as they are
        return float(fixed[0]) if is_tall and 0 < fixed.min() == fixed.max() else None

    def continued(self, refit: Refit | None, data: Collection) -> Refit | None:
        """Return the last fit with the rows that have come since, if it can take them and still meets `tol`."""
        settings = self.settings
        if refit is None or (refit.alpha, refit.fit_intercept) != (self._recursive_alpha(data), settings.fit_intercept):
            return None
        count = data.samples - refit.samples
        if count > data.store.count or not refit.can_take(count, settings.out_features):
            return None
        with np.errstate(all="ignore"):
            refit = refit.widened(settings.out_features)
            refit = refit.plus(data.store.latest(count)) if count else refit
        return refit if (refit.errors <= self.tol).all() else None

    def restarted(self, data: Collection) -> Refit | None:
        """Return a new fit that later rows can continue, if the head allows one and it meets `tol`."""
        if (alpha := self._recursive_alpha(data)) is None:
            return None
        with np.errstate(all="ignore"):
            unsampled = replace(data, policy=replace(data.policy, sample_size=0))
            whole = folds_of(unsampled.summed(), self.settings).whole
            refit = Refit.start(whole, alpha, data.samples, self.tol) if len(whole.kept) else None
        return refit if refit is not None and (refit.errors <= self.tol).all() else None

    def to_accumulated(self, data: Collection) -> Fitted:
        """Fit to an accumulator's checked contents, which are all rows or all moments."""
        settings, ignored = self.settings, self._ignored_label(data)
        if data.parts is not None:
            if ignored is not None and any(
                own.widened(data.outputs).target_mean[ignored] for own in data.parts.values()
            ):
                raise ValueError(f"The moments hold the label {ignored} already: give ignore_index to update.")
            folds = data.policy.folds if any(part.fold != POOL for part in data.parts) else "auto"
            if not isinstance(settings.cv, str | int) or settings.cv not in ("auto", "gcv", folds):
                raise ValueError("cv needs rows, but the accumulator holds moments: use cv='auto'.")
            return self._to_moments(data)
        rows = data.store.merged()
        if ignored is not None:
            rows = replace(rows, weights=rows.all_weights * (rows.targets != ignored))
        if settings.out_features == 1:
            rows = replace(rows, targets=rows.targets.double().view(-1, 1))
        return self._to_rows(replace(rows, weights=settings.weights_for(rows)))

    def _to_moments(self, data: Collection) -> Fitted:
        """Sum any rows that are waiting, and fit to the moments."""
        with showing(self.progress), without_autocast(data.store.device), np.errstate(all="ignore"):
            data = data.summed()
            return fit_moments(data.balanced() if data.policy.separate_classes else data, self.settings, self.tol)
