"""An accumulator's state is written in format 3, and all three formats are read. `docs/head.md` lists the keys."""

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
from .collection import Collection
from .moments import TENSORS, Moments
from .names import ColumnNames
from .rows import Rows, check_labels
from .summary import GroupFolds, Sample, Summary

FORMAT_VERSION = 3
_ROW_KEYS = ("features", "targets", "sample_weight", "groups")
_SAMPLE_KEYS = ("sample_features", "sample_targets", "sample_weights", "sample_folds")
KEYS = (
    *("format_version", "in_features", "samples", "outputs", "has_labels", "checksum", "weighted_rows", "total_weight"),
    *(*_ROW_KEYS, *TENSORS, *_SAMPLE_KEYS, "sample_priorities", "column_names", "group_folds", "digits"),
)
_SMALL_BYTES = 1 << 20  # a tensor this small may be a broadcast view, since expanding it costs nothing


def write_state(data: Collection) -> dict[str, Tensor]:
    """Return the state as tensors, which are copies and share no memory with each other."""
    data = data.settled()
    numbers = {"format_version": FORMAT_VERSION, "in_features": data.store.width, "samples": data.samples}
    numbers |= {"outputs": data.outputs, "has_labels": data.has_labels}
    state = {name: torch.tensor(number, device=CPU) for name, number in numbers.items()}

    def add(names: tuple[str, ...], rows: Rows) -> None:
        for name, tensor in zip(names, vars(rows).values(), strict=True):
            if tensor is not None:
                state[name] = tensor.clone(memory_format=torch.contiguous_format)

    if (summary := data.summary) is not None:
        parts = [part.widened(data.outputs) for part in summary.folds]
        parts += [summary.unassigned.widened(data.outputs)] * bool(summary.unassigned.count)
        state["weighted_rows"] = torch.tensor([part.count for part in parts], device=CPU)
        state["total_weight"] = torch.tensor([part.weight for part in parts], dtype=torch.float64, device=CPU)
        state |= {name: torch.stack([getattr(part, name) for part in parts]).contiguous() for name in TENSORS}
        state["digits"] = summary.digits.clone()
        if summary.group_folds is not None:
            state["group_folds"] = torch.tensor(list(summary.group_folds.items()), device=CPU).long().view(-1, 2)
        if summary.sample is not None:
            add(_SAMPLE_KEYS, summary.sample.rows)
            state["sample_priorities"] = summary.sample.priorities.clone()
    elif data.samples:
        add(_ROW_KEYS, data.store.merged())
    if data.names != ColumnNames():
        state["column_names"] = data.names.encoded()
    return state | {"checksum": torch.tensor(_checksum(state), device=CPU)}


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
            _check_sizes(state)
            if version == 1:
                state = _migrations.accumulator_state_from_format_1(state, empty.policy.folds)
            return _read(state, empty, is_summed=version > 1)
    except (KeyError, TypeError, ValueError, RuntimeError, IndexError, AttributeError, OverflowError) as error:
        if is_exhaustion(error):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"state does not fit this Accumulator, or is damaged: {cause}.") from error
    raise ValueError(
        f"state has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade torchsketchridge."
    )


def _check_sizes(state: Mapping[str, Any]) -> None:
    """Judge the sizes before any value is read. A small file can declare a huge tensor that repeats one value."""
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


def _tensor(state: Mapping[str, Any], name: str, *shape: int) -> Tensor:
    """Return an entry that must be a finite tensor of this shape."""
    if not isinstance(state[name], Tensor) or state[name].shape != shape or state[name].is_complex():
        raise ValueError(f"{name} should be a real tensor of shape {shape}")
    check_finite(state[name], name)
    return state[name].detach()


