"""A head's settings say how it is to be fitted, and its report says how that went."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.collectives import Comm
from .._backend.host import CPU, Array, move, to_host
from .._backend.warnings import warn
from .._calibration import Calibration, are_classes
from .._checks.names import entry_names
from .._checks.values import as_tensor, check_alpha, check_finite, check_flag, check_tol
from .._held_out.losses import check_loss
from .._held_out.spec import check_alphas, check_cv
from .._held_out.splits import is_count
from .._solvers import Solver, check_solver
from .rows import Rows, are_labels, balancing_weights

_FEW_SHOTS = 8  # rows of a class, up to which leaving one out changes much of what the fit knows of it


@dataclass(frozen=True, eq=False)
class Report:
    """A `Report` says how a head's last fit went, as `head.report_`. Its tensors are on the host.

    Attributes:
        converged: as in `Solution`.
        error_bound: as in `Solution`, for each output.
        alphas: as in `CVResult`; None if alpha was given.
        losses: the same.
        cv: the same.
        temperature: the overall scale of the calibration, which is the spread of the held-out scores over that of their
            logits. It is None if the head was not calibrated.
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

    coef: Tensor  # (p, k)
    intercept: Tensor
    alpha: float | Tensor
    report: Report

    def calibrated(self, calibration: Calibration) -> "Fitted":
        """Return the fit with a calibration folded into it, so that it gives logits."""
        device = calibration.offsets.device
        coef = calibration.linear_part(self.coef.to(device))
        intercept = calibration(self.intercept.to(device).double()[None])[0]
        return Fitted(coef, intercept, self.alpha, replace(self.report, temperature=calibration.temperature))

    def agreed(self, ranks: Comm) -> "Fitted":
        """Return the first rank's fit, since each may round in its own way."""
        report = replace(self.report, temperature=ranks.all_gather(self.report.temperature)[0])
        return Fitted(ranks.broadcast(self.coef), ranks.broadcast(self.intercept), self.alpha, report)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """These are the head's attributes of the same names, which may be changed between fits."""

    out_features: int
    fit_intercept: bool
    alpha: Any
    alphas: Any
    cv: Any
    loss: Any
    alpha_per_target: bool
    class_weight: Any
    calibrate: bool | str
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
        if not (isinstance(self.calibrate, bool | np.bool_) or self.calibrate == "auto"):
            raise ValueError(f"calibrate must be 'auto', True or False, got {self.calibrate!r}.")
        check_flag(self.alpha_per_target, "alpha_per_target")
        check_flag(self.standardize, "standardize")
        if self.ignore_index is not None and not isinstance(self.ignore_index, numbers.Integral):
            raise ValueError(f"ignore_index must be an integer or None, got {self.ignore_index!r}.")
        if self.fixed_alpha is not None and self.alphas is not None:
            raise ValueError("alphas holds candidates, but alpha is fixed: leave alpha as 'auto', or drop alphas.")
        if self.fixed_alpha is not None and self.alpha_per_target:
            raise ValueError("alpha_per_target chooses alphas, but alpha is fixed: leave alpha as 'auto', or drop it.")
        if self.out_features == 1 and (self.insists or self.class_weight is not None):
            raise ValueError("calibrate and class_weight need classes, but one output regresses: use out_features=2.")
        if not self.is_balanced:
            self.class_weights()

    @cached_property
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

    def reported(self, alpha: Array) -> float | Tensor:
        """Return an alpha for each output in the form of `alpha_`, which is one number if it was asked for as one."""
        is_one = not self.alpha_per_target if self.fixed_alpha is None else not np.ndim(self.alpha)
        return float(alpha[0]) if is_one else torch.from_numpy(alpha)

    @property
    def insists(self) -> bool:
        """Return whether calibration was asked for by name, so that the user is told if it cannot be done."""
        return not isinstance(self.calibrate, str) and bool(self.calibrate)

    def calibrates(self, has_labels: bool) -> bool:
        """Return whether a fit to targets of this kind is calibrated."""
        suits = has_labels and self.out_features > 1 and self.fixed_alpha is None
        return self.insists or (self.calibrate == "auto" and suits)

    def check_classes(self, targets: Tensor) -> None:
        """Refuse to calibrate on floating-point targets whose rows are not probabilities."""
        if self.insists and not are_classes(targets):
            raise ValueError("calibrate needs classes: pass integer labels, or rows of probabilities that sum to one.")

    def is_few_shot(self, class_counts: Tensor) -> bool:
        """Return whether the default grid should stop at m, because most rows are in very small classes.

        A held-out row then leaves its class with few rows or none. The loss favours an alpha so large that only the
        intercept is left, and that gives every input the commonest class.
        """
        in_small_classes = class_counts[class_counts <= _FEW_SHOTS].sum()
        return self.alphas is None and bool(2 * in_small_classes > class_counts.sum())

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
    def may_sum(self) -> bool:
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
            raise ValueError(
                f"class_weight must be 'balanced', or one number for each of the {classes} classes, in a sequence or "
                "in a dict whose keys are their numbers."
            )
        weights = move(as_tensor(given, "class_weight").detach(), CPU, torch.float64)
        check_finite(weights, "class_weight")
        if (weights < 0).any() or not weights.any():
            raise ValueError("class_weight must have no negative entry, and at least one that is positive.")
        return weights

    def check_weighable(self, rows: Rows) -> None:
        if self.class_weight is not None and not are_labels(rows.targets):
            raise ValueError("class_weight needs integer class labels as targets: use sample_weight with values.")

    def weights_for(self, rows: Rows) -> Tensor | None:
        """Return the rows' own weights times their classes'. "balanced" gives each class that is present one total."""
        if self.class_weight is None:
            return rows.weights
        self.check_weighable(rows)
        by_class = None if self.is_balanced else self.class_weights()
        if by_class is None:
            totals = rows.all_weights.new_zeros(self.out_features).index_add_(0, rows.targets, rows.all_weights)
            by_class = balancing_weights(totals)
        return rows.all_weights * by_class[rows.targets]
