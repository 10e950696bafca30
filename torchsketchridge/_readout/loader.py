"""Running a backbone over a loader."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset

from .._checks import as_tensor
from .._progress import track
from .._warnings import warn
from .rows import Rows, RowStore, check_head_targets

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("pixel_values", "image", "images", "inputs", "input", "features", "x")
_BATCH_FORMS = (
    "fit_loader wants (inputs, targets), or a dict with the targets under one of "
    f"{', '.join(map(repr, _TARGET_KEYS))}. For anything else, pass unpack=lambda batch: (inputs, targets)"
)


def collect(
    loader: Iterable[Any],
    backbone: Callable[..., Any] | None,
    unpack: Callable[[Any], tuple[Any, ...]] | None,
    shape: tuple[int, int],
    head_device: torch.device,
    store_device: torch.device,
    *,
    sharded: bool,
) -> RowStore:
    """The features and targets of every batch, for a head whose weight has `shape`."""
    if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
        raise ValueError(f"loader must be an iterable of batches, got {type(loader).__name__}.")
    if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
        raise ValueError("loader is a Dataset, which gives single samples: pass DataLoader(dataset, batch_size=64).")
    if backbone is not None and not callable(backbone):
        raise ValueError(f"backbone must be a module or a function, got {type(backbone).__name__}.")
    # Sharded rows are passed on and freed a segment at a time, so they must not go in one block.
    store = RowStore(shape[1], store_device, 0 if sharded else _expected_rows(loader))
    sampler = _distributed_sampler(loader)
    limit = _rows_before_padding(sampler) if sampler is not None and sharded else None
    if sampler is not None and sampler.num_replicas > 1 and not sharded:
        warn(
            "loader has a DistributedSampler, but group is None, so this head sees only this rank's rows. "
            "Pass group=torch.distributed.group.WORLD to fit on all of them.",
            UserWarning,
        )
    with _evaluating(backbone):
        for number, batch in enumerate(track(loader, "features", "batch")):
            try:
                inputs, targets, weights = _split(batch, backbone, unpack)
            except ValueError as error:
                raise ValueError(f"Batch {number} of the loader: {error}") from None
            output = inputs if backbone is None else _run(backbone, inputs, head_device)
            try:
                rows = Rows.checked(_flatten(output), targets, weights, shape[1], store_device)
                targets = check_head_targets(rows.targets, shape[0])
                store.require_like(targets)
            except ValueError as error:
                raise ValueError(f"Batch {number} of the loader: {error}") from None
            kept = slice(None if limit is None else limit - store.count)
            if len(targets[kept]):
                weights = None if rows.weights is None else rows.weights[kept]
                store.append(Rows(rows.features[kept], targets[kept], weights))
    return store


@contextlib.contextmanager
def _evaluating(backbone: Any) -> Iterator[None]:
    owner = getattr(backbone, "__self__", backbone)  # a bound method, such as model.forward_features
    modes = [(module, module.training) for module in owner.modules()] if isinstance(owner, nn.Module) else []
    try:
        if modes:
            owner.eval()
        yield
    finally:
        for module, training in modes:  # parents first, and through train(), which a module may override
            if module.training != training:
                module.train(training)
            module.training = training


def _expected_rows(loader: Any) -> int:
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset) or loader.batch_size is None:
        return 0
    try:
        return len(loader.sampler)  # type: ignore[arg-type]
    except TypeError:
        return 0


def _distributed_sampler(loader: Any) -> DistributedSampler | None:
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    return sampler if isinstance(sampler, DistributedSampler) else None


def _rows_before_padding(sampler: DistributedSampler) -> int:
    """DistributedSampler evens out the ranks with repeated rows, which come last and would count twice."""
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def _split(batch: Any, backbone: Any, unpack: Callable[[Any], tuple[Any, ...]] | None) -> tuple[Any, Any, Any]:
    if unpack is not None:
        parts = unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise ValueError("unpack must return (inputs, targets) or (inputs, targets, sample_weight).")
        return parts[0], parts[1], parts[2] if len(parts) == 3 else None
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1], None
    if not isinstance(batch, Mapping):
        length = f" of {len(batch)} items" if isinstance(batch, tuple | list) else ""
        raise ValueError(f"it is a {type(batch).__name__}{length}, but {_BATCH_FORMS}.")
    target_keys = [key for key in _TARGET_KEYS if key in batch]
    rest = {key: value for key, value in batch.items() if key not in (*target_keys, "sample_weight")}
    inputs = _choose_inputs(rest, backbone)
    if len(target_keys) != 1 or inputs is None:
        raise ValueError(f"its keys {list(batch)} do not say which are the inputs and targets. {_BATCH_FORMS}.")
    return inputs, batch[target_keys[0]], batch.get("sample_weight")


def _choose_inputs(candidates: dict[str, Any], backbone: Any) -> Any:
    """The keys that the backbone takes by name, or else the one that looks like its input."""
    parameters: Mapping[str, inspect.Parameter] = {}
    with contextlib.suppress(TypeError, ValueError):  # no backbone, or one without a signature
        parameters = inspect.signature(getattr(backbone, "forward", backbone)).parameters
    if named := {key: value for key, value in candidates.items() if key in parameters}:
        return named
    likely = [key for key in candidates if key in _INPUT_KEYS or len(candidates) == 1]
    if len(likely) == 1:
        return candidates[likely[0]]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return candidates if takes_any and candidates else None


def _run(backbone: Callable[..., Any], inputs: Any, default_device: torch.device) -> Any:
    owner = getattr(backbone, "__self__", backbone)
    tensors = itertools.chain(owner.parameters(), owner.buffers()) if isinstance(owner, nn.Module) else iter(())
    inputs = _move(inputs, next((tensor.device for tensor in tensors), default_device))
    return backbone(**inputs) if isinstance(inputs, Mapping) else backbone(inputs)


def _move(value: Any, device: torch.device) -> Any:
    if isinstance(value, Mapping):
        return {key: _move(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_move(item, device) for item in value)
    return value.to(device) if isinstance(value, Tensor) else value


def _flatten(output: Any) -> Tensor:
    if isinstance(output, Mapping | tuple):
        raise ValueError(
            f"the features are a {type(output).__name__}, not one tensor. Wrap the backbone in a module whose forward "
            "picks them, such as output.last_hidden_state."
        )
    features = as_tensor(output, "features")
    return features.flatten(1) if features.ndim > 2 else features
