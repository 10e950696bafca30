"""The probabilities with which columns are drawn."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._checks import as_tensor
from .._features import Features
from .._features.base import Columns
from .._linalg.factor import SketchInverse
from .._linalg.precision import product_rounding
from .._linalg.products import column_norms, matmul
from .._sampling import Draw, draw
from .base import System, by_alpha
from .exact import ExactEngine
from .factors import Spectrum

SchemeName = Literal[
    "uniform", "column_norm", "leverage", "ridge_leverage", "optimal", "near_optimal", "screening", "min_variance"
]
Scheme = SchemeName | Tensor
NEED_TARGETS = ("optimal", "near_optimal", "screening", "min_variance")
DEFAULT_PILOT_SIZE = 1000


def check_scheme(scheme: Any) -> Scheme:
    """A scheme's name, or a private float64 copy of its probabilities, not yet normalised."""
    if isinstance(scheme, str) or scheme is None:
        if scheme not in get_args(SchemeName):
            names = ", ".join(map(repr, get_args(SchemeName)))
            raise ValueError(f"scheme must be one of {names}, or a tensor of probabilities; got {scheme!r}.")
        return scheme  # type: ignore[return-value]
    values = as_tensor(scheme, "scheme").detach().to(torch.float64, copy=True)
    if values.ndim != 1:
        raise ValueError(f"scheme must hold one probability for each column, got shape {tuple(values.shape)}.")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError("scheme must hold probabilities that are finite and not negative.")
    return values


def rotated_columns(features: Features, spectrum: Spectrum) -> Iterator[tuple[Columns, Tensor]]:
    """AᵀU in blocks of rows, where U holds A's left singular vectors. Zero columns of A may be left out."""
    if not features.uses_dual:
        yield slice(None), spectrum.vectors * spectrum.values.sqrt()
        return
    for columns, block in features.column_blocks(torch.float64):
        yield columns, matmul(block.T, spectrum.vectors)


def quadratic_forms(features: Features, spectrum: Spectrum, weights: Tensor) -> Tensor:
    """Σⱼ weights[j] · (uⱼᵀaᵢ)² for each column aᵢ of A."""

    def local() -> Tensor:
        forms = weights.new_zeros(features.width, weights.shape[1])
        for columns, rotated in rotated_columns(features, spectrum):
            forms[columns] = matmul(rotated.square_(), weights)
        return forms

    return features.together(local)


def coefficient_leverage(features: Features, spectrum: Spectrum, alpha: Tensor) -> Tensor:
    """‖AᵀM⁻¹aᵢ‖² for each column and target: how much of a column's sampling noise reaches the coefficients."""
    distinct, position = alpha.unique(return_inverse=True)
    values = spectrum.values[:, None]
    weights = torch.where(values > 0, values / (values + distinct.to(features.device)).square(), 0)
    return quadratic_forms(features, spectrum, weights)[:, position.to(features.device)]


def sketch_dtype(features: Features, alpha: float) -> torch.dtype:
    """Float32 only where alpha stands well clear of the rounding in a sketch's Gram matrix."""
    if not features.is_measured:
        return torch.float64
    noise = product_rounding(features.precision, features.device) * features.moments.energy
    return features.precision if noise < 0.01 * alpha else torch.float64


def solve_sketched(inverse: SketchInverse, right: Tensor, alpha: Tensor) -> Tensor:
    out = torch.empty_like(right)
    for value, columns in by_alpha(alpha, right.device):
        out[:, columns] = inverse(right[:, columns], value)
    return out


