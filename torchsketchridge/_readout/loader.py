"""A loader's batches become checked rows here."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset

from .._backend.host import CPU
from .._backend.progress import track
from .._checks.values import as_tensor, check_finite
from .._selection.copies import NOTABLE_SHARE
from . import group_codes
from .backbone import Backbone
from .collection import Collection
from .modes import evaluating
from .names import ColumnNames, checked_names
from .rows import Rows, read_batch
from .settings import Settings

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_BATCH_FORMS = (
    "fit_loader wants (inputs, targets), or a dict with the targets under one of "
    f"{', '.join(map(repr, _TARGET_KEYS))}. For anything else, pass unpack=lambda batch: (inputs, targets)"
)
Unpack = Callable[[Any], tuple[Any, ...]]


class BatchError(ValueError):
    """The batch itself is at fault, and not the backbone."""


def collect(
    loader: Iterable[Any],
    backbone: Backbone,
    unpack: Unpack | None,
    settings: Settings,
    data: Collection,
    rank: int | None,
) -> Collection:
    """Return `data` with every batch added. `rank` is this process's, if others load rows too."""
    if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
        raise ValueError(f"loader must be an iterable of batches, got {type(loader).__name__}.")
    if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
        raise ValueError("loader is a Dataset, which gives single samples: pass DataLoader(dataset, batch_size=64).")
    if rank is None:  # shared rows are passed on and freed a segment at a time, so they must not go in one block
        data = data.expecting(_expected_rows(loader), settings.out_features)
    remaining = _samples_to_keep(loader, rank is not None)
    reader = _Reader(loader, backbone, unpack, data.store.width)
    options = {"in_features": data.store.width, "outputs": settings.out_features, "ignore_index": settings.ignore_index}
    screens: list[tuple[int, Tensor]] = []
    with evaluating(backbone.function, unpack, loader):
        for number, batch in enumerate(track(reader.loader, "features", "batch")):
            try:
                parts, names = reader.read(batch)
            except BatchError as error:
                raise ValueError(f"Batch {number} of the loader: {error}") from None
            try:
                data = data.named(names)
                if remaining < len(parts[0]):
                    parts = [part[: int(remaining)] if _has_length(part) else part for part in parts]
                remaining -= len(parts[0])
                rows = read_batch(*parts, first_sequence=data.sequences, rank=rank or 0, **options)
                if rows is None:
                    continue
                if rows.features.device == CPU:
                    check_finite(rows.features, "features")
                else:  # looking now would make the host wait for the device
                    screens.append((number, rows.features.isfinite().all()))
                settings.check_weighable(rows)
                data = data.plus(rows if settings.is_balanced else replace(rows, weights=settings.weights_for(rows)))
            except ValueError as error:
                raise type(error)(f"Batch {number} of the loader: {error}") from None
    if screens and not all(passed := torch.stack([screen for _, screen in screens]).tolist()):
        raise ValueError(f"Batch {screens[passed.index(False)][0]} of the loader: features contains NaN or infinity.")
    return data


def _has_length(value: Any) -> bool:
    return bool(value.ndim) if hasattr(value, "ndim") else hasattr(value, "__len__")


def informative_groups(rows: Rows) -> Tensor | None:
    """Return the rows' groups, or None if they would only cost time or there is just one."""
    if rows.groups is None:
        return None
    count = len((rows.groups if rows.weights is None else rows.groups[rows.weights > 0]).unique())
    is_implied = bool(group_codes.are_implied(rows.groups).all())
    return None if is_implied and not 1 < count < (1 - NOTABLE_SHARE) * len(rows) else rows.groups


