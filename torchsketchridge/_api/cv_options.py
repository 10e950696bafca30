"""The arguments that say how to choose alpha are checked here."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Literal

from torch import Tensor

from .._checks import limits
from .._checks.values import check_flag
from .._held_out.spec import CVSpec, check_alphas, read_spec
from .._held_out.splits import listed
from .._problem.single import Problem
from .arguments import Arguments

LossName = Literal["mse", "error_rate", "correlation"]


class Predict(Enum):
    """This says at which alphas `CVResult.predictions` is wanted. Only the estimators ask for other than the best."""

    AT_NONE = auto()
    AT_BEST = auto()
    AT_EVERY = auto()  # which adds a last dimension for the alphas


@dataclass(frozen=True, kw_only=True)
class CVOptions:
    """`CVOptions` are the arguments of `ridge_cv` that `ridge` lacks."""

    alphas: Any = None
    cv: Any = "auto"
    groups: Any = None
    loss: Any = "mse"
    alpha_per_target: bool = False
    alpha_per_block: bool = False
    refit: bool = True
    lazy_coef: bool = False
    predict: Predict = Predict.AT_BEST

    def checked(self, arguments: Arguments) -> "CVOptions":
        """Check all that needs no problem. Return the options with `alphas` as an array, and with `cv` repeatable."""
        with arguments.comm.failing_together():
            check_flag(self.alpha_per_target, "alpha_per_target")
            check_flag(self.alpha_per_block, "alpha_per_block")
            check_flag(self.refit, "refit")
            if self.alpha_per_block:
                self._check_bands(arguments)
            if isinstance(self.cv, str) and self.cv == "reml" and self.loss != "mse":
                raise ValueError("cv='reml' chooses by likelihood, so loss has no effect: drop it, or use cv='auto'.")
            alphas = check_alphas(self.alphas, self.cv)
            cv = listed(self.cv) if isinstance(self.cv, Iterator) else self.cv  # since the work may start again
            _check_labels(arguments, cv, self.groups)
        arguments.require_same(
            alphas=alphas,
            cv=cv if isinstance(cv, str | int) else "splits",
            loss=self.loss if isinstance(self.loss, str) else "a function",
            alpha_per_target=self.alpha_per_target,
            alpha_per_block=self.alpha_per_block,
            refit=self.refit,
        )
        return replace(self, alphas=alphas, cv=cv)

    def _check_bands(self, arguments: Arguments) -> None:
        """Refuse `alpha_per_block` unless X has blocks, and its factors suit them."""
        widths, factors = arguments.format.block_widths, arguments.factors
        if widths is None:
            raise ValueError("alpha_per_block needs to know the blocks: pass X as ColumnBlocks(first, second, ...).")
        limits.BANDS.check(len(widths), "alpha_per_block")
        if self.alpha_per_target and factors and factors.widths is None:
            raise ValueError(
                "With alpha_per_block and alpha_per_target, penalty_factor must hold one number for each block: give "
                "the columns that differ a block of their own."
            )

    def spec(self, arguments: Arguments, problem: Problem, y: Tensor) -> CVSpec:
        """Return the rows to hold out, which are the same on every rank."""
        spec = read_spec(self.cv, self.groups, arguments.X, y, problem)
        if arguments.comm.size > 1:
            arguments.require_same(
                groups=spec.groups, cv=[(split.test, split.train, split.zero_weight) for split in spec.splits or ()]
            )
        return spec


def _check_labels(arguments: Arguments, cv: Any, groups: Any) -> None:
    """Refuse groups, or masks of rows, whose own index says that they are in another order than X's rows."""
    arguments.labels.check_rows(groups=groups)
    if not isinstance(cv, list | tuple) or len(cv) > limits.SPLITS.most:
        return
    for pair in cv:
        for rows in pair if isinstance(pair, list | tuple) else ():
            if str(getattr(rows, "dtype", "")).startswith("bool"):
                arguments.labels.check_rows(cv=rows)