class Sampler:
    """Draws sketches by one scheme. It keeps what the scheme needs at every step: scores, a pilot, or factors."""

    def __init__(
        self,
        features: Features,
        scheme: Scheme,
        pilot_size: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self.features, self.scheme, self.generator = features, scheme, generator
        self.pilot_size = pilot_size or DEFAULT_PILOT_SIZE
        self.exact = ExactEngine(features)
        self._pilot: SketchInverse | None = None
        self._fixed: Tensor | None = None
        self._leverage: Tensor | None = None
        if isinstance(scheme, Tensor):
            if features.everywhere(not scheme.any()):
                raise ValueError("scheme's probabilities are all zero: give some column a positive one.")
            features.together(lambda: self._check_given(scheme.to(features.device)))

    def _check_given(self, probabilities: Tensor) -> None:
        if len(probabilities) != self.features.width:
            raise ValueError(
                f"scheme holds {len(probabilities)} probabilities, but X has {self.features.width} columns: "
                "give one for each column."
            )

    def draw(self, size: int, system: System, *, defensive: bool = False) -> Draw:
        probabilities = self.probabilities(system)
        if defensive:
            probabilities = (probabilities + self._normalise(self.features.moments.squares)) / 2
        return draw(self.features, probabilities, size, self.generator)

    def probabilities(self, system: System) -> Tensor:
        """For a scheme that uses the targets, those of `system`; they change with each residual."""
        if isinstance(self.scheme, str) and self.scheme in NEED_TARGETS:
            return self._normalise(self._target_scores(system))
        if self._fixed is None:
            self._fixed = self._normalise(self._fixed_scores(system.alpha))
        return self._fixed

    def _fixed_scores(self, alpha: Tensor) -> Tensor:
        features = self.features
        if isinstance(self.scheme, Tensor):
            return self.scheme.to(features.device)
        if self.scheme == "uniform":
            return torch.ones(features.width, dtype=torch.float64, device=features.device)
        if self.scheme == "column_norm" or features.moments.energy == 0:
            return features.moments.squares
        alpha = alpha.unique() if self.scheme == "ridge_leverage" else alpha.new_zeros(1)
        spectrum = self.exact.spectrum(float(alpha.min()))
        values = spectrum.values[:, None]
        weights = torch.where(values > 0, 1 / (values + alpha.to(features.device)), 0).mean(1, keepdim=True)
        return quadratic_forms(features, spectrum, weights)[:, 0]

    def _target_scores(self, system: System) -> Tensor:
        features = self.features
        if features.moments.energy == 0:
            return features.moments.squares
        norms = column_norms(system.targets)
        sizes = system.sizes * norms
        system = replace(system, targets=system.targets / torch.where(norms > 0, norms, 1))
        if self.scheme == "min_variance" and self._leverage is None:
            spectrum = self.exact.spectrum(float(system.alpha.min()))
            self._leverage = coefficient_leverage(features, spectrum, system.alpha)
        if self.scheme == "near_optimal":
            coef = self.pilot_coef(system)
        else:
            coef = self.exact.solve(replace(system, tol=1e-4 if features.dtype == torch.float32 else 1e-7)).coef
        terms = (coef * (sizes / sizes.max()).nan_to_num(0)).square_()
        if self.scheme == "min_variance":
            assert self._leverage is not None
            return terms.mul_(self._leverage).sum(1).sqrt_()
        row_norms = terms.sum(1).sqrt_()
        return row_norms if self.scheme == "screening" else row_norms * features.moments.squares.sqrt()

    def pilot_coef(self, system: System) -> Tensor:
        features = self.features
        if (system.alpha == 0).any():
            raise ValueError("alpha must be positive for scheme='near_optimal', whose pilot is singular without it.")
        if self._pilot is None:
            pilot = draw(features, self._normalise(features.moments.squares), self.pilot_size, self.generator)
            self._pilot = SketchInverse(pilot.columns(features, sketch_dtype(features, float(system.alpha.min()))))
        return features.transposed_times(solve_sketched(self._pilot, system.targets, system.alpha), features.precision)

    def _normalise(self, scores: Tensor) -> Tensor:
        """Scores that are all zero, as for a constant target, prefer no column."""
        total = self.features.total(scores.sum(0, keepdim=True))
        return torch.where((total > 0) & total.isfinite(), scores / total, 1 / self.features.p)
