"""The arguments of the public functions are checked once, and brought to one form.

X's values are read here only for a `Gram`, or if some may be missing.
"""

import math
import zlib
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.collectives import ALONE, Comm
from .._backend.host import Array, to_host, work_device
from .._backend.precision import DEFAULT_TOL
from .._backend.progress import check_progress
from .._checks.missing import Missing, check_missing, refuse_code_in_y, without_nan
from .._checks.names import Names, check_aligned, check_same_order, feature_names
from .._checks.penalties import PenaltyFactors, check_penalty_factor
from .._checks.values import (
    as_dtype,
    blank_inactive_rows,
    check_alpha,
    check_finite,
    check_flag,
    check_generator,
    check_target_shape,
    check_tol,
    check_weights,
    refuse_transforms,
)
from .._problem.patterns import ByRows, Patterns
from .._problem.sets import ProblemSet
from .._solvers import AUTOMATIC, Exact, Solver, check_solver
from .._storage import ColumnShard, Storage, is_dense, local_blocks, normalise, open_storage, result_device
from .._storage.labels import Labels
from .._storage.matrices import Matrices
from .results import ResultFormat
from .stand_ins import check_for_kernels, measure_filling

NO_TARGETS = object()  # in place of y, for a tool that needs only X and alpha


@dataclass(frozen=True, kw_only=True)
class Options:
    """`Options` are the keyword arguments of `ridge`."""

    solver: Solver | None = None
    tol: float | None = None
    fit_intercept: bool = True
    sample_weight: Any = None
    penalty_factor: Any = None
    standardize: bool = False
    missing: Missing = None
    missing_value: float = math.nan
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
        check_missing(self.missing, self.missing_value)
        check_progress(self.progress)
        if as_dtype(self.dtype) not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32, torch.float64 or None, got {self.dtype!r}.")
        return replace(self, dtype=as_dtype(self.dtype), generator=check_generator(self.generator))

    def by_name(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Call:
    """A `Call` is the y and alpha of one call, still joined to the autograd graph.

    A batch has one leading dimension.
    """

    y: Tensor  # (..., n, k)
    alpha: Tensor  # (..., k), on the host
    has_one_target: bool  # whether y was given without its last dimension
    lazy_coef: bool = False
    patterns: Patterns | None = None  # of the rows in which y was observed, unless it was in all
    names: Names = None  # of the targets

    def on_own_rows(self, problems: ProblemSet) -> ProblemSet:
        """Return the problems in which each target has only the rows where it is observed."""
        return problems if self.patterns is None else ByRows(problems, self.patterns)

    @cached_property
    def host_alpha(self) -> Array:
        """Return a copy of `alpha` that is off the graph."""
        return to_host(self.alpha).copy()

    @property
    def n_targets(self) -> int:
        return self.y.shape[-1]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """`Arguments` are X and its checked options. X, the weights and the factors are still on the autograd graph."""

    caller: str  # the public function, for messages
    X: Any  # as `normalise` gives it
    source: Storage | Matrices
    options: Options
    weights: Tensor | None  # (..., n), in float64
    factors: PenaltyFactors | None
    labels: Labels
    format: ResultFormat
    device: torch.device  # of the work
    comm: Comm

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def has_kernels(self) -> bool:
        """Return whether X is a `Gram`, or has one among its blocks."""
        return isinstance(self.source, Storage) and bool(self.source.kernels)

    @property
    def solver(self) -> Solver:
        return self.options.solver or (Exact() if self.has_kernels else AUTOMATIC)

    @property
    def tol(self) -> float | None:
        """Return the error to solve to. An estimator has none unless one is given."""
        if self.options.tol is not None or self.solver.is_estimator:
            return self.options.tol
        return DEFAULT_TOL[self.format.dtype]

    @property
    def factored_targets(self) -> int | None:
        """Return the number of targets, if each has penalty factors of its own."""
        return self.factors.values.shape[1] if self.factors and self.factors.is_per_target else None

    @property
    def is_one_problem(self) -> bool:
        """Return whether X is no batch, and all targets share their penalty factors."""
        return not self.format.batch_shape and self.factored_targets is None

    @property
    def blocks(self) -> list[Any]:
        """Return the plain matrices that make up this process's part of X."""
        return [block for _, block in local_blocks(self.X)]

    def require_one_matrix(self) -> Storage:
        """Return X's storage, or refuse a batch."""
        if isinstance(self.source, Matrices):
            raise ValueError(
                f"X is a batch of shape {self.format.batch_shape}, but {self.caller} takes one matrix: loop over it."
            )
        return self.source

    def require_one_problem(self) -> None:
        """Refuse a batch, and penalty factors that differ between targets."""
        self.require_one_matrix()
        if self.factored_targets is not None:
            raise ValueError(
                f"penalty_factor has a column for each target, but {self.caller} takes the same factors for all: "
                "loop over the targets."
            )

    def require_same(self, **values: Any) -> None:
        """Refuse arguments that differ between the ranks of a `ColumnShard`."""
        if self.comm.size > 1:
            self.comm.require_same(**{name: _fingerprint(value) for name, value in values.items()})

    def check_call(self, y: Any, alpha: Any, lazy_coef: bool = False) -> Call:
        """Check `y` and `alpha` against X."""
        batch_shape = self.format.batch_shape
        rows = (*batch_shape, self.n_rows)
        lead = _flattened(batch_shape)
        with self.comm.failing_together():
            refuse_transforms(y)
            check_flag(lazy_coef, "lazy_coef")
            self.labels.check_rows(y=y)
            check_same_order(alpha, feature_names(y), "alpha")
            observed = None
            if y is NO_TARGETS:
                targets = torch.zeros(rows, dtype=torch.float32, device=self.device)
            else:
                weights = None if self.weights is None else self.weights.detach().view(rows)
                targets = check_target_shape(y, rows).to(self.device)
                if self.options.missing in ("y", "both"):
                    refuse_code_in_y(targets, weights, float(self.options.missing_value))
                    filled, observed = without_nan(targets.reshape(*rows, -1), weights)
                    targets = filled.view(targets.shape)
                check_finite(targets, "y", weights)
            columns = targets.reshape(*lead, self.n_rows, -1)
            k = columns.shape[-1]
            if y is not NO_TARGETS and self.factored_targets not in (None, k):
                raise ValueError(
                    f"penalty_factor has {self.factored_targets} columns, but y has {k} targets: give it shape "
                    "(blocks, targets), or (blocks,)."
                )
            penalties = check_alpha(alpha, (*batch_shape, k)).reshape(*lead, k)
        if self.comm.size > 1:
            self.require_same(y=blank_inactive_rows(columns, self.weights), alpha=penalties, missing=observed)
        patterns = None if observed is None else Patterns.of(observed)
        return Call(columns, penalties, targets.ndim == len(rows), bool(lazy_coef), patterns, feature_names(y))

    def needs_grad(self, call: Call) -> bool:
        """Return whether autograd must follow this call."""
        tensors = (*self.blocks, call.y, call.alpha, self.weights, self.factors and self.factors.values)
        return torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)


