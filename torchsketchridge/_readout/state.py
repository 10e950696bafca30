"""An accumulator's state is written in the latest format, and every format is read. `docs/head.md` lists the keys."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _migrations
from .._backend.host import CPU
from .._backend.memory import is_exhaustion
from .._checks import limits
from .._checks.values import check_finite
from .._design.rounding import DOUBLE
from . import class_sums
from .collection import Collection, Part
from .folds import POOL, GroupFolds
from .moments import TENSORS, WEIGHT_LEVELS, Moments, weight_level
from .names import ColumnNames
from .rows import Rows, check_labels

FORMAT_VERSION = 4
_ROW_KEYS = ("features", "targets", "sample_weight", "groups")
_SAMPLE_KEYS = ("sample_features", "sample_targets", "sample_weights", "sample_folds", "sample_priorities")
_COUNT_KEYS = ("class_counts", "weight_counts")
KEYS = (
    *("format_version", "in_features", "samples", "outputs", "has_labels", "checksum", "weighted_rows", "total_weight"),
    *(*_ROW_KEYS, *TENSORS, *_SAMPLE_KEYS, "column_names", "group_folds", "digits", "folds", *_COUNT_KEYS),
    "class_sums",
)
_SMALL_BYTES = 1 << 20  # a tensor this small may be a broadcast view, since expanding it costs nothing


def write_state(data: Collection) -> dict[str, Tensor]:
    """Return the state as tensors, which are copies and share no memory with each other."""
    data = data.settled()
    numbers = {"format_version": FORMAT_VERSION, "in_features": data.store.width, "samples": data.samples}
    numbers |= {"outputs": data.outputs, "has_labels": data.has_labels}
    state = {name: torch.tensor(number, device=CPU) for name, number in numbers.items()}

    def add(names: tuple[str, ...], rows: Rows) -> None:
        for name, tensor in zip(names, vars(rows).values(), strict=False):
            if tensor is not None:
                state[name] = tensor.clone(memory_format=torch.contiguous_format)

    if data.parts is not None:
        state |= _write_moments(data)
        if data.sample is not None:
            add(_SAMPLE_KEYS, data.sample)
    elif data.samples:
        add(_ROW_KEYS, data.store.merged())
    if data.names != ColumnNames():
        state["column_names"] = data.names.encoded()
    return state | {"checksum": torch.tensor(_checksum(state), device=CPU)}


def _write_moments(data: Collection) -> dict[str, Tensor]:
    """Return the moments' entries, each with a first dimension for the folds that have rows."""
    by_fold = {part.fold: moments.widened(data.outputs) for part, moments in (data.parts or {}).items()}
    by_fold = by_fold or {POOL: Moments.empty(data.store.width, data.store.device).widened(data.outputs)}
    parts = list(by_fold.values())
    width = data.store.width
    state = {
        name: torch.stack([getattr(part, name) for part in parts]).contiguous()
        for name in (*TENSORS, *_COUNT_KEYS)
        if name != "scatter"
    }
    triangles = [row[: place + 1] for part in parts for place, row in enumerate(part.scatter)]
    state["scatter"] = torch.cat(triangles).view(len(parts), width * (width + 1) // 2)
    state["folds"] = torch.tensor(list(by_fold), device=CPU)
    state["weighted_rows"] = torch.tensor([part.count for part in parts], device=CPU)
    state["total_weight"] = torch.tensor([part.weight for part in parts], dtype=torch.float64, device=CPU)
    if data.class_sums is not None:
        state["class_sums"] = class_sums.widened(data.class_sums, data.outputs).clone()
    if data.digits is not None:
        state["digits"] = data.digits.clone()
    if data.group_folds is not None:
        state["group_folds"] = torch.tensor(list(data.group_folds.items()), device=CPU).long().view(-1, 2)
    return state


def _checksum(state: Mapping[str, Tensor]) -> int:
    """Return the CRC-32 of the bytes of every other entry."""
    total = 0
    for name in KEYS:
        if name in state and name != "checksum":
            total = zlib.crc32(state[name].detach().to(CPU).contiguous().view(-1).view(torch.uint8).numpy().data, total)
    return total


def read_state(state: Any, empty: Collection) -> Collection:
    """Return `empty`, filled with a copy of the state. Any damage to it raises a `ValueError`."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise ValueError("state has no format_version: pass the result of Accumulator.state_dict().")
    try:
        version = _count(state, "format_version")
        if 1 <= version <= FORMAT_VERSION:
            _check_sizes(state, empty.store.width)
            data = _read(_migrations.accumulator_state(state, version, empty.policy.folds), empty)
            if version > 1 and _count(state, "checksum") != _checksum(state):
                raise ValueError("its checksum does not match, so a value or a dtype has changed since it was saved")
            return data
    except (KeyError, TypeError, ValueError, RuntimeError, IndexError, AttributeError, OverflowError) as error:
        if is_exhaustion(error):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"state does not fit this Accumulator, or is damaged: {cause}.") from error
    raise ValueError(
        f"state has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade torchsketchridge."
    )


def _check_sizes(state: Mapping[str, Any], width: int) -> None:
    """Judge the sizes before any value is read. A small file can declare a huge tensor that repeats one value."""
    if _count(state, "in_features") != width:
        raise ValueError(f"it has in_features={int(state['in_features'])}, not {width}")
    limits.TARGETS.check(_count(state, "outputs"), "it")
    for name in KEYS:
        tensor = state.get(name)
        if isinstance(tensor, Tensor) and tensor.nbytes > max(_SMALL_BYTES, tensor.untyped_storage().nbytes()):
            raise ValueError(f"{name} declares the shape {tuple(tensor.shape)}, but does not hold that many values")


def _count(state: Mapping[str, Any], name: str) -> int:
    """Return an entry that must be a whole number."""
    value = state[name]
    if isinstance(value, str) or int(value) != value or value < 0:
        raise ValueError(f"{name} should be a whole number, got {value!r}")
    return int(value)


def _tensor(state: Mapping[str, Any], name: str, *shape: int, place: int | None = None) -> Tensor:
    """Return an entry that must be a finite tensor of this shape, or its part at one place."""
    if not isinstance(state[name], Tensor) or state[name].shape != shape or state[name].is_complex():
        raise ValueError(f"{name} should be a real tensor of shape {shape}")
    tensor = state[name].detach() if place is None else state[name].detach()[place]
    check_finite(tensor, name)
    return tensor


def _read(state: Mapping[str, Any], empty: Collection) -> Collection:
    """Read a state in the latest layout."""
    samples = _count(state, "samples")
    has_labels = bool(_count(state, "has_labels"))
    data = replace(empty, outputs=_count(state, "outputs"), has_labels=has_labels)
    if any(name in state for name in TENSORS):
        data = _read_moments(state, replace(data, samples=samples))
    elif samples:
        data = data.plus(_read_rows(state, _ROW_KEYS, samples, data))
    elif "features" in state or data.outputs:
        raise ValueError("samples is 0, but it holds data")
    if "column_names" in state:
        data = replace(data, names=ColumnNames.decoded(state["column_names"]))
    return data


def _read_rows(state: Mapping[str, Any], names: tuple[str, ...], count: int, data: Collection) -> Rows:
    """Read the features, targets, weights and groups that have the first four of these names."""
    features = _tensor(state, names[0], count, data.store.width)
    targets = _tensor(state, names[1], count, *[data.outputs] * (not data.has_labels)).to(CPU, copy=True)
    weights, groups = (_tensor(state, n, count).to(CPU, copy=True) if n in state else None for n in names[2:4])
    if targets.is_floating_point() == data.has_labels or (weights is not None and (weights < 0).any()):
        raise ValueError(f"{names[1]} has the wrong dtype, or a weight is negative")
    targets = check_labels(targets, data.outputs) if data.has_labels else targets.double()
    return Rows(features, targets, None if weights is None else weights.double(), groups)


def _read_moments(state: Mapping[str, Any], data: Collection) -> Collection:
    """Read the folds' moments and any sample, and refuse moments that no rows could have."""
    p, device = data.store.width, data.store.device
    folds = _tensor(state, "folds", len(state["folds"])).tolist()
    moments = [_read_fold(state, place, len(folds), data) for place in range(len(folds))]
    counts = [own.count for own in moments]
    are_folds = len(set(folds)) == len(folds) and set(folds) <= {POOL, *range(data.policy.folds)}
    if not (are_folds and 0 <= min(counts) <= sum(counts) <= data.samples and all(map(_is_possible, moments))):
        raise ValueError("no rows have such moments")
    parts = {Part(fold): own for fold, own in zip(folds, moments, strict=True) if own.count}

    sample, size = None, data.policy.sample_size
    if "sample_features" in state and size:
        count = len(state["sample_features"])
        sample = _read_rows(state, _SAMPLE_KEYS, count, data)
        priorities = _tensor(state, "sample_priorities", count).to(CPU, copy=True)
        sample = replace(sample, features=sample.features.to(device, copy=True), priorities=priorities)
    if len(sample or ()) < sum(counts):  # a sample that grew from here on would favour the later rows
        size = len(sample or ())
    if "class_sums" in state:
        sums = _tensor(state, "class_sums", data.outputs, data.policy.folds, p + 1)
        data = replace(data, class_sums=sums.to(device).to(torch.float64, copy=True))
    digits = _tensor(state, "digits", p) if "digits" in state else torch.full((p,), DOUBLE, device=CPU)
    # Format 2 placed groups only by their hash.
    group_folds: GroupFolds = None if any(part.fold != POOL for part in parts) else {}
    if "group_folds" in state:
        group_folds = dict(_tensor(state, "group_folds", len(state["group_folds"]), 2).tolist())
    return replace(
        data,
        policy=replace(data.policy, sample_size=size),
        parts=parts,
        sample=sample,
        digits=digits.to(device, torch.uint8, copy=True),
        group_folds=group_folds,
    ).summed()


def _read_fold(state: Mapping[str, Any], place: int, folds: int, data: Collection) -> Moments:
    """Read the moments at one place along the entries' first dimension."""
    p, k, device = data.store.width, data.outputs, data.store.device

    def entry(name: str, *shape: int, device: torch.device = device) -> Tensor:
        return _tensor(state, name, folds, *shape, place=place).to(device).to(torch.float64, copy=True)

    count, weight = int(entry("weighted_rows", device=CPU)), float(entry("total_weight", device=CPU))
    scatter = torch.zeros(p, p, dtype=torch.float64, device=device)
    for row, values in zip(scatter, entry("scatter", p * (p + 1) // 2).split(list(range(1, p + 1))), strict=True):
        row[: len(values)] = values
    target_mean = entry("target_mean", k)
    if "class_counts" in state:
        class_counts = entry("class_counts", k, device=CPU)
        weight_counts = entry("weight_counts", WEIGHT_LEVELS, device=CPU)
    else:  # earlier formats did not count these, so all their rows are taken to weigh the same
        class_counts = (count * target_mean.to(CPU) - 1e-6).ceil().clamp_min(0) * data.has_labels
        level = weight_level(
            torch.tensor([weight / count if count > 0 and weight > 0 else 1.0], dtype=torch.float64, device=CPU)
        )
        weight_counts = level.bincount(minlength=WEIGHT_LEVELS).double() * count
    sums = scatter.add_(scatter.tril(-1).T), entry("cross", p, k), entry("target_scatter", k)
    return Moments(count, weight, entry("mean", p), target_mean, *sums, class_counts, weight_counts)


def _is_possible(part: Moments) -> bool:
    """Return whether no weight, count or variance is negative, and no correlation exceeds 1."""
    if part.weight < 0 or (part.weight > 0) != (part.count > 0) or (part.target_scatter < -1e-9 * part.weight).any():
        return False
    if (part.class_counts < 0).any() or (part.weight_counts < 0).any() or part.weight_counts.sum() != part.count:
        return False
    roots = part.scatter.diagonal().sqrt()
    return bool((part.scatter.abs() <= torch.outer(roots, roots).mul_(1.001).add_(1e-150)).all())
