"""A linear layer that is fitted in closed form."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._api import ridge, ridge_cv
from .._backend.collectives import GroupComm
from .._backend.memory import require
from .._backend.precision import without_autocast
from .._checks import (
    check_alpha,
    check_count,
    check_device,
    check_flag,
    check_targets,
    check_tol,
    check_weights,
    without_dead_rows,
)
from .._inputs import Options
from .._problem import DEFAULT_TOL
from .._progress import showing
from .._solvers import Sketch, Solver, check_solver
from .._storage import ColumnShard, compute_dtype, normalise, result_device, work_device
from .accumulator import Accumulator
from .exchange import rows_to_columns
from .loader import collect
from .moments import RowMoments
from .rows import check_head_targets, check_width, encode


class SketchedRidgeHead(nn.Module):
    """A linear readout whose weights come from a ridge solve, not from gradient descent.

    `weight` and `bias` are the whole `state_dict`, so it loads into `nn.Linear` and back. They do not require
    grad. To train a network through the solve, call `ridge` itself.

    Args:
        in_features: the width of the features.
        out_features: the number of classes, or of regression targets.
        alpha: the penalty, one for each output, or `"auto"` to choose it with `ridge_cv` at each fit.
        bias: whether to fit an intercept.
        solver: as in `ridge`.
        tol: as in `ridge`.
        device: of the parameters.
        dtype: of the parameters. The features set the precision of the solve.

    Attributes:
        alpha_: the penalty of the last fit. None before one, and after loading a `state_dict`.

    Examples:
        >>> features, labels = torch.randn(200, 1000), torch.randint(5, (200,))
        >>> head = SketchedRidgeHead(1000, 5).fit(features, labels)
        >>> head(features).shape
        torch.Size([200, 5])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        alpha: Any = "auto",
        *,
        bias: bool = True,
        solver: Solver | None = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_count(in_features, "in_features")
        check_count(out_features, "out_features")
        check_flag(bias, "bias")
        check_solver(solver)
        check_tol(tol)
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise ValueError(f"dtype must be a floating-point torch dtype, got {dtype!r}.")
        self.in_features, self.out_features = int(in_features), int(out_features)
        self.alpha = alpha.detach().clone() if isinstance(alpha, Tensor) else alpha
        self.solver, self.tol = solver, tol
        self._fixed_alpha()
        self.alpha_: float | Tensor | None = None
        self._is_fitted = False
        device, size = check_device(device), self.in_features * self.out_features * (dtype or torch.float32).itemsize
        if device.type != "meta":
            cure = "If out_features comes from the largest label, number the classes from 0."
            require(size, device, f"a head of {out_features:,} × {in_features:,} weights", cure)
        weight = torch.zeros(out_features, in_features, device=device, dtype=dtype)
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.bias = nn.Parameter(weight.new_zeros(out_features), requires_grad=False) if bias else None

    def forward(self, features: Tensor) -> Tensor:
        """Scores for features of shape `(..., in_features)`. They are not calibrated logits."""
        if not self._is_fitted:
            raise RuntimeError("This SketchedRidgeHead is not fitted: call fit, fit_loader or load_state_dict first.")
        return F.linear(features, self.weight, self.bias)

    @torch.no_grad()
    def fit(
        self,
        features: Any,
        targets: Any = None,
        *,
        sample_weight: Any = None,
        generator: torch.Generator | None = None,
        progress: bool | None = None,
    ) -> "SketchedRidgeHead":
        """Solve for the weights, and copy them in place. A fit that fails leaves the head as it was.

        Args:
            features: `(n, in_features)`, of any kind that `ridge` takes; or an `Accumulator`, alone.
            targets: integer class indices `(n,)`, which are coded one-hot; or values `(n, out_features)`. A
                head with one output always regresses.
            sample_weight: as in `ridge`.
            generator: as in `ridge`.
            progress: as in `ridge`.

        Returns:
            The head.
        """
        if isinstance(features, Accumulator):
            if targets is not None or sample_weight is not None:
                raise ValueError("An Accumulator holds its own targets and sample_weight: call fit(accumulator) alone.")
            return self._fit_accumulator(features, generator, progress)
        features, ranks = normalise(features, "features"), None
        if isinstance(features, ColumnShard):
            ranks = GroupComm(features.group)
            shapes = ranks.all_gather(
                ranks.raise_on_all_ranks(lambda: tuple(normalise(features.local, "features").shape))
            )
            shape = (*shapes[0][:-1], sum(shape[-1] for shape in shapes))
        else:
            shape = tuple(features.shape)
        # Work where an accelerator is, whichever of the two has it.
        device = result_device(features, None) if self.weight.is_cpu else self.weight.device

        def checked_targets() -> Tensor:
            check_width(shape, self.in_features)
            weights = check_weights(sample_weight, shape[:1], work_device(device))
            checked = check_targets(targets, shape[:1], work_device(device), "targets", weights)
            checked = without_dead_rows(checked, weights)
            return encode(check_head_targets(checked, self.out_features), self.out_features)

        y = ranks.raise_on_all_ranks(checked_targets) if ranks else checked_targets()
        if ranks:
            ranks.require_same(**{"Whether alpha is 'auto'": isinstance(self.alpha, str)})
        options: dict[str, Any] = {"solver": self.solver, "tol": self.tol, "fit_intercept": self.bias is not None}
        options.update(device=device, sample_weight=sample_weight, generator=generator, progress=progress)
        if self._fixed_alpha() is None:
            solution = ridge_cv(features, y, **options).solution
            assert solution is not None
        else:
            solution = ridge(features, y, self.alpha, **options)
        return self._adopt(
            ranks.concatenate(solution.coef, 0) if ranks else solution.coef, solution.intercept, solution.alpha
        )

    @torch.no_grad()
    def fit_loader(
        self,
        loader: Iterable[Any],
        backbone: Callable[..., Any] | None = None,
        *,
        unpack: Callable[[Any], tuple[Any, ...]] | None = None,
        feature_device: torch.device | str | None = None,
        group: Any = None,
        generator: torch.Generator | None = None,
        progress: bool | None = None,
    ) -> "SketchedRidgeHead":
        """Run a backbone over a loader, and fit on its features.

        The features are flattened and held once, in the dtype that the backbone gives.

        Args:
            loader: batches of `(inputs, targets)`; or dicts with the targets under `"labels"`, `"label"`,
                `"targets"`, `"target"` or `"y"`, and any weights under `"sample_weight"`. A dict's other keys are
                passed by keyword if the backbone names them. Otherwise the one key left, or the one with a usual
                name such as `"image"`, is its input. Any further keys are ignored.
            backbone: a module or function that returns one tensor. A module runs in eval mode, on its own
                device, and gets its modes back afterwards. None means that the inputs are the features.
            unpack: for other batches, a function that returns `(inputs, targets)` or
                `(inputs, targets, sample_weight)`.
            feature_device: where to hold the features; the head's device by default. Pass `"cpu"` if they do
                not fit on the GPU.
            group: a process group, such as `torch.distributed.group.WORLD`, whose ranks each load their own
                rows. Every rank ends with the same head. The rows with which a `DistributedSampler` pads are
                dropped.
            generator: as in `ridge`.
            progress: as in `ridge`.

        Returns:
            The head.
        """
        ranks = None if group is None else GroupComm(group)

        def local_rows() -> Any:
            Options(solver=self.solver, tol=self.tol, generator=generator).check()  # before the slow part
            self._fixed_alpha()
            device = work_device(check_device(feature_device or self.weight.device))
            shape = self.out_features, self.in_features
            with showing(progress):
                return collect(loader, backbone, unpack, shape, self.weight.device, device, sharded=bool(ranks))

        store = ranks.raise_on_all_ranks(local_rows) if ranks else local_rows()
        if not (sum(ranks.all_gather(store.count)) if ranks else store.count):
            raise ValueError("loader gave no batches. If it is a generator that has been used, make a new one.")
        if ranks:
            ranks.require_same(in_features=self.in_features, out_features=self.out_features)
            ranks.require_same(
                **{"The type of device": store.device.type, "torch's default dtype": torch.get_default_dtype()}
            )
        rows = rows_to_columns(store, ranks) if ranks else store.merged()
        return self.fit(rows.features, rows.targets, sample_weight=rows.weights, generator=generator, progress=progress)

    def _fit_accumulator(
        self, accumulator: Accumulator, generator: torch.Generator | None, progress: bool | None
    ) -> "SketchedRidgeHead":
        data, outputs = accumulator._data, accumulator._outputs
        if not len(accumulator):
            raise ValueError("The accumulator is empty: call its update first.")
        check_width((len(accumulator), accumulator.in_features), self.in_features)
        if accumulator._has_labels and 1 < self.out_features < outputs:
            raise ValueError(
                f"The accumulator has seen the label {outputs - 1}, which is out of range for out_features="
                f"{self.out_features}. A head never changes shape: make one with out_features={outputs}."
            )
        if not accumulator._has_labels and outputs != self.out_features:
            raise ValueError(f"The accumulator holds {outputs} targets, but out_features={self.out_features}.")
        if not isinstance(data, RowMoments):
            rows = data.merged()
            return self.fit(
                rows.features, rows.targets, sample_weight=rows.weights, generator=generator, progress=progress
            )
        if isinstance(self.solver, Sketch):
            raise ValueError(
                "solver is a Sketch, which needs rows, but the accumulator holds moments: use solver=None."
            )
        if not data.total_weight > 0:
            raise ValueError("sample_weight was zero for every row in the accumulator: add rows of positive weight.")
        regresses_on_labels = accumulator._has_labels and self.out_features == 1
        moments = data.with_labels_as_values() if regresses_on_labels else data.widened(self.out_features)
        tol = self.tol or DEFAULT_TOL[compute_dtype(self.weight.dtype)]
        with without_autocast(accumulator.device), np.errstate(all="ignore"):
            coef, intercept, alpha = moments.solve(self._fixed_alpha(), self.bias is not None, tol)
        return self._adopt(coef, intercept, alpha.to(self.weight.device) if np.ndim(self.alpha) else float(alpha[0]))

    def _fixed_alpha(self) -> Tensor | None:
        if not isinstance(self.alpha, str):
            return check_alpha(self.alpha, (self.out_features,))
        if self.alpha != "auto":
            raise ValueError(f"alpha must be 'auto', a number, or one number for each output; got {self.alpha!r}.")
        return None

    def _adopt(self, coef: Tensor, intercept: Tensor, alpha: float | Tensor) -> "SketchedRidgeHead":
        weight, bias = (tensor.to(self.weight.dtype).to(self.weight.device) for tensor in (coef.T, intercept))
        limits, largest = torch.finfo(weight.dtype), float(coef.abs().max())
        if not (weight.isfinite().all() and bias.isfinite().all()) or 0 < largest < limits.tiny:
            raise ValueError(
                f"The head's dtype, {weight.dtype}, cannot hold the fitted weights, the largest of which is "
                f"{largest:.3g}. Give the head a wider dtype, or rescale the features."
            )
        with torch.inference_mode(self.weight.is_inference()), torch.no_grad():
            self.weight.copy_(weight)
            if self.bias is not None:
                self.bias.copy_(bias)
        self.alpha_, self._is_fitted = alpha, True
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Without this, a checkpoint taken before the fit would load as a head that predicts zeros.
        if not self._is_fitted and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["unfitted"] = True

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments)
        if getattr(state_dict.get(prefix + "weight"), "shape", None) == self.weight.shape:
            self.alpha_ = None
            self._is_fitted = not local_metadata.get("unfitted") or bool(self.weight.any())

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, alpha={self.alpha!r}"