class _Reader:
    """A `_Reader` takes each batch apart, and runs the backbone."""

    def __init__(self, loader: Any, backbone: Backbone, unpack: Unpack | None, width: int) -> None:
        self._backbone = backbone
        self._unpack = unpack
        self._width = width
        self._is_default_collated = getattr(loader, "collate_fn", None) is torch_data.default_collate
        self._indices: deque[list[int]] = deque()
        self.loader = loader
        if _may_repeat(loader):
            self.loader = copy.copy(loader)  # DataLoader refuses a new sampler, so the copy's is set directly
            vars(self.loader).update(batch_sampler=_Recorder(loader.batch_sampler, self._indices), _iterator=None)

    def read(self, batch: Any) -> tuple[list[Any], ColumnNames]:
        """Return the features, targets, weights and groups, with the names of the columns."""
        output, targets, weights, groups = self._run(batch)
        if isinstance(output, Mapping | tuple):
            raise BatchError(
                f"the features are a {type(output).__name__}, not one tensor. Pass a backbone that picks them, "
                "such as lambda x: model(x).pooler_output.flatten(1), or last_hidden_state for tokens."
            )
        try:
            names = checked_names(output, targets, weights, groups)
            output = output if self._backbone.exists else self._uncollated(output, "features")
            features = as_tensor(output, "features")
            targets = self._uncollated(targets, "targets")
            weights = self._uncollated(weights, "sample_weight")
        except ValueError as error:
            raise BatchError(error) from None
        if features.ndim < 2:
            raise BatchError(f"features has shape {tuple(features.shape)}, with no batch dimension: add one.")
        is_per_position = features.shape[-1] == self._width or features.shape[1] == self._width
        if features.ndim > 2 and (math.prod(features.shape[1:]) == self._width or not is_per_position):
            is_one_position = features.shape[-1] == self._width and getattr(targets, "shape", ()) == features.shape[:-1]
            features = features if is_one_position else features.flatten(1)
        indices = self._indices.popleft() if self._indices else ()
        if groups is None and len(indices) == len(features) and all(isinstance(index, int) for index in indices):
            groups = group_codes.of_numbers(torch.tensor(indices, device=CPU))
        return [features, targets, weights, groups], names

    def _run(self, batch: Any) -> tuple[Any, Any, Any, Any]:
        """Return the backbone's output, and the batch's targets, weights and groups."""
        if self._unpack is not None:
            parts = self._unpack(batch)
            if not isinstance(parts, tuple | list) or len(parts) not in (2, 3, 4):
                raise BatchError("unpack must return (inputs, targets), and then may add sample_weight and groups.")
            inputs, targets, weights, groups = [*parts, None, None][:4]
            return self._backbone(inputs), targets, weights, groups
        if isinstance(batch, tuple | list) and len(batch) == 2:
            return self._backbone(batch[0]), batch[1], None, None
        if not isinstance(batch, Mapping):
            length = f" of {len(batch)} items" if isinstance(batch, tuple | list) else ""
            raise BatchError(f"it is a {type(batch).__name__}{length}, but {_BATCH_FORMS}.")
        target_keys = [key for key in _TARGET_KEYS if key in batch]
        rest = {key: value for key, value in batch.items() if key not in (*target_keys, "sample_weight", "groups")}
        arrangement = self._backbone.arrange(rest)
        if len(target_keys) != 1 or arrangement is None:
            raise BatchError(f"its keys {list(batch)} do not say which are the inputs and targets. {_BATCH_FORMS}.")
        output = self._backbone.on_dict(rest, *arrangement)
        return output, batch[target_keys[0]], batch.get("sample_weight"), batch.get("groups")

    def _uncollated(self, value: Any, name: str) -> Any:
        """Stack the list of columns that the default collate makes of lists. Any other collate may give rows."""
        if not (isinstance(value, list) and value and all(isinstance(v, Tensor) and v.ndim == 1 for v in value)):
            return value
        if self._is_default_collated:
            return torch.stack(value, 1)
        if len(value) == len(value[0]) > 1 or (name == "features" and len(value) == self._width != len(value[0])):
            raise ValueError(
                f"{name} is a list of tensors, which may be rows, or the columns that a DataLoader makes when it "
                "collates lists. Give each sample's values as one tensor, or stack them in unpack."
            )
        return value


class _Recorder:
    """This batch sampler notes the indices of each batch, so that a sample's copies can be held out together."""

    def __init__(self, sampler: Any, record: deque[list[int]]) -> None:
        self._sampler = sampler
        self._record = record

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        for indices in self._sampler:
            self._record.append([index.item() if hasattr(index, "item") else index for index in indices])
            yield indices


def _may_repeat(loader: Any) -> bool:
    """Return whether a loader's sampler could draw a sample twice, and its indices can be matched to batches."""
    if type(loader) is not DataLoader or isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
        return False
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if type(sampler) is torch_data.RandomSampler:
        is_plain = not sampler.replacement and sampler.num_samples <= len(sampler.data_source)
    else:
        is_plain = type(sampler) in (torch_data.SequentialSampler, DistributedSampler)
    return not is_plain and getattr(loader, "in_order", True)


def _expected_rows(loader: Any) -> int:
    """Return how many samples a loader will give, or zero if that is not known."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset) or loader.batch_size is None:
        return 0
    try:
        return len(loader.sampler)  # type: ignore[arg-type]
    except TypeError:
        return 0


def _samples_to_keep(loader: Any, is_shared: bool) -> float:
    """Return how many of this rank's samples are real. A `DistributedSampler` pads them with repeats."""
    sampler = getattr(getattr(loader, "batch_sampler", None) or loader, "sampler", None)
    sampler = getattr(sampler, "sampler", sampler) if isinstance(sampler, torch_data.BatchSampler) else sampler
    if not isinstance(sampler, DistributedSampler):
        return math.inf
    if is_shared:
        return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if sampler.num_replicas > 1:
        raise ValueError(
            "loader has a DistributedSampler, but group is None, so this head would see only this rank's rows. Pass "
            "group=torch.distributed.group.WORLD to fit on all of them, or a loader without that sampler."
        )
    return math.inf
