"""The head is a linear layer that is fitted in closed form."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _migrations
from .._backend import peak
from .._backend.host import work_device
from .._backend.memory import refusing_exhaustion
from .._checks import limits
from .._checks.values import as_dtype, as_tensor, check_count, check_device, check_flag, check_generator
from .._held_out.splits import listed
from .._solvers import Solver
from .accumulator import Accumulator
from .fitting import Fitting
from .layer import FittedLinear
from .rows import IGNORE_INDEX
from .settings import Fitted, Report, Settings


class SketchedRidgeHead(FittedLinear):
    """This linear readout gets its weights from a ridge solve, and not from gradient descent.

    `weight` and `bias` are the whole `state_dict`, so it loads into `nn.Linear` and back. They do not require
    grad. To train a network through the solve, call `ridge` itself.

    Args:
        in_features: the width of the features.
        out_features: the number of classes, or of regression targets.
        alpha: the penalty, one for each output, or `"auto"` to choose it with `ridge_cv` at each fit.
        alphas: the candidates for `"auto"`, as in `ridge_cv`.
        cv: as in `ridge_cv`.
        loss: as in `ridge_cv`.
        alpha_per_target: as in `ridge_cv`.
        class_weight: `"balanced"`, one number for each class, or a dict from class to weight. It multiplies
            `sample_weight`.
        calibrate: fit an affine map to held-out scores, and fold it into the weights, so that the outputs are logits.
            It can change the winning class. `"auto"` does so when the targets are class labels and alpha is chosen.
        standardize: as in `ridge`. It is folded into the weights, so `forward` takes raw features.
        ignore_index: the integer target of rows to leave out, or None.
        bias: whether to fit an intercept.
        solver: as in `ridge`.
        tol: as in `ridge`.
        device: of the parameters.
        dtype: of the parameters. The features set the precision of the solve.

    Attributes:
        alpha_: the penalty of the last fit. None before one, and after loading a `state_dict`.
        report_: likewise, a record of the last fit. `converged` and `error_bound` are as in `Solution`. `alphas`,
            `losses` and `cv` are as in `CVResult`, or None at a fixed alpha. `temperature` is the scale of any
            calibration.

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
        alphas: Any = None,
        cv: Any = "auto",
        loss: Any = "mse",
        alpha_per_target: bool = False,
        class_weight: Any = None,
        calibrate: bool | Literal["auto"] = "auto",
        standardize: bool = False,
        ignore_index: int | None = IGNORE_INDEX,
        bias: bool = True,
        solver: Solver | None = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_count(in_features, "in_features")
        check_count(out_features, "out_features")
        check_flag(bias, "bias")
        dtype = as_dtype(dtype)
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise ValueError(f"dtype must be a floating-point torch dtype, got {dtype!r}.")
        device = check_device(device)
        if device.type != "meta":
            peak.head(in_features, out_features, (dtype or torch.float32).itemsize).require(device)
        limits.TARGETS.check(out_features, "out_features")
        super().__init__(int(in_features), int(out_features), bias, device, dtype)
        self.alpha, self.alphas, self.class_weight = (
            value.detach().clone() if isinstance(value, Tensor) else value for value in (alpha, alphas, class_weight)
        )
        self.cv = listed(cv) if isinstance(cv, Iterator) else cv  # a generator would serve only one fit
        self.loss = loss
        self.alpha_per_target = alpha_per_target
        self.calibrate = calibrate
        self.standardize = standardize
        self.ignore_index = ignore_index
        self.solver = solver
        self.tol = tol
        with torch.device("cpu"):
            self._settings().warn_of_grid()
        self.alpha_: float | Tensor | None = None
        self.report_: Report | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_migrations.head_attributes(state))

    def _settings(self) -> Settings:
        """Return the head's attributes as they stand now, checked."""
        names = (field.name for field in fields(Settings) if field.name != "fit_intercept")
        return Settings(fit_intercept=self.bias is not None, **{name: getattr(self, name) for name in names})

    def _fitting(self, generator: torch.Generator | int | None, progress: bool | None) -> Fitting:
        """Begin a fit, or refuse a head that could not take its result."""
        if self.weight.is_meta and type(self.weight.data) is Tensor:
            raise ValueError(
                "The head is on the meta device, and cannot hold weights: call to_empty(device=...) first."
            )
        if not {"weight", *["bias"] * (self.bias is not None)} <= self._parameters.keys():
            raise ValueError(
                "The head's weight or bias is computed from other tensors, as after pruning or a parametrisation, so "
                "forward would not use a new fit. Remove that first, or fit a new head."
            )
        generator = check_generator(generator)
        return Fitting(self._settings(), self.in_features, self.weight.dtype, self.weight.device, generator, progress)

    @refusing_exhaustion
    @torch.no_grad()
    def fit(
        self,
        features: Any,
        targets: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        generator: torch.Generator | int | None = None,
        progress: bool | None = None,
    ) -> "SketchedRidgeHead":
        """Solve for the weights, and copy them in place. A fit that fails leaves the head as it was.

        Args:
            features: `(n, in_features)`, of any kind that `ridge` takes; or dense `(..., in_features)`, with a row for
                each token or patch; or an `Accumulator`, alone.
            targets: integer class indices `(...)`, which are coded one-hot; or values `(..., out_features)`. A
                head with one output always regresses.
            sample_weight: one number, or one for each row or each sequence.
            groups: as in `ridge_cv`, for each row or each sequence. By default each sequence or image is a group.
            generator: as in `ridge`.
            progress: as in `ridge`.

        Returns:
            The head.
        """
        fitting = self._fitting(generator, progress)
        if not isinstance(features, Accumulator):
            return self._adopt(fitting.to_features(features, targets, sample_weight, groups))
        if targets is not None or sample_weight is not None or groups is not None:
            raise ValueError("An Accumulator holds its own targets, sample_weight and groups: call fit(accumulator).")
        return self._adopt(features._fit(fitting))

    @refusing_exhaustion
    @torch.no_grad()
    def fit_loader(
        self,
        loader: Iterable[Any],
        backbone: Callable[..., Any] | None = None,
        *,
        unpack: Callable[[Any], tuple[Any, ...]] | None = None,
        feature_device: torch.device | str | None = None,
        group: Any = None,
        generator: torch.Generator | int | None = None,
        progress: bool | None = None,
    ) -> "SketchedRidgeHead":
        """Run a backbone over a loader, and fit on its features.

        Features whose last dimension is `in_features` are rows, one for each token or patch; others are flattened.
        They are held once, in the dtype that the backbone gives, until their moments would cost less.

        Args:
            loader: batches of `(inputs, targets)`; or dicts with the targets under `"labels"`, `"label"`,
                `"targets"`, `"target"` or `"y"`, and perhaps `"sample_weight"` and `"groups"`. A dict's other tensors
                go to the backbone by keyword, and its first argument may take the one with a usual name such as
                `"image"`. A warning names any that it cannot take.
            backbone: a module or function that returns one tensor. Every module that is called runs in eval
                mode, and gets its mode back afterwards. None means that the inputs are the features.
            unpack: for other batches, a function that returns `(inputs, targets)`, and may add `sample_weight`
                and then `groups`.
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
        device = work_device(check_device(feature_device or self.weight.device))
        return self._adopt(self._fitting(generator, progress).to_loader(loader, backbone, unpack, device, group))

    def _adopt(self, fitted: Fitted) -> "SketchedRidgeHead":
        """Take a fit's weights and its report."""
        self._assign(fitted.coef.T, fitted.intercept, alpha_=fitted.alpha, report_=fitted.report)
        return self

    def _forget_fit(self) -> None:
        self.alpha_ = self.report_ = None

    def extra_repr(self) -> str:
        alpha = repr(self.alpha) if isinstance(self.alpha, str) else _in_short(self.alpha)
        if self.alpha_ is not None and _in_short(self.alpha_) != alpha:
            alpha += f", alpha_={_in_short(self.alpha_)}"
        is_calibrated = self.report_ is not None and self.report_.temperature is not None
        shape = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{shape}, alpha={alpha}" + ", calibrated" * is_calibrated


def _in_short(alpha: Any) -> str:
    """Return one alpha, or the range of several."""
    values = as_tensor(alpha, "alpha").detach()
    low, high = float(values.min()), float(values.max())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
