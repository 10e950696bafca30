"""A sampling scheme gives the probabilities with which columns are drawn."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..._backend.host import CPU, Array, move, to_device
from ..._backend.precision import operand_epsilon
from ..._backend.products import column_norms
from ..._checks.values import as_tensor
from ..._design import Design
from ..._factorisations import SingularVectors
from ..._factorisations.woodbury import SketchInverse
from ..base import Workspace
from ..direct import solve_directly
from ..system import System
from .sampling import Draw, draw

SchemeName = Literal[
    "uniform", "column_norm", "leverage", "ridge_leverage", "optimal", "near_optimal", "screening", "min_variance"
]
SamplingScheme = SchemeName | Tensor
NEED_TARGETS = ("optimal", "near_optimal", "screening", "min_variance")
DEFAULT_PILOT_SIZE = 1000  # for `sampling_probabilities`, which has no sketch whose size the pilot could take
_MOST_ROUNDING = 0.01  # of alpha, in a float32 sketch: far under the error of the sampling itself
_SCORE_TOL = {torch.float32: 1e-4, torch.float64: 1e-7}  # of the exact coefficients: a tenth of the default tol


def check_scheme(scheme: Any) -> SamplingScheme:
    """Return a scheme's name, or a private float64 copy of its probabilities, not yet normalised."""
    if isinstance(scheme, str) or scheme is None:
        if scheme not in get_args(SchemeName):
            names = ", ".join(map(repr, get_args(SchemeName)))
            raise ValueError(f"scheme must be one of {names}, or a tensor of probabilities; got {scheme!r}.")
        return scheme  # type: ignore[return-value]
    values = move(as_tensor(scheme, "scheme").detach(), CPU, torch.float64).clone()
    if values.ndim != 1:
        raise ValueError(f"scheme must hold one probability for each column, got shape {tuple(values.shape)}.")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError("scheme must hold probabilities that are finite and not negative.")
    return values


def coefficient_leverage(svd: SingularVectors, alpha: Array) -> Tensor:
    """Return ‖AᵀM⁻¹aᵢ‖² for each column and target: how much of a column's sampling noise reaches coef."""
    distinct, position = np.unique(alpha, return_inverse=True)
    values = svd.values[:, None]
    weights = torch.where(values > 0, values / (values + to_device(distinct, values.device)).square(), 0)
    return svd.quadratic_forms(weights)[:, to_device(position, values.device)]


def sketch_dtype(design: Design, alpha: float) -> torch.dtype:
    """Return float32 only if alpha stands well clear of the rounding in a sketch's Gram matrix."""
    if design.measured is None:
        return torch.float64
    noise = 4 * operand_epsilon(design.precision, design.device) * design.squared_norms.centred
    return design.precision if design.everywhere(noise < _MOST_ROUNDING * alpha) else torch.float64


