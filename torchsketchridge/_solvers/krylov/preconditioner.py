"""The paper's sketch S serves as the preconditioner (SSᵀ + (alpha + shift)·I)⁻¹."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._backend.factor import shifted_cholesky
from ..._backend.precision import operand_epsilon
from ..._backend.speeds import speeds
from ..._factorisations.woodbury import SketchInverse
from ..base import Workspace
from ..sketch.schemes import Sampler, SamplingScheme
from ..system import System

_SHIFT_OVER_PIVOTS = 1.5  # the number of steps is flat around this, and the answer does not depend on it


@dataclass(frozen=True)
class Preconditioner:
    """A `Preconditioner` of size zero is the identity."""

    size: int
    inverse: SketchInverse | None
    shift: float

    def __call__(self, residual: Tensor, alpha: float) -> Tensor:
        return residual if self.inverse is None else self.inverse(residual, alpha + self.shift)


def preconditioner_for(workspace: Workspace, scheme: SamplingScheme, size: int, system: System) -> Preconditioner:
    """Return the workspace's one preconditioner, drawn for the first system that asks."""

    def draw() -> Preconditioner:
        design = workspace.design
        sampler = Sampler(workspace, scheme, size)
        if size == 0:
            return Preconditioner(0, None, 0.0)
        # The shift is far above what a rough Gram matrix can move an eigenvalue by.
        rough = speeds(design.device).rough if design.precision == torch.float32 else None
        inverse = SketchInverse(sampler.draw(size, system).columns(design, design.precision), rough)
        noise = 4 * operand_epsilon(design.precision, design.device) * inverse.gram.diagonal().sum()
        shift = _sampling_noise(inverse.columns, inverse.gram, noise).maximum(4 * noise)
        return Preconditioner(size, inverse, float(design.to_host(shift)))

    preconditioner = workspace.keep(Preconditioner, draw)
    workspace.sketch_size = preconditioner.size
    return preconditioner


def _sampling_noise(columns: Tensor, gram: Tensor, rounding: Tensor) -> Tensor:
    """Return the level under which the eigenvalues of SSᵀ say more about the draw than about AAᵀ.

    Without a shift of this size, a sketch is worse than no preconditioner at a small alpha. The level is the
    squared norm that a sampled column has left once half of the others are projected out, which is what the pivots
    of a Cholesky factorisation measure. It follows the spectrum's tail, however much the top holds.
    """
    rows, size = columns.shape
    order = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu").to(gram.device)
    order = order[: max(1, min(size, rows) // 2)]
    half = gram[order[:, None], order] if size < rows else columns[:, order].T @ columns[:, order]
    lower, exists = shifted_cholesky(half, rounding)
    level = _SHIFT_OVER_PIVOTS * lower.diagonal()[-(len(order) // 8 + 1) :].square().mean()
    return torch.where(exists, level, 0)
