"""The arguments that the public functions share, checked once and brought to one form."""

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._batch import Batch
from ._checks import as_tensor, check_alpha, check_flag, check_generator, check_targets, check_tol, check_weights
from ._features import ColumnShard, Features, Shard, as_features, is_dense, normalise, result_device, work_device
from ._features.base import Result, compute_dtype
from ._features.dense import Dense
from ._linalg.precision import without_autocast
from ._linalg.threads import torch_on_one_thread
from ._problem import DEFAULT_TOL, Problem
from ._progress import check_progress, showing
from ._solvers import Sketch, Solver, check_solver

# Problems whose work outside the BLAS takes milliseconds, and gains nothing from torch's threads.
_SMALL_ELEMENTS, _SMALL_SIDE = 1 << 25, 700


@dataclass(frozen=True)
class Options:
    solver: Solver | None = None
    tol: float | None = None
    fit_intercept: bool = True
    generator: torch.Generator | None = None

    def check(self) -> None:
        check_solver(self.solver)
        check_tol(self.tol)
        check_flag(self.fit_intercept, "fit_intercept")
        check_generator(self.generator)


class Inputs:
    """X, y, alpha and the weights, still joined to the autograd graph.

    `y` has its targets last, even if there is one. A batch has exactly one leading dimension.
    """

    def __init__(self, X: Any, y: Any, alpha: Any, sample_weight: Any, device: Any, options: Options) -> None:
        _refuse_transforms(X, y, alpha, sample_weight)
        self.X, self.options = normalise(X), options
        self.features: Features | None = None
        self.batch_shape: tuple[int, ...] = ()
        if is_dense(self.X) and self.X.ndim > 2:
            self.batch_shape = tuple(self.X.shape[:-2])
            if 0 in self.X.shape:
                raise ValueError(f"X is empty, with shape {tuple(self.X.shape)}: every dimension must be at least 1.")
            self.X = as_tensor(self.X, "X").flatten(0, -3)
            self._check(y, alpha, sample_weight, device, self.X.shape[1])
            return
        self.features = features = as_features(self.X, device)
        self.together(lambda: self._check(y, alpha, sample_weight, device, features.rows))
        self.require_same(y=self.y, alpha=self.alpha, sample_weight=self.weights, solver=options.solver)
        self.require_same(tol=options.tol, fit_intercept=options.fit_intercept)

    def together(self, work: Callable[[], Result]) -> Result:
        """Run a check. With a `ColumnShard`, a failure on any rank raises on all."""
        return self.features.together(work) if self.features else work()

    def require_same(self, **values: Any) -> None:
        if isinstance(self.features, Shard):
            self.features.ranks.require_same(**{name: _fingerprint(value) for name, value in values.items()})

    def _check(self, y: Any, alpha: Any, sample_weight: Any, device: Any, rows: int) -> None:
        self.options.check()
        self.result_device = result_device(self.X, device)
        self.device, shape = work_device(self.result_device), (*self.batch_shape, rows)
        targets = torch.zeros(shape, device=self.device) if y is NO_TARGETS else check_targets(y, shape, self.device)
        self.has_one_target = targets.ndim == len(shape)
        lead = (math.prod(self.batch_shape),) if self.batch_shape else ()
        self.y = targets.reshape(*lead, rows, -1)
        self.alpha = check_alpha(alpha, (*self.batch_shape, self.y.shape[-1])).reshape(*lead, -1)
        weights = check_weights(sample_weight, shape, self.device)
        self.weights = None if weights is None else weights.reshape(*lead, rows)

    @property
    def tol(self) -> float | None:
        if self.options.tol is not None or isinstance(self.options.solver, Sketch):
            return self.options.tol
        return DEFAULT_TOL[self.features.dtype if self.features else compute_dtype(self.X.dtype)]

    @property
    def needs_grad(self) -> bool:
        X = self.X.local if isinstance(self.X, ColumnShard) else self.X
        tensors = (X, self.y, self.alpha, self.weights)
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)

    def problem(self) -> Problem | Batch:
        if self.features is not None:
            return self.single_problem("ridge", only_fits=True)
        options = self.options
        return Batch(self.X, self.weights, options.fit_intercept, options.solver, options.generator, self.device)

    def single_problem(self, caller: str, *, only_fits: bool = False) -> Problem:
        if self.features is None:
            raise ValueError(f"X is a batch of shape {self.batch_shape}, but {caller} takes one matrix: loop over it.")
        options = self.options
        return Problem(self.features, self.weights, options.fit_intercept, options.solver, options.generator, only_fits)

    @contextlib.contextmanager
    def working(self, progress: bool | None) -> Iterator[None]:
        self.together(lambda: check_progress(progress))
        features = self.features
        is_small = (
            isinstance(features, Dense)
            and self.device.type == "cpu"
            and features.rows * features.p <= _SMALL_ELEMENTS
            and features.side <= _SMALL_SIDE
            and self.y.shape[1] <= _SMALL_SIDE
        )
        with showing(progress), without_autocast(self.device), torch_on_one_thread(is_small):
            yield

    def restore(self, tensor: Tensor, dtype: torch.dtype, *, keep_targets: bool = False) -> Tensor:
        """A result with the caller's batch shape and device, and without its last dimension if `y` had none."""
        if self.batch_shape:
            tensor = tensor.unflatten(0, self.batch_shape)
        if self.has_one_target and not keep_targets:
            tensor = tensor[..., 0]
        return tensor.to(dtype).to(self.result_device)


NO_TARGETS = object()


def _refuse_transforms(*values: Any) -> None:
    """Only reverse mode reaches through a solve. The others would crash, or give zeros."""
    tangents = (forward_ad.unpack_dual(value).tangent for value in values if isinstance(value, Tensor))
    if torch._C._are_functorch_transforms_active() or any(tangent is not None for tangent in tangents):
        raise ValueError(
            "torch.func transforms and forward-mode derivatives cannot pass through a ridge solve. Use backward() or "
            "torch.autograd.grad, and give X leading batch dimensions in place of vmap."
        )


def _fingerprint(value: Any) -> Any:
    if isinstance(value, Solver):  # a scheme of probabilities holds each rank's own part
        return type(value).__name__, {name: v for name, v in vars(value).items() if not isinstance(v, Tensor)}
    if isinstance(value, list | tuple):
        return f"checksum {zlib.crc32(str([*map(_fingerprint, value)]).encode()):08x}"
    if not isinstance(value, Tensor):
        return value
    values = value.detach().to("cpu", torch.float64).contiguous().numpy()
    return f"shape {values.shape}, checksum {zlib.crc32(values.data):08x}"