def check_arguments(caller: str, X: Any, options: Options, labels: Labels | None = None) -> Arguments:
    """Open X, and check the options against it. `labels` replaces X's own, which an unpickled X has lost."""
    refuse_transforms(*(block for _, block in local_blocks(X)), options.sample_weight, options.penalty_factor)
    plain = normalise(X)
    labels = labels or Labels.of(X)
    batch_shape = _batch_shape(plain)
    source = Matrices(plain) if batch_shape else open_storage(plain, options.device)
    comm = ALONE if isinstance(source, Matrices) else source.comm

    # Grad is on in here, whatever the caller's mode, since a later call may need the weights' graph.
    with torch.inference_mode(False), comm.failing_together():
        options = options.checked()
        if batch_shape and options.missing:
            raise ValueError(f"X is a batch of shape {batch_shape}, but missing takes one matrix: loop over it.")
        labels = replace(labels, rows=check_aligned(labels.rows, labels.dims, sample_weight=options.sample_weight))
        check_same_order(options.penalty_factor, labels.columns, "penalty_factor")
        results_on = result_device(plain, options.device)
        device = work_device(results_on)
        weights = check_weights(options.sample_weight, (*batch_shape, source.n_rows), device)
        factors = check_penalty_factor(options.penalty_factor, source.n_local_columns, source.block_widths, device)
        # These are copies, through which gradients flow, so that the caller may go on to change the originals.
        if weights is not None:
            weights = weights.reshape(*_flattened(batch_shape), source.n_rows).clone()
        if factors is not None:
            factors = replace(factors, values=factors.values.clone())
        filling = None
        if isinstance(source, Storage):
            check_for_kernels(caller, plain, source, options.solver, options.standardize, factors)
            source = source.symmetrised(None if weights is None or not source.kernels else weights.nonzero()[:, 0])
            if options.missing in ("X", "both"):
                filling = measure_filling(plain, source, weights, float(options.missing_value))
                source = source.filled(filling)

    dtype = (options.dtype or source.dtype) if results_on == device else torch.float32  # MPS has no float64
    is_sharded = isinstance(X, ColumnShard)
    arguments = Arguments(
        caller=caller,
        X=plain,
        source=source,
        options=options,
        weights=weights,
        factors=factors,
        labels=labels,
        format=ResultFormat(batch_shape, dtype, results_on, labels, source.block_widths, is_sharded, filling),
        device=device,
        comm=comm,
    )
    arguments.require_same(
        **{"The function that is called": caller},
        sample_weight=weights,
        solver=options.solver,
        tol=options.tol,
        fit_intercept=options.fit_intercept,
        standardize=options.standardize,
        missing=(options.missing, str(options.missing_value)),
        dtype=options.dtype,
        penalty_factor=factors and (factors.widths is None or factors.values),  # each rank has its own columns
    )
    return arguments


def _batch_shape(X: Any) -> tuple[int, ...]:
    """Return the dimensions in front of a dense X's rows, and refuse those that are surely a mistake."""
    batch_shape = tuple(X.shape[:-2]) if is_dense(X) else ()
    if batch_shape and 0 in X.shape:
        raise ValueError(f"X is empty, with shape {tuple(X.shape)}: every dimension must be at least 1.")
    if math.prod(batch_shape) > 1 and X.shape[-2] == 1:
        raise ValueError(
            f"X has shape {tuple(X.shape)}, which is a batch of {math.prod(batch_shape)} problems with "
            "one row each. If they are one problem, drop the spare axis with X.squeeze(-2). If not, loop over them."
        )
    return batch_shape


def _flattened(batch_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the one leading dimension that a batch has inside the package, or none."""
    return (math.prod(batch_shape),) if batch_shape else ()


def _fingerprint(value: Any) -> Any:
    """Return a small value that is equal on two ranks if this argument is."""
    if isinstance(value, Solver):  # a scheme of probabilities holds each rank's own part
        return type(value).__name__, {name: v for name, v in vars(value).items() if not isinstance(v, Tensor)}
    if isinstance(value, list | tuple):
        return f"checksum {zlib.crc32(str([*map(_fingerprint, value)]).encode()):08x}"
    if not isinstance(value, Tensor | np.ndarray):
        return value
    values = np.ascontiguousarray(to_host(value) if isinstance(value, Tensor) else value)
    return f"shape {values.shape}, checksum {zlib.crc32(values.tobytes()):08x}"
