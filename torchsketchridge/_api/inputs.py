"""The arguments that the public functions share, checked once and brought to one form."""

import contextlib
import copy
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._backend.collectives import ALONE, Comm
from .._backend.host import Array, move, to_host
from .._backend.precision import without_autocast
from .._backend.progress import check_progress, showing
from .._backend.threads import Lock, torch_on_one_thread
from .._checks.names import Names, check_aligned, check_same_order, dims_of, feature_names, row_index
from .._checks.values import (
    NotFiniteError,
    as_dtype,
    blank_inactive_rows,
    check_alpha,
    check_flag,
    check_generator,
    check_targets,
    check_tol,
    check_weights,
)
from .._problem.batch import Batch, Matrices
from .._problem.penalties import ByTarget, PenaltyFactors, check_penalty_factor
from .._problem.single import DEFAULT_TOL, Problem, ProblemSettings
from .._solvers import Exact, Sketch, Solver, check_solver
from .._solvers.sketch.sampling import Randomness
from .._storage import ColumnShard, is_dense, local_blocks, normalise, open_storage, result_device, work_device
from .._storage.dense import Dense
from .._storage.forms import check_same_labels, for_pickling, names_of

# Problems whose work outside the BLAS takes milliseconds, and gains nothing from torch's threads.
_SMALL_ELEMENTS, _SMALL_SIDE = 1 << 25, 700
NO_TARGETS = object()
Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Options:
    solver: Solver | None = None
    tol: float | None = None
    fit_intercept: bool = True
    sample_weight: Any = None
    penalty_factor: Any = None
    standardize: bool = False
    dtype: Any = None
    device: Any = None
    generator: Any = None
    progress: bool | None = None

    def checked(self) -> "Options":
        """Return these options with torch's own dtype and generator."""
        check_solver(self.solver)
        check_tol(self.tol)
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.standardize, "standardize")
        check_progress(self.progress)
        if as_dtype(self.dtype) not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32, torch.float64 or None, got {self.dtype!r}.")
        return replace(self, dtype=as_dtype(self.dtype), generator=check_generator(self.generator))


@dataclass(frozen=True)
class Call:
    """y and alpha, still joined to the autograd graph. Targets come last, and a batch has one leading dimension."""

    y: Tensor
    alpha: Tensor  # on the host
    has_one_target: bool

    @property
    def penalties(self) -> np.ndarray:
        return to_host(self.alpha).copy()


