"""An accumulator gathers data for a head, a batch at a time."""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import _IncompatibleKeys

from .. import _migrations
from .._backend.host import to_host, work_device
from .._backend.memory import refusing_exhaustion
from .._backend.precision import without_autocast
from .._backend.threads import Lock
from .._backend.warnings import warn
from .._checks.values import check_count, check_device, check_finite, check_flag
from . import group_codes
from .collection import Collection
from .fitting import Fitting
from .folds import fold_count
from .from_moments import fitted_by
from .names import ColumnNames, checked_names
from .policy import Policy
from .refit import Refit
from .rows import IGNORE_INDEX, Rows, read_batch
from .sample import SAMPLE_SIZE
from .settings import Fitted
from .state import KEYS, read_state, write_state
from .store import Store


class Accumulator(nn.Module):
    """An `Accumulator` collects rows for `SketchedRidgeHead.fit`, in any order and batch size.

    It keeps the rows while they are few, which is up to about ten for each feature. After that it keeps a sample of the
    rows, and float64 moments of `8·in_features²` bytes. Rows with groups need five such, or two past 8,192 features. At
    a given alpha, a head fitted from it equals one fitted on all the rows at once. It keeps the factorisation of such a
    fit, so that the next, after a few more rows, costs only those rows.

    It is a module so that it is saved with one that holds it. Moving or casting that module does not affect it.
    Threads may share it, and take turns in it.

    Args:
        in_features: the width of the features.
        device: where to keep the data. The CPU by default.
        keep_rows: False keeps only moments. Rows then wait in memory until they fill a block, and are never saved.

    Examples:
        >>> accumulator = Accumulator(64)
        >>> for _ in range(3):
        ...     accumulator.update(torch.randn(50, 64), torch.randint(4, (50,)))
        >>> len(accumulator)
        150
    """

    def __init__(self, in_features: int, *, device: torch.device | str | None = None, keep_rows: bool = True) -> None:
        super().__init__()
        check_count(in_features, "in_features")
        check_flag(keep_rows, "keep_rows")
        self.in_features = int(in_features)
        self.keep_rows = bool(keep_rows)
        self.device = work_device(check_device(device or "cpu"))
        self._data = self._empty()
        self._refit: Refit | None = None
        self._lock = Lock()

    def _empty(self) -> Collection:
        keeps = self.keep_rows
        policy = Policy(fold_count(self.in_features), SAMPLE_SIZE * keeps, keeps, sums_classes=not keeps)
        return Collection(policy, Store(self.in_features, self.device))

    def __len__(self) -> int:
        """Return the number of rows that have been added."""
        return self._data.samples

    def extra_repr(self) -> str:
        data = self._data
        holds = "rows" if self.keep_rows else "moments and no rows"
        if data.parts is not None and data.policy.sample_size:
            holds = f"moments and {data.store.count + len(data.sample or ())} rows"
        elif data.parts is not None:
            holds = "moments and no rows"
        return f"in_features={self.in_features}, samples={data.samples}, outputs={data.outputs}, holds {holds}"

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """Take the lock, and turn off grad, autocast and inference mode, so that what is kept serves any later call."""
        with self._lock(), torch.inference_mode(False), torch.no_grad(), without_autocast(self.device):
            yield

    def _snapshot(self) -> Collection:
        """Return the data as it stands, which later updates leave as it is."""
        with self._working():
            if self._data.store.count:
                self._data.store.merged()  # the one step that rearranges a store, so it needs the lock
            return self._data

    def _fit(self, fitting: Fitting) -> Fitted:
        """Fit a head, and keep what the next fit can use: the waiting rows' sums, or the factorisation."""
        with self._working():
            fitting.check_accumulated(self._data)
            refit, self._refit = self._refit, None  # so that it can be freed before another is made
            refit = fitting.continued(refit, self._data)
            if refit is None:
                self._data = self._snapshot().settled()
                refit = fitting.restarted(self._data)
            data, self._refit = self._data, refit
        return fitting.to_accumulated(data) if refit is None else fitted_by(refit, fitting.settings)

    @refusing_exhaustion
    def update(
        self,
        features: Any,
        targets: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        ignore_index: int | None = IGNORE_INDEX,
    ) -> None:
        """Add a batch. If it is refused or interrupted, nothing changes.

        Args:
            features: `(..., in_features)`. They are copied, and no gradient flows through them.
            targets: integer class indices `(...)`, from 0 up, which may include new classes; or floating-point
                values `(...)` or `(..., k)`. All batches must be of one kind.
            sample_weight: as in `SketchedRidgeHead.fit`.
            groups: as in `SketchedRidgeHead.fit`. A label means the same group in every batch.
            ignore_index: the integer target of rows to leave out.
        """
        names = checked_names(features, targets, sample_weight, groups)
        with self._working():
            data = self._data.named(names)
            settings = {"in_features": self.in_features, "outputs": None, "ignore_index": ignore_index}
            rows = read_batch(features, targets, sample_weight, groups, first_sequence=self._data.sequences, **settings)
            if rows is not None:
                check_finite(rows.features, "features")
                self._data = data.plus(self._with_own_sequences(rows))

    def _with_own_sequences(self, rows: Rows) -> Rows:
        """Number the first batch's sequences from a start that its data decides.

        Otherwise the first sequence of every accumulator would fall in the same fold when they are merged.
        """
        if len(self) or rows.groups is None:
            return rows
        start = zlib.crc32(to_host(rows.features[0]).tobytes()) % 2**20
        return replace(rows, groups=group_codes.renumbered(rows.groups, start))

    @refusing_exhaustion
    def merge(self, other: "Accumulator") -> "Accumulator":
        """Add another's data, as if its batches had come here. The other does not change.

        Returns:
            This accumulator.
        """
        if not isinstance(other, Accumulator) or other is self:
            raise ValueError(f"other must be another Accumulator, got {'itself' if other is self else type(other)}.")
        if other.in_features != self.in_features:
            raise ValueError(f"other has in_features={other.in_features}, not {self.in_features}: make the two agree.")
        theirs = other._snapshot()
        with self._working():
            self._data += theirs
        return self

    # Saving

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        """Return a copy of the state, all in tensors, which `torch.load` opens with `weights_only=True`."""
        return super().state_dict(*args, **kwargs)

    @refusing_exhaustion
    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Replace the contents with a copy of a saved state. If it is refused, nothing changes.

        The arguments and the result are those of `nn.Module`. The state is copied even with `assign`.
        """
        keys = list(state_dict) if isinstance(state_dict, Mapping) else None
        unexpected = [key for key in keys or () if key not in (*KEYS, "kind")]
        if keys is not None and keys == unexpected and not strict:
            return _IncompatibleKeys(["format_version"], unexpected)
        with self._working():
            data = read_state(state_dict, self._empty())
            if strict and unexpected:
                raise ValueError(f"state_dict has the unexpected keys {unexpected}: drop them, or pass strict=False.")
            self._refit = None
            self._data = data
        return _IncompatibleKeys([], unexpected)

    @refusing_exhaustion
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._working():
            destination.update({prefix + name: tensor for name, tensor in write_state(self._data).items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, _: Any, strict: bool, missing: Any, unexpected: Any, errors: Any
    ) -> None:
        unexpected += [key for key in state_dict if key.startswith(prefix) and key[len(prefix) :] not in KEYS]
        own = {name: state_dict[prefix + name] for name in KEYS if prefix + name in state_dict}
        if own:
            self.load_state_dict(own)
            return
        # This cannot be an error, since a holder that was saved with format 1 has no entry for its accumulator.
        warn(
            f"The state has no entry for the Accumulator {prefix[:-1]!r}, which keeps the {len(self)} samples that it "
            "had. To restore it, save the whole state_dict() of the module that holds it.",
            UserWarning,
        )

    def __getattr__(self, name: str) -> Any:
        if name in KEYS:  # which Transformers looks for, because it assigns weights and never calls load_state_dict
            raise AttributeError(
                f"An Accumulator has no attribute {name!r}. from_pretrained cannot restore one, since its state "
                "changes shape: keep it outside that model, or load the model with load_state_dict."
            )
        return super().__getattr__(name)

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes with the saved state in place of the data, so that a pickle names no inner class."""
        attributes = {name: value for name, value in vars(self).items() if name not in ("_lock", "_refit")}
        return attributes | {"_data": dict(self.state_dict())}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes, state, names = _migrations.accumulator_attributes(attributes)
        Accumulator.__init__(self, attributes["in_features"], device=attributes["device"])
        super().__setstate__(vars(self) | attributes)
        self.load_state_dict(state, strict=False)
        self._data = self._data.named(ColumnNames.of(*names))
