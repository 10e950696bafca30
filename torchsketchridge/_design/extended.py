"""The last resort of `Exact` uses a design whose products keep far more digits than float64 gives."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._backend.extended import extended_transposed_times
from .._backend.precision import EPSILON, chain_rounding
from .._storage.base import Rounding, scaled
from .design import Design


class ExtendedDesign:
    """This wraps a design as the certificate's operator, with `times` in extended precision."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.to_host = design.to_host
        self.coef_norms = design.coef_norms
        self.transposed_times = design.transposed_times

    def times(self, coef: Tensor) -> Tensor:
        """Return A @ coef, with no rounding in the sums within a block of columns."""
        design = self._design
        fitted = coef.new_zeros(design.n_rows, coef.shape[1])
        with design.local_work():
            for columns, block in design.column_blocks(torch.float64):
                fitted += extended_transposed_times(block.T, coef[columns])[0]
        return design.projector(design.sum_over_columns(fitted))

    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        coef = self.transposed_times(vectors, dtype)
        return coef, self.times(coef)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        """Return the rounding of the products. That of `times` comes from forming its blocks and adding them up."""
        design = self._design
        blocks = design.n_columns / design.block_width + design.comm.size
        relative = Rounding(EPSILON + chain_rounding(blocks, torch.float64), 0.0)
        return replace(design.rounding(dtype), times=design.absolute_rounding(relative, design.squared_norms).times)

    def exact_transposed_times(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return Aᵀ @ vectors with an error far under ε‖A‖‖vectors‖, and a bound on each column's error.

        It is made from X as stored, since even a rounded shift would part rows that are exactly dependent.
        """
        design, covariates = self._design, self._design.covariates
        weighted = design.weighted(design.projector(vectors))
        coef = weighted.new_zeros(design.n_local_columns, vectors.shape[1])
        errors = coef.new_zeros(design.n_local_columns, 1)
        with design.local_work():
            for columns, block in design.source.column_blocks(torch.float64):
                coef[columns], errors[columns, 0], _ = extended_transposed_times(block, weighted)

        # Rounding leaves the vectors a trace of the unpenalised span, which is measured the same way and taken off.
        ones = torch.ones_like(weighted[:, :1])
        unpenalised = ones if covariates is None else torch.cat([ones, covariates.values], 1)
        sums, sum_errors, sizes = extended_transposed_times(unpenalised, weighted)
        mean = design.exact_moments.mean * design.has_intercept
        errors += mean.abs()[:, None] * sum_errors[0]
        rounded = coef.abs()
        coef -= mean[:, None] * sums[:1]
        if covariates is not None:
            through = design.covariate_loadings.T @ covariates.to_basis.T
            coef -= through @ (sums[1:] - covariates.mean[:, None] * sums[:1])
            errors += through.abs() @ (sum_errors[1:] + covariates.mean.abs() * sum_errors[0])[:, None]
        bound = self.coef_norms(scaled(errors, design.scales)) * sizes
        bound += (8 * EPSILON + design.projector.error) * self.coef_norms(scaled(rounded + coef.abs(), design.scales))
        bound += EPSILON * math.sqrt(design.squared_norms.inexact) * vectors.norm(dim=0)
        return scaled(coef, design.scales), bound

    def resolution(self) -> Tensor:
        """Return for each column, as (p, 1), the size under which its product with a unit vector counts as zero."""
        design, moments = self._design, self._design.moments
        sizes = torch.hypot(moments.norms, math.sqrt(design.total_weight) * moments.beyond(design.storage.shift))
        return EPSILON**1.5 * scaled(sizes[:, None], design.scales)