class Inputs:
    """X and its options, with the problem that they define. X and the weights are still joined to the graph."""

    dims: Names = None  # of an xarray X

    def __init__(self, caller: str, X: Any, options: Options, expected_solves: int = 1) -> None:
        _refuse_transforms(*(block for _, block in local_blocks(X)), options.sample_weight, options.penalty_factor)
        self.caller, self.X, self.options = caller, normalise(X), options
        self.names, self._row_index = names_of(X), row_index(X.local if isinstance(X, ColumnShard) else X)
        self.dims = dims_of(X)
        self.batch_shape: tuple[int, ...] = tuple(self.X.shape[:-2]) if is_dense(self.X) else ()
        if self.batch_shape and 0 in self.X.shape:
            raise ValueError(f"X is empty, with shape {tuple(self.X.shape)}: every dimension must be at least 1.")
        if math.prod(self.batch_shape) > 1 and self.X.shape[-2] == 1:
            raise ValueError(
                f"X has shape {tuple(self.X.shape)}, which is a batch of {math.prod(self.batch_shape)} problems with "
                "one row each. If they are one problem, drop the spare axis with X.squeeze(-2). If not, loop over them."
            )
        source = Matrices(self.X) if self.batch_shape else open_storage(self.X, options.device)
        self.comm: Comm = ALONE if isinstance(source, Matrices) else source.comm
        self.n_rows = source.n if isinstance(source, Matrices) else source.n_rows
        self._n_columns = source.p if isinstance(source, Matrices) else source.n_local_columns
        self.block_widths = None if isinstance(source, Matrices) else source.block_widths
        self._lead = (math.prod(self.batch_shape),) if self.batch_shape else ()
        with torch.inference_mode(False):  # and so with grad: a later call may need the weights' graph
            self.comm.raise_on_all_ranks(self._check)
        options = self.options
        self.require_same(**{"The function that is called": caller}, sample_weight=self.weights, solver=options.solver)
        self.require_same(tol=options.tol, fit_intercept=options.fit_intercept, standardize=options.standardize)
        factors = self.factors
        self.require_same(dtype=options.dtype, penalty_factor=factors and (factors.widths is None or factors.values))

        self.dtype = options.dtype or source.dtype
        if self.result_device != self.device:  # it cannot hold float64
            self.dtype = torch.float32
        self._as_given = self._source = source
        if not isinstance(source, Matrices) and self.device.type != "cpu":
            with torch.inference_mode(False):
                self._source = self.comm.raise_on_all_ranks(source.resident)
        by_column = None if factors is None or factors.is_per_target else factors.by_column().detach()
        flags = bool(options.fit_intercept), bool(options.standardize)
        self._model = ProblemSettings(flags[0], options.solver, self.dtype, by_column, flags[1], expected_solves)
        self._randomness = Randomness(options.generator)
        self._lock, self.earlier_passes = Lock(), 0.0
        self._is_small = (
            isinstance(source, Dense)
            and self.device.type == "cpu"
            and source.n_rows * source.n_columns <= _SMALL_ELEMENTS
            and min(source.n_rows, source.n_columns) <= _SMALL_SIDE
        )

    @cached_property
    def problem(self) -> Problem | Batch | ByTarget:
        source, arguments = self._source, (self.weights, self._model, self._randomness)
        with torch.inference_mode(False):  # it serves later calls in any mode
            if isinstance(source, Matrices):
                return Batch(source, *arguments, self.device)
            if self.factors is not None and self.factors.is_per_target:
                return ByTarget(source, *arguments, self.factors.values)
            return Problem(source, *arguments)

    def _check(self) -> None:
        self.options = self.options.checked()
        self._row_index = check_aligned(self._row_index, self.dims, sample_weight=self.options.sample_weight)
        check_same_order(self.options.penalty_factor, self.names, "penalty_factor")
        self.result_device = result_device(self.X, self.options.device)
        self.device = work_device(self.result_device)
        weights = check_weights(self.options.sample_weight, (*self.batch_shape, self.n_rows), self.device)
        factors = check_penalty_factor(self.options.penalty_factor, self._n_columns, self.block_widths, self.device)
        # Copies, through which gradients flow, so that the caller may go on to change the originals.
        self.weights = None if weights is None else weights.reshape(*self._lead, self.n_rows).clone()
        self.factors = factors and replace(factors, values=factors.values.clone())

    def with_penalties(self, factors: PenaltyFactors, problem: Problem | ByTarget) -> "Inputs":
        """Return these inputs with penalty factors that have been chosen, and the problem that those make."""
        other = copy.copy(self)
        other.factors, other.problem = factors, problem
        return other

    def check_aligned(self, **others: Any) -> None:
        check_aligned(self._row_index, self.dims, **others)

    def check_names(self, X_new: Any) -> None:
        self.comm.raise_on_all_ranks(lambda: check_same_labels(X_new, self.names, self.dims, "X_new"))

    def require_same(self, **values: Any) -> None:
        if self.comm.size > 1:
            self.comm.require_same(**{name: _fingerprint(value) for name, value in values.items()})

    def call(self, y: Any, alpha: Any) -> Call:
        def checked() -> Call:
            _refuse_transforms(y, alpha)
            self.check_aligned(y=y)
            check_same_order(alpha, feature_names(y), "alpha")
            shape = (*self.batch_shape, self.n_rows)
            if y is NO_TARGETS:
                targets = torch.zeros(shape, dtype=torch.float32, device=self.device)
            else:
                weights = None if self.weights is None else self.problem.weights.view(shape)
                targets = check_targets(y, shape, self.device, "y", weights)
            columns = targets.reshape(*self._lead, self.n_rows, -1)
            if (
                isinstance(self.problem, ByTarget)
                and y is not NO_TARGETS
                and columns.shape[1] != self.problem.n_targets
            ):
                raise ValueError(
                    f"penalty_factor has {self.problem.n_targets} columns, but y has {columns.shape[1]} targets: give "
                    "it shape (blocks, targets), or (blocks,)."
                )
            penalties = check_alpha(alpha, (*self.batch_shape, columns.shape[-1]))
            return Call(columns, penalties.reshape(*self._lead, -1), targets.ndim == len(shape))

        call = self._retrying(lambda _: self.comm.raise_on_all_ranks(checked))
        if self.comm.size > 1:
            self.require_same(y=blank_inactive_rows(call.y, self.weights), alpha=call.alpha)
        return call

    @property
    def tol(self) -> float | None:
        if self.options.tol is not None or isinstance(self.options.solver, Sketch):
            return self.options.tol
        return DEFAULT_TOL[self.dtype]

    @property
    def single(self) -> Problem:
        if isinstance(self.problem, Batch):
            raise ValueError(
                f"X is a batch of shape {self.batch_shape}, but {self.caller} takes one matrix: loop over it."
            )
        if isinstance(self.problem, ByTarget):
            raise ValueError(
                f"penalty_factor has a column for each target, but {self.caller} takes the same factors for all: "
                "loop over the targets."
            )
        return self.problem

    def by_factors(self, targets: int) -> Iterator[tuple[Array, Problem]]:
        """Yield the index of each set of targets that share their penalty factors, with that set's problem."""
        if isinstance(self.problem, ByTarget):
            return self.problem.groups()
        return iter([(np.arange(targets), self.single)])

    @property
    def blocks(self) -> list[Any]:
        return [block for _, block in local_blocks(self.X)]

    def needs_grad(self, call: Call) -> bool:
        tensors = (*self.blocks, call.y, call.alpha, self.weights, self.factors and self.factors.values)
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)

    @contextlib.contextmanager
    def working(self, targets: int = 1) -> Iterator[None]:
        """Enter the settings under which all numerical work runs, one thread at a time since it fills caches.

        Overflow and 0/0 on the host are read from the values.
        """
        alone = torch_on_one_thread(self._is_small and targets <= _SMALL_SIDE)
        bars, precision = showing(self.options.progress), without_autocast(self.device)
        with self._lock(), bars, precision, alone, np.errstate(all="ignore"):
            if not torch.is_inference_mode_enabled():
                yield
                return
            with torch.inference_mode(False), torch.no_grad():  # what is cached must serve calls in any mode
                yield

    def run(self, work: Callable[["Inputs"], Result], targets: int = 1) -> Result:
        """`work(inputs)` within `working`, started again with less memory if the device runs out."""
        with self.working(targets):
            self.earlier_passes = 0.0 if isinstance(self._source, Matrices) else self._source.passes
            try:
                return self._retrying(work)
            except NotFiniteError as error:
                if error.column is None or self.names is None or self.names[error.column] is None:
                    raise
                raise ValueError(f"In the column {self.names[error.column]!r}: {error}") from None

    def _retrying(self, work: Callable[["Inputs"], Result]) -> Result:
        """What a device reports as free can be fragmented, or taken by another process."""
        inputs = self
        while True:
            try:
                return work(inputs)
            except torch.OutOfMemoryError:
                if (leaner := inputs._with_less_memory()) is None:
                    raise
                inputs = leaner

    def _with_less_memory(self) -> "Inputs | None":
        """First without our copy of X on the device, and then, for this call alone, without Gram matrices."""
        source, given = self._source, self._as_given
        if isinstance(source, Matrices) or isinstance(given, Matrices) or self.comm.size > 1:
            return None  # a batch has no other method, and a rank cannot start again alone
        vars(self).pop("problem", None)  # and with it all that has been computed
        if source.footprint(self.dtype).uploaded_bytes < given.footprint(self.dtype).uploaded_bytes:
            self._source = given
            return self
        if self._model.avoids_gram or isinstance(self.options.solver, Exact | Sketch):
            return None
        frugal = copy.copy(self)
        frugal._model = replace(self._model, avoids_gram=True)
        return frugal

    def restore(self, values: Tensor | np.ndarray, has_one_target: bool = False) -> Tensor:
        """A result with the caller's batch shape, dtype and device, less its last dimension if `y` had none."""
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
        if self.batch_shape:
            tensor = tensor.unflatten(0, self.batch_shape)
        return move(tensor[..., 0] if has_one_target else tensor, self.result_device, self.dtype)

    def arguments(self) -> dict[str, Any]:
        """Return what `Inputs.reopened` needs, with nothing that was computed and no inner class."""
        weights = None if self.weights is None else self.weights.detach().reshape(*self.batch_shape, -1)
        factors = None if self.factors is None else self.factors.values.detach()
        own = {"sample_weight": weights, "penalty_factor": factors, "generator": self._randomness.restarted()}
        labels = {"names": self.names, "dims": self.dims, "_row_index": self._row_index}
        return {"X": for_pickling(self.X), "options": vars(self.options) | own, "labels": labels}

    @staticmethod
    def reopened(caller: str, arguments: dict[str, Any], expected_solves: int = 1) -> "Inputs":
        inputs = Inputs(caller, arguments["X"], Options(**arguments["options"]), expected_solves)
        vars(inputs).update(arguments["labels"])
        return inputs


def _refuse_transforms(*values: Any) -> None:
    """Refuse `torch.func` transforms and forward mode, which would crash in a solve or give zeros."""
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
    if not isinstance(value, Tensor | np.ndarray):
        return value
    values = np.ascontiguousarray(to_host(value) if isinstance(value, Tensor) else value)
    return f"shape {values.shape}, checksum {zlib.crc32(values.tobytes()):08x}"
