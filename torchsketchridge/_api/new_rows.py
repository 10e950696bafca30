"""`RidgeProblem` predicts here at rows that were not fitted, and finds the variances there."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backend.host import Array, to_host
from .._checks.values import NotFiniteError, as_tensor, check_alpha
from .._problem import new_rows
from .._problem.sets import ProblemSet
from .._problem.variance import predictive_variance
from .._storage import Storage, is_dense, normalise, open_storage
from .._storage.labels import check_new_rows
from .arguments import Arguments, Call
from .predict import check_width
from .results import report


@dataclass(frozen=True)
class RowsToPredict:
    """This is `X_new`, checked against the fitted X."""

    storage: Storage | None  # None if it has no rows
    shape: tuple[int, ...]  # without the columns

    @staticmethod
    def checked(arguments: Arguments, X_new: Any) -> "RowsToPredict":
        """Open rows of any shape (..., p), and refuse them unless their columns are those of X."""
        fitted = arguments.require_one_matrix()
        format = arguments.format
        with arguments.comm.failing_together():
            check_new_rows(X_new, "X_new", arguments.labels, format.block_widths, arguments.comm.size > 1)
            X_new = normalise(X_new, "X_new")
        shape = tuple(X_new.shape) if is_dense(X_new) else ()
        if shape and (len(shape) != 2 or not shape[0]):
            check_width(shape[-1], fitted.n_local_columns, "X_new")
            if 0 in shape:
                return RowsToPredict(None, shape[:-1])
            X_new = X_new.reshape(-1, shape[-1])
        storage = open_storage(X_new, fitted.device, "X_new")
        with storage.comm.failing_together():
            check_width(storage.n_local_columns, fitted.n_local_columns, "X_new")
            storage = storage if format.filling is None else storage.filled(format.filling)
        return RowsToPredict(storage, shape[:-1] if shape else (storage.n_rows,))

    def require_finite(self) -> None:
        """Read the rows once, and refuse NaN or infinity, which a variance would turn into a plausible number."""
        if self.storage is None:
            return
        weights = torch.ones(self.storage.n_rows, dtype=torch.float64, device=self.storage.device)
        with self.storage.comm.failing_together():
            try:
                self.storage.local_part.column_moments(weights, per_column_accuracy=False)
            except NotFiniteError as error:
                where = "" if error.column is None else f" in column {error.column}"
                raise ValueError(
                    f"X_new contains NaN or infinity{where}: replace those values, or drop their rows."
                ) from None


def predict_at(arguments: Arguments, problems: ProblemSet, call: Call, rows: RowsToPredict) -> Tensor:
    """Solve, and predict at the rows without holding all the coefficients. A miss warns."""
    values = call.y.new_empty(0)
    if rows.storage is not None:
        found = new_rows.predict(problems.only, rows.storage, call.y, call.host_alpha, arguments.tol)
        report(found.estimate, arguments.tol, found.advice, found.diverged)
        values = found.values
    return arguments.format.restore(values.view(*rows.shape, call.n_targets), call.has_one_target)


def check_variance_alphas(arguments: Arguments, alpha: Any) -> Array:
    """Return an alpha for each column of the variances, or one of shape () if they are to have no such dimension."""
    with arguments.comm.failing_together():
        targets = arguments.factored_targets
        shape = tuple(as_tensor(alpha, "alpha").shape[-1:]) if targets is None else (targets,)
        alphas = to_host(check_alpha(alpha, shape or (1,))).reshape(shape).copy()
        if not alphas.all():
            raise ValueError(
                "alpha must be positive for predictive_variance: at zero the prior has no finite variance."
            )
    arguments.require_same(alpha=alphas)
    return alphas


def variances_at(
    arguments: Arguments, problems: ProblemSet, alphas: Array, rows: RowsToPredict, call: Call | None
) -> Tensor:
    """Return the posterior variances at the rows, with the shape of `alphas` last."""
    if rows.storage is not None and _kernel_spans(rows.storage) != _kernel_spans(arguments.require_one_matrix()):
        raise ValueError("X_new must be a Gram just where X is, as Gram(K_new, diagonal=...).")
    rows.require_finite()
    each = alphas.reshape(-1)
    out = torch.empty(math.prod(rows.shape), len(each), dtype=torch.float64, device=arguments.device)
    if rows.storage is not None:
        for place, problem in (problems if call is None else call.on_own_rows(problems)).members():
            out[problems.on_device(place)] = predictive_variance(problem, rows.storage, each[place])
    return arguments.format.restore(out.view(*rows.shape, len(each)), has_one_target=not alphas.ndim)


def _kernel_spans(storage: Storage) -> list[slice]:
    return [span for span, _ in storage.kernels]
