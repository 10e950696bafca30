"""Data for a head, gathered a batch at a time."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._backend.memory import require
from .._backend.precision import without_autocast
from .._checks import check_count, check_device, check_finite
from .._storage import work_device
from .moments import RowMoments
from .rows import Rows, RowStore, are_labels, check_labels

_FORMAT_VERSION = 1


class Accumulator:
    """Collects rows for `SketchedRidgeHead.fit`, in any order and batch size.

    It keeps the rows while there are fewer than `in_features`, and centred float64 moments after that, so it
    holds at most about `8·in_features²` bytes; an update or a fit briefly needs a few times that. A head fitted
    from it equals one fitted on all the rows at once, except that with moments `alpha="auto"` uses GCV.

    Args:
        in_features: the width of the features.
        device: where to keep the data. The CPU by default.

    Examples:
        >>> accumulator = Accumulator(64)
        >>> for _ in range(3):
        ...     accumulator.update(torch.randn(50, 64), torch.randint(4, (50,)))
        >>> len(accumulator)
        150
    """

    def __init__(self, in_features: int, *, device: torch.device | str | None = None) -> None:
        check_count(in_features, "in_features")
        self.in_features = int(in_features)
        self.device = work_device(check_device(device or "cpu"))
        self._data: RowStore | RowMoments = RowStore(self.in_features, self.device)
        self._samples = 0
        self._outputs = 0  # classes so far, or the width of the targets
        self._has_labels = False

    def __len__(self) -> int:
        """The number of rows that have been added."""
        return self._samples

    def __repr__(self) -> str:
        return f"Accumulator(in_features={self.in_features}, samples={self._samples}, outputs={self._outputs})"

    def update(self, features: Any, targets: Any, *, sample_weight: Any = None) -> None:
        """Add a batch. If it is refused, nothing changes.

        Args:
            features: `(n, in_features)`. They are copied, and no gradient flows through them.
            targets: integer class indices `(n,)`, from 0 up, which may include new classes; or floating-point
                values `(n,)` or `(n, k)`. All batches must be of one kind.
            sample_weight: one number, or one for each row.
        """
        rows = Rows.checked(features, targets, sample_weight, self.in_features, self.device)
        has_labels, size = are_labels(rows.targets), len(rows.features)
        targets = check_labels(rows.targets, None) if has_labels else rows.targets.double().reshape(size, -1)
        outputs = max(self._outputs, int(targets.max()) + 1) if has_labels else targets.shape[1]
        if self._samples and (has_labels != self._has_labels or (not has_labels and outputs != self._outputs)):
            earlier = "integer class labels" if self._has_labels else f"floating-point values of width {self._outputs}"
            raise ValueError(
                f"targets has shape {tuple(rows.targets.shape)} and dtype {rows.targets.dtype}, but earlier batches "
                f"held {earlier}: keep to one kind."
            )
        if has_labels:
            cure = "Number the classes from 0, or pass floating-point targets to regress on them."
            require(32 * (self.in_features + 1) * outputs, self.device, f"a head for {outputs:,} classes", cure)
        rows, data = Rows(rows.features, targets, rows.weights), self._data
        with torch.inference_mode(False), without_autocast(self.device):
            if isinstance(data, RowStore) and data.count + size >= self.in_features:
                moments = RowMoments.empty(self.in_features, self.device)
                data = moments.plus(data.merged(), outputs) if data.count else moments
            if isinstance(data, RowStore):
                data.append(rows)
            else:
                data = data.plus(rows, outputs)
        self._data, self._samples, self._outputs, self._has_labels = data, self._samples + size, outputs, has_labels

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, in tensors and numbers, which `torch.load` opens with `weights_only=True`."""
        data = self._data
        tensors: dict[str, Tensor | None] = {}
        if isinstance(data, RowMoments):
            tensors = {"weighted_rows": data.count, "total_weight": data.total_weight}
            tensors |= {"mean": data.mean, "scatter": data.scatter, "cross": data.cross}
            tensors |= {"target_mean": data.target_mean, "target_scatter": data.target_scatter}
        elif self._samples:
            with torch.inference_mode(False):
                rows = data.merged()
            tensors = {"features": rows.features, "targets": rows.targets, "sample_weight": rows.weights}
        return {
            "format_version": _FORMAT_VERSION,
            "kind": "moments" if isinstance(data, RowMoments) else "rows",
            "in_features": self.in_features,
            "samples": self._samples,
            "outputs": self._outputs,
            "has_labels": self._has_labels,
            **{name: tensor.clone() for name, tensor in tensors.items() if tensor is not None},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace the contents with a copy of a saved state. If it is refused, nothing changes."""
        if not isinstance(state, Mapping) or "format_version" not in state:
            raise ValueError("state has no format_version: pass the result of Accumulator.state_dict().")
        if state["format_version"] != _FORMAT_VERSION:
            raise ValueError(
                f"state has format version {state['format_version']!r}, and this release reads version "
                f"{_FORMAT_VERSION}: upgrade torchsketchridge."
            )
        try:
            if state["in_features"] != self.in_features:
                raise ValueError(f"it has in_features={state['in_features']}, not {self.in_features}")
            samples, outputs, has_labels = int(state["samples"]), int(state["outputs"]), bool(state["has_labels"])
            with torch.inference_mode(False):
                data = self._read(state, samples, outputs, has_labels)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"state does not fit this Accumulator, or is damaged: {cause}.") from error
        self._data, self._samples, self._outputs, self._has_labels = data, samples, outputs, has_labels

    def _read(self, state: Mapping[str, Any], samples: int, k: int, has_labels: bool) -> RowStore | RowMoments:
        p = self.in_features

        def read(name: str, *shape: int) -> Tensor:
            if not isinstance(state[name], Tensor) or state[name].shape != shape:
                raise ValueError(f"{name} should be a tensor of shape {shape}")
            check_finite(state[name], name)
            return state[name].detach()

        if state["kind"] == "moments":
            tensors = [read("weighted_rows"), read("total_weight"), read("mean", p), read("target_mean", k)]
            tensors += [read("scatter", p, p), read("cross", p, k), read("target_scatter", k)]
            return RowMoments(*(tensor.to(self.device, torch.float64, copy=True) for tensor in tensors))
        store = RowStore(p, self.device)
        if samples:
            targets = check_labels(read("targets", samples), k) if has_labels else read("targets", samples, k)
            weights = state.get("sample_weight")
            store.append(Rows.checked(read("features", samples, p), targets, weights, p, self.device))
        return store
