"""Predictions at new rows through the dual, which never forms the coefficients."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import Array, to_device
from .._backend.products import column_norms, matmul, slices
from .._design import Design
from .._solvers import Fit, Sketch
from .._solvers.certificate import Sensitivity, expected_norms, rounding_is_affordable
from .._solvers.system import Errors
from .._storage import Storage
from .single import Answer, Problem

_CHUNK_ELEMENTS = 1 << 22


class NewRows:
    """New rows, treated as the design treats its own: less what the unpenalised terms explain, and scaled."""

    def __init__(self, design: Design, rows: Storage) -> None:
        self.design, self.rows = design, rows
        self._shifted = rows.shifted(design.mean) if design.has_intercept else rows
        self._offset = design.mean if self._shifted.shift is None else design.mean - self._shifted.shift
        ones = torch.ones(rows.n_rows, int(design.has_intercept), dtype=torch.float64, device=design.device)
        self.coordinates = ones / math.sqrt(design.total_weight)  # the rows that Q would have, at a weight of 1
        self.are_undetermined = ones.new_zeros(rows.n_rows, dtype=torch.bool)
        if (covariates := design.covariates) is not None:
            values = design.comm.concatenate(rows.columns(covariates.index, torch.float64), 1)
            self.coordinates = torch.cat([self.coordinates, (values - covariates.mean) @ covariates.to_basis], 1)
            self.are_undetermined = covariates.are_undetermined(values)

    def columns(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        design = self.design
        block = self._shifted.local_part.columns(index, dtype).sub_(self._offset[index].to(dtype))
        if design.covariates is not None:
            block -= (self.coordinates[:, design.has_intercept :] @ design.covariate_loadings[:, index]).to(dtype)
        return block if design.scales is None else block.mul_(design.scales[index].T.to(dtype))

    def cross_gram(self, dtype: torch.dtype) -> Tensor:
        """These rows times Aᵀ."""
        design = self.design

        def local() -> Tensor:
            cross = torch.zeros(self.rows.n_rows, design.n_rows, dtype=dtype, device=design.device)
            for columns, block in design.column_blocks(dtype):
                cross += matmul(self.columns(columns, dtype), block.T)
            return cross

        return design.comm.all_reduce(design.comm.raise_on_all_ranks(local))


def in_parts(design: Design, rows: Storage) -> Iterator[tuple[slice, NewRows]]:
    """Yield the new rows so few at a time that their blocks, and their products with A, stay small."""
    widest = max(design.n_rows, design.centred.gram_block_length(design.n_rows, design.n_columns))
    parts = slices(rows.n_rows, max(design.n_rows, 2 * _CHUNK_ELEMENTS // widest))
    for part in parts:
        index = torch.arange(part.start, part.stop, device=design.device)
        yield part, NewRows(design, rows if len(parts) == 1 else rows.select_rows(index))


@dataclass
class Predictions:
    values: Tensor  # (m, k)
    estimate: Array  # of the error in each target's coefficients
    advice: str = ""
    diverged: bool = False

    def record(self, targets: slice, errors: Errors, advice: str, tol: float | None) -> None:
        self.estimate[targets] = errors.estimate
        if tol is None or not (errors.estimate <= tol).all():
            self.advice = advice


def predict(problem: Problem, rows: Storage, y: Tensor, alpha: Array, tol: float | None) -> Predictions:
    m, k = rows.n_rows, len(alpha)
    problem.require_room(peak.predictions(m, k, problem.dtype))
    design, out = (
        problem.design,
        Predictions(torch.empty(m, k, dtype=problem.dtype, device=problem.device), np.empty(k)),
    )
    # Doubtful targets get the full check, which needs their coefficients, so only a few are solved at once.
    longest = max(design.n_columns, 4 * problem.storage.n_rows, 2 * m)
    chunks = slices(k, min(max(16, 2 * _CHUNK_ELEMENTS // longest), 1024))
    if tol is not None and _prefers_dual(problem, rows, k) and problem.dwarfing(alpha) is None:
        for part, new in in_parts(design, rows):
            cross_gram = functools.cache(new.cross_gram)
            for some in chunks:
                values, found = _through_dual(problem, new, cross_gram, y[:, some], alpha[some], tol)
                out.values[part, some] = values
                out.record(some, found.errors, found.advice, tol)
        return out
    for some in [slice(0, k)] if isinstance(problem.model.solver, Sketch) else chunks:  # one draw serves all targets
        answer = problem.fit(y[:, some], alpha[some], tol)
        out.values[:, some], out.diverged = problem.predict_rows(rows, answer.coef, answer.intercept), answer.diverged
        out.record(some, answer.errors, answer.advice, tol)
    return out


def _through_dual(
    problem: Problem, new: NewRows, cross_gram: Callable[[torch.dtype], Tensor], y: Tensor, alpha: Array, tol: float
) -> tuple[Tensor, Fit | Answer]:
    design, targets = problem.design, problem.targets(y)
    system = replace(problem.system(targets, alpha, tol), needs_coef=False)
    fit = problem.solve(system)
    # Rounding in the products of rows acts as it would on coefficients that were formed from this dual.
    dual_norm = design.comm.to_host(column_norms(fit.dual))
    for dtype in (design.precision, torch.float64):
        expected = expected_norms(system, design.rounding(dtype), dtype, 0 * alpha, fit.coef_norm, dual_norm, True)
        if rounding_is_affordable(expected, Sensitivity(0 * alpha, 0 * alpha), system):
            break
    else:  # the dual is so large that only the solver's extended products can turn it into coefficients
        answer = problem.fit(y, alpha, tol)
        return problem.predict_rows(new.rows, answer.coef, answer.intercept), answer
    factor = to_device(problem.scaled_alpha(alpha)[1] / design.range_scale * targets.norms, problem.device)
    penalised = matmul(cross_gram(dtype), design.projector(fit.dual).to(dtype))
    return torch.addmm(targets.anchor, new.coordinates, targets.along).addcmul_(penalised, factor), fit


def _prefers_dual(problem: Problem, rows: Storage, targets: int) -> bool:
    """Whether the products of new rows with old ones cost less than the coefficients, made a few at a time."""
    design = problem.design
    if not design.is_dual or problem.is_trivial or isinstance(problem.model.solver, Sketch):
        return False
    footprints = design.storage.footprint(design.precision) + rows.footprint(design.precision)
    values = footprints.kernel_values + footprints.blas_values + 16 * footprints.sparse_values
    return rows.n_rows * design.n_rows * design.n_columns < targets * values