def _read(state: Mapping[str, Any], empty: Collection, is_summed: bool) -> Collection:
    """Read a state in the latest layout. `is_summed` says that it has a checksum."""
    if _count(state, "in_features") != empty.store.width:
        raise ValueError(f"it has in_features={int(state['in_features'])}, not {empty.store.width}")
    samples = _count(state, "samples")
    has_labels = bool(_count(state, "has_labels"))
    data = replace(empty, outputs=_count(state, "outputs"), has_labels=has_labels)
    if any(name in state for name in TENSORS):
        data = replace(data, samples=samples, summary=_read_summary(state, data, samples))
    elif samples:
        data = data.plus(_read_rows(state, _ROW_KEYS, samples, data))
    elif "features" in state or data.outputs:
        raise ValueError("samples is 0, but it holds data")
    if "column_names" in state:
        data = replace(data, names=ColumnNames.decoded(state["column_names"]))
    if is_summed and _count(state, "checksum") != _checksum(state):
        raise ValueError("its checksum does not match, so a value or a dtype has changed since it was saved")
    return data


def _read_rows(state: Mapping[str, Any], names: tuple[str, ...], count: int, data: Collection) -> Rows:
    """Read the features, targets, weights and groups that have these four names."""
    features = _tensor(state, names[0], count, data.store.width)
    targets = _tensor(state, names[1], count, *[data.outputs] * (not data.has_labels)).to(CPU, copy=True)
    weights, groups = (_tensor(state, n, count).to(CPU, copy=True) if n in state else None for n in names[2:])
    if targets.is_floating_point() == data.has_labels or (weights is not None and (weights < 0).any()):
        raise ValueError(f"{names[1]} has the wrong dtype, or a weight is negative")
    targets = check_labels(targets, data.outputs) if data.has_labels else targets.double()
    return Rows(features, targets, None if weights is None else weights.double(), groups)


def _read_summary(state: Mapping[str, Any], data: Collection, samples: int) -> Summary:
    """Read the folds' moments and any sample, and refuse moments that no rows could have."""
    p = data.store.width
    k = data.outputs
    device = data.store.device
    folds = data.policy.folds
    parts = folds + (len(state["weighted_rows"]) > folds)
    counts, weights = (_tensor(state, name, parts).tolist() for name in ("weighted_rows", "total_weight"))
    shapes = (p,), (k,), (p, p), (p, k), (k,)
    stacked = [_tensor(state, name, parts, *shape) for name, shape in zip(TENSORS, shapes, strict=True)]
    moments = [
        Moments(int(count), weight, *(tensor.to(device).to(torch.float64, copy=True) for tensor in tensors))
        for count, weight, *tensors in zip(counts, weights, *stacked, strict=True)
    ]
    if not 0 <= min(counts) <= sum(counts) <= samples or not all(map(_is_possible, moments)):
        raise ValueError("no rows have such moments")
    sample, size = None, data.policy.sample_size
    if "sample_features" not in state and any(counts[:folds]):  # a sample of only the later rows would mislead
        size = 0
    elif "sample_features" in state and size:
        count = len(state["sample_features"])
        rows = _read_rows(state, _SAMPLE_KEYS, count, data)
        priorities = _tensor(state, "sample_priorities", count).to(CPU, copy=True)
        sample = Sample(replace(rows, features=rows.features.to(device, copy=True)), priorities)
    unassigned = moments[folds] if parts > folds else Moments.empty(p, device)
    digits = _tensor(state, "digits", p) if "digits" in state else torch.full((p,), DOUBLE, device=CPU)
    digits = digits.to(device, torch.uint8, copy=True)
    group_folds = _read_group_folds(state, any(counts[:folds]))
    return Summary(tuple(moments[:folds]), unassigned, digits, size, sample, group_folds)


def _read_group_folds(state: Mapping[str, Any], has_folds: bool) -> GroupFolds:
    """Read each group's fold. Format 2 has no such entry, and always placed its groups by their hash."""
    if "group_folds" not in state:
        return None if has_folds else {}
    return dict(_tensor(state, "group_folds", len(state["group_folds"]), 2).tolist())


def _is_possible(part: Moments) -> bool:
    """Return whether no weight or variance is negative, the scatter is symmetric, and no correlation exceeds 1."""
    if part.weight < 0 or (part.weight > 0) != (part.count > 0) or (part.target_scatter < -1e-9 * part.weight).any():
        return False
    roots = part.scatter.diagonal().sqrt()
    limit = torch.outer(roots, roots).mul_(1.001).add_(1e-150)
    return bool(((part.scatter.abs() <= limit) & ((part.scatter - part.scatter.T).abs_() <= 1e-6 * limit)).all())
