"""The probabilities with which columns are drawn."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..._backend.host import CPU, Array, move, to_device
from ..._backend.precision import operand_epsilon
from ..._backend.products import column_norms, matmul
from ..._checks.values import as_tensor
from ..._design import Design
from ..._factorisations import Spectrum
from ..._factorisations.woodbury import SketchInverse
from ..._storage.base import Columns
from ..base import Workspace
from ..direct.exact import Exact
from ..system import System
from .sampling import Draw, draw

SchemeName = Literal[
    "uniform", "column_norm", "leverage", "ridge_leverage", "optimal", "near_optimal", "screening", "min_variance"
]
SamplingScheme = SchemeName | Tensor
NEED_TARGETS = ("optimal", "near_optimal", "screening", "min_variance")
DEFAULT_PILOT_SIZE = 1000


def check_scheme(scheme: Any) -> SamplingScheme:
    """A scheme's name, or a private float64 copy of its probabilities, not yet normalised."""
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


def rotated_columns(design: Design, spectrum: Spectrum) -> Iterator[tuple[Columns, Tensor]]:
    """AᵀU in blocks of rows, where U holds A's left singular vectors. Zero columns of A may be left out."""
    if not design.is_dual:
        yield slice(None), spectrum.vectors * spectrum.values.sqrt()
        return
    for columns, block in design.column_blocks(torch.float64):
        yield columns, matmul(block.T, spectrum.vectors)


def quadratic_forms(design: Design, spectrum: Spectrum, weights: Tensor) -> Tensor:
    """Σⱼ weights[j] · (uⱼᵀaᵢ)² for each column aᵢ of A."""

    def local() -> Tensor:
        forms = weights.new_zeros(design.n_local_columns, weights.shape[1])
        for columns, rotated in rotated_columns(design, spectrum):
            forms[columns] = matmul(rotated.square_(), weights)
        return forms

    return design.comm.raise_on_all_ranks(local)


def coefficient_leverage(design: Design, spectrum: Spectrum, alpha: Array) -> Tensor:
    """‖AᵀM⁻¹aᵢ‖² for each column and target: how much of a column's sampling noise reaches the coefficients."""
    distinct, position = np.unique(alpha, return_inverse=True)
    values = spectrum.values[:, None]
    weights = torch.where(values > 0, values / (values + to_device(distinct, design.device)).square(), 0)
    return quadratic_forms(design, spectrum, weights)[:, to_device(position, design.device)]


def sketch_dtype(design: Design, alpha: float) -> torch.dtype:
    """Float32 only where alpha stands well clear of the rounding in a sketch's Gram matrix."""
    if design.measured is None:
        return torch.float64
    noise = 4 * operand_epsilon(design.precision, design.device) * design.energies.centred
    return design.precision if design.comm.all(noise < 0.01 * alpha) else torch.float64


class Sampler:
    """Draws sketches by one scheme. It keeps what the scheme needs at every step: scores, a pilot, or factors."""

    def __init__(self, workspace: Workspace, scheme: SamplingScheme, pilot_size: int | None = None) -> None:
        design = workspace.design
        self.workspace, self.design, self.scheme = workspace, design, scheme
        self.pilot_size = pilot_size or DEFAULT_PILOT_SIZE
        self._pilot: SketchInverse | None = None
        self._fixed: Tensor | None = None
        self._leverage: Tensor | None = None
        if isinstance(scheme, Tensor):
            if design.comm.all(not scheme.any()):
                raise ValueError("scheme's probabilities are all zero: give some column a positive one.")
            design.comm.raise_on_all_ranks(lambda: self._check_given(scheme.to(design.device)))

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
        design = self.design
        if isinstance(self.scheme, Tensor):
            return self.scheme.to(design.device)
        if self.scheme == "uniform":
            return torch.ones(design.n_local_columns, dtype=torch.float64, device=design.device)
        if self.scheme == "column_norm" or design.energy == 0:
            return design.column_squares
        alpha = np.unique(alpha) if self.scheme == "ridge_leverage" else np.zeros(1)
        spectrum = self.workspace.factors.accurate_spectrum(float(alpha.min()))
        values = spectrum.values[:, None]
        weights = torch.where(values > 0, 1 / (values + to_device(alpha, design.device)), 0).mean(1, keepdim=True)
        return quadratic_forms(design, spectrum, weights)[:, 0]

    def _target_scores(self, system: System) -> Tensor:
        design = self.design
        if design.energy == 0:
            return design.column_squares
        norms = column_norms(system.targets)
        sizes = to_device(system.sizes, design.device) * norms
        system = replace(
            system, targets=system.targets / torch.where(norms > 0, norms, 1), prior=None, needs_dual=False
        )
        if self.scheme == "min_variance" and self._leverage is None:
            spectrum = self.workspace.factors.accurate_spectrum(float(system.alpha.min()))
            self._leverage = coefficient_leverage(design, spectrum, system.alpha)
        if self.scheme == "near_optimal":
            coef = self.pilot_coef(system)
        else:
            tol = 1e-4 if design.precision == torch.float32 else 1e-7
            # PCG samples by these schemes, and this one solves exactly first, so the import must wait until here.
            from ..attempts import solve_to_tol  # noqa: PLC0415

            solved = solve_to_tol(self.workspace, replace(system, tol=tol, needs_coef=True), Exact()).coef
            assert solved is not None
            coef = solved
        terms = (coef * (sizes / sizes.max()).nan_to_num(0)).square_()
        if self.scheme == "min_variance":
            assert self._leverage is not None
            return terms.mul_(self._leverage).sum(1).sqrt_()
        row_norms = terms.sum(1).sqrt_()
        return row_norms if self.scheme == "screening" else row_norms * design.column_squares.sqrt()

    def pilot_coef(self, system: System) -> Tensor:
        """The rough coefficients of the paper's pilot: one sketch drawn by column norms, which is kept."""
        design = self.design
        if (system.alpha == 0).any():
            raise ValueError("alpha must be positive for scheme='near_optimal', whose pilot is singular without it.")
        if self._pilot is None:
            pilot = draw(design, self._normalise(design.column_squares), self.pilot_size, self.generator)
            self._pilot = SketchInverse(pilot.columns(design, sketch_dtype(design, float(system.alpha.min()))))
        return design.transposed_times(self._pilot.solve(system.targets, system.alpha), design.precision)

    def _normalise(self, scores: Tensor) -> Tensor:
        """Scores that are all zero, as for a constant target, prefer no column."""
        total = self.design.comm.all_reduce(scores.sum(0, keepdim=True))
        return torch.where((total > 0) & total.isfinite(), scores / total, 1 / self.design.n_columns)