class Sampler:
    """A `Sampler` draws by one scheme, and keeps what that needs at every step: scores, a pilot or leverages."""

    def __init__(self, workspace: Workspace, scheme: SamplingScheme, pilot_size: int | None = None) -> None:
        design = workspace.design
        self.workspace = workspace
        self.design = design
        self.scheme = scheme
        self.pilot_size = pilot_size or DEFAULT_PILOT_SIZE
        self._pilot: SketchInverse | None = None
        self._fixed: Tensor | None = None
        self._leverage: Tensor | None = None
        if isinstance(scheme, Tensor):
            if design.everywhere(not scheme.any()):
                raise ValueError("scheme's probabilities are all zero: give some column a positive one.")
            with design.local_work():
                self._check_given(scheme)

    @cached_property
    def generator(self) -> torch.Generator | None:
        return self.workspace.randomness.stream()

    def _check_given(self, probabilities: Tensor) -> None:
        if len(probabilities) != self.design.n_local_columns:
            raise ValueError(
                f"scheme holds {len(probabilities)} probabilities, but X has {self.design.n_local_columns} columns: "
                "give one for each column."
            )

    def draw(self, size: int, system: System, *, defensive: bool = False) -> Draw:
        """Draw a sketch for this system.

        A `defensive` draw mixes the probabilities half and half with the column norms'.
        """
        probabilities = self.probabilities(system)
        if defensive:
            probabilities = (probabilities + self._normalise(self.design.column_squares)) / 2
        return draw(self.design, probabilities, size, self.generator)

    def probabilities(self, system: System) -> Tensor:
        """Return each column's probability. For a scheme that uses the targets, they change with each residual."""
        if isinstance(self.scheme, str) and self.scheme in NEED_TARGETS:
            return self._normalise(self._target_scores(system))
        if self._fixed is None:
            self._fixed = self._normalise(self._fixed_scores(system.alpha))
        return self._fixed

    def _fixed_scores(self, alpha: Array) -> Tensor:
        """Return the scores of a scheme that does not depend on the targets."""
        design = self.design
        if isinstance(self.scheme, Tensor):
            return self.scheme.to(design.device)
        if self.scheme == "uniform":
            return torch.ones(design.n_local_columns, dtype=torch.float64, device=design.device)
        if self.scheme == "column_norm" or design.trace == 0:
            return design.column_squares
        alpha = np.unique(alpha) if self.scheme == "ridge_leverage" else np.zeros(1)
        svd = self.workspace.factorisations.accurate_svd(float(alpha.min()))
        values = svd.values[:, None]
        weights = torch.where(values > 0, 1 / (values + to_device(alpha, design.device)), 0).mean(1, keepdim=True)
        return svd.quadratic_forms(weights)[:, 0]

    def _target_scores(self, system: System) -> Tensor:
        """Return the scores of a scheme that weighs each column by its coefficients, over all the targets."""
        design = self.design
        if design.trace == 0:
            return design.column_squares
        norms = column_norms(system.targets)
        sizes = to_device(system.sizes, design.device) * norms
        system = replace(
            system, targets=system.targets / torch.where(norms > 0, norms, 1), prior=None, needs_dual=False
        )
        if self.scheme == "min_variance" and self._leverage is None:
            svd = self.workspace.factorisations.accurate_svd(float(system.alpha.min()))
            self._leverage = coefficient_leverage(svd, system.alpha)
        if self.scheme == "near_optimal":
            coef = self.pilot_coef(system)
        else:
            exact = replace(system, tol=_SCORE_TOL[design.precision], needs_coef=True)
            solved = solve_directly(self.workspace, exact).coef
            assert solved is not None
            coef = solved
        terms = (coef * (sizes / sizes.max()).nan_to_num(0)).square_()
        if self.scheme == "min_variance":
            assert self._leverage is not None
            return terms.mul_(self._leverage).sum(1).sqrt_()
        row_norms = terms.sum(1).sqrt_()
        return row_norms if self.scheme == "screening" else row_norms * design.column_squares.sqrt()

    def pilot_coef(self, system: System) -> Tensor:
        """Return the rough coefficients of the paper's pilot: one sketch drawn by column norms, which is kept."""
        design = self.design
        if (system.alpha == 0).any():
            raise ValueError("alpha must be positive for scheme='near_optimal', whose pilot is singular without it.")
        if self._pilot is None:
            pilot = draw(design, self._normalise(design.column_squares), self.pilot_size, self.generator)
            self._pilot = SketchInverse(pilot.columns(design, sketch_dtype(design, float(system.alpha.min()))))
        return design.transposed_times(self._pilot.solve(system.targets, system.alpha), design.precision)

    def _normalise(self, scores: Tensor) -> Tensor:
        """Turn scores into probabilities. Scores that are all zero, as for a constant target, prefer no column."""
        total = self.design.sum_over_columns(scores.sum(0, keepdim=True))
        return torch.where((total > 0) & total.isfinite(), scores / total, 1 / self.design.n_columns)
