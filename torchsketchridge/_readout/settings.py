"""A head's settings say how it is to be fitted, and its report says how that went."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import CPU, move, to_host
from .._backend.warnings import warn
from .._checks.names import entry_names
from .._checks.values import as_tensor, check_alpha, check_finite, check_flag, check_tol
from .._held_out.losses import check_loss
from .._held_out.spec import check_alphas, check_cv
from .._held_out.splits import is_count
from .._solvers import Solver, check_solver
from .rows import Rows, are_labels


@dataclass(frozen=True, eq=False)
class Report:
    """A `Report` says how a head's last fit went, as `head.report_`. Its tensors are on the host.

    Attributes:
        converged: as in `Solution`.
        error_bound: as in `Solution`, for each output.
        alphas: as in `CVResult`; None if alpha was given.
        losses: the same.
        cv: the same.
        temperature: what `calibrate` divided the scores by, or None.
    """

    converged: bool | None
    error_bound: Tensor = field(repr=False)
    alphas: Tensor | None = field(default=None, repr=False)
    losses: Tensor | None = field(default=None, repr=False)
    cv: str | None = None
    temperature: float | None = None


@dataclass(frozen=True)
class Fitted:
    """This is the result of a fit, before the head takes it."""

    coef: Tensor  # (p, k), before any calibration
    intercept: Tensor
    alpha: float | Tensor
    report: Report


@dataclass(frozen=True, kw_only=True)
class Settings:
    """These are the head's attributes of the same names, which may be changed between fits."""

    out_features: int
    fit_intercept: bool
    alpha: Any
    alphas: Any
    cv: Any
    loss: Any
    class_weight: Any
    calibrate: bool
    standardize: bool
    ignore_index: int | None
    solver: Solver | None
    tol: float | None

    def __post_init__(self) -> None:
        check_solver(self.solver)
        check_tol(self.tol)
        check_cv(self.cv)
        check_loss(self.loss)
        check_alphas(self.alphas, self.cv)
        check_flag(self.calibrate, "calibrate")
        check_flag(self.standardize, "standardize")
        if self.ignore_index is not None and not isinstance(self.ignore_index, numbers.Integral):
            raise ValueError(f"ignore_index must be an integer or None, got {self.ignore_index!r}.")
        if self.fixed_alpha is not None and self.alphas is not None:
            raise ValueError("alphas holds candidates, but alpha is fixed: leave alpha as 'auto', or drop alphas.")
        if self.out_features == 1 and (self.calibrate or self.class_weight is not None):
            raise ValueError("calibrate and class_weight need classes, but one output regresses: use out_features=2.")
        if not self.is_balanced:
            self.class_weights()

    @property
    def fixed_alpha(self) -> Tensor | None:
        """Return an alpha for each output, or None if it is to be chosen."""
        if isinstance(self.alpha, str):
            if self.alpha != "auto":
                raise ValueError(f"alpha must be 'auto', a number, or one number for each output; got {self.alpha!r}.")
            return None
        if as_tensor(self.alpha, "alpha").numel() not in (1, self.out_features):
            raise ValueError(
                f"alpha must be one number, or one for each of the {self.out_features} outputs. To choose among "
                "candidates, pass them as alphas."
            )
        return check_alpha(self.alpha, (self.out_features,))

    def warn_of_grid(self) -> None:
        """Warn of a grid that happens to have one entry for each output, and so would be taken for their penalties."""
        if self.fixed_alpha is None or self.out_features < 2 or not self.fixed_alpha.all():
            return
        steps = np.diff(np.log10(to_host(self.fixed_alpha)))
        is_geometric = len(steps) > 1 and abs(steps[0]) > 0.25 and np.ptp(steps) < 0.25 * abs(steps[0])
        if is_geometric:
            warn(
                "alpha looks like a grid, but each entry is the penalty of one output. To choose among them, pass "
                "them as alphas.",
                UserWarning,
            )

    @property
    def is_balanced(self) -> bool:
        return isinstance(self.class_weight, str) and self.class_weight == "balanced"

    @property
    def may_summarise(self) -> bool:
        """Return whether moments can do all that is asked."""
        takes_folds = (isinstance(self.cv, str) and self.cv in ("auto", "gcv")) or (is_count(self.cv) and self.cv <= 20)
        return takes_folds and (self.solver is None or not self.solver.may_iterate)

    def class_weights(self) -> Tensor | None:
        """Return the checked weight of each class, if they were given as numbers."""
        given, classes = self.class_weight, self.out_features
        if given is None:
            return None
        if (labels := entry_names(given)) is not None and set(labels) <= set(range(classes)):
            given = dict(zip(labels, given, strict=True))  # as from value_counts, which orders them by frequency
        if isinstance(given, Mapping) and set(given) <= set(range(classes)):
            given = [given.get(label, 1) for label in range(classes)]
        if isinstance(given, str | Mapping) or as_tensor(given, "class_weight").shape != (classes,):
            raise ValueError(f"class_weight must be 'balanced', or one number for each of the {classes} classes.")
        weights = move(as_tensor(given, "class_weight").detach(), CPU, torch.float64)
        check_finite(weights, "class_weight")
        if (weights < 0).any() or not weights.any():
            raise ValueError("class_weight must have no negative entry, and at least one that is positive.")
        return weights

    def weights_for(self, rows: Rows) -> Tensor | None:
        """Return the rows' own weights times their classes'. "balanced" gives each class that is present one total."""
        if self.class_weight is None:
            return rows.weights
        if not are_labels(rows.targets):
            raise ValueError("class_weight needs integer class labels as targets: use sample_weight with values.")
        by_class = None if self.is_balanced else self.class_weights()
        if by_class is None:
            totals = rows.all_weights.new_zeros(self.out_features).index_add_(0, rows.targets, rows.all_weights)
            by_class = torch.where(totals > 0, totals.sum() / totals.count_nonzero() / totals, 0)
        return rows.all_weights * by_class[rows.targets]
