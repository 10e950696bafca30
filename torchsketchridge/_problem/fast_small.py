"""This shortcut serves a problem so small that the calls around the arithmetic would cost more than it does.

It proposes one float64 Cholesky solve of the dual, and the certificate judges that. Anything unusual, bad input
included, is left to the general route.
"""

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.precision import chain_rounding
from .._backend.ranges import SAFE_FACTOR, SAFE_NORM, is_within
from .._solvers import Exact, System
from .._solvers.certificate import DualNorms, Sensitivity
from .._solvers.system import Errors
from .._storage.base import Rounding
from .._storage.dense import Dense
from .base import Answer
from .single import Problem

# Up to these sizes the shortcut is 2 to 5 times as fast as the general route. Past them its float64 copy costs more.
_MOST_ELEMENTS = 1 << 19
_MOST_ROWS = 128
_PLAIN = (torch.float32, torch.float64)


def _is_eligible(problem: Problem, y: Tensor, alpha: Array) -> bool:
    """Return whether this is a small, plain, wide problem on the host that will be solved only once."""
    storage, settings = problem.storage, problem.settings
    is_single_use = settings.expected_solves == 1 and not problem.has_design
    if not (settings.allows_shortcut and is_single_use and isinstance(storage, Dense)) or problem.is_weighted:
        return False
    X = storage.values
    n = storage.n_rows
    p = storage.n_columns
    is_host = all(type(tensor) is Tensor and tensor.is_cpu and tensor.dtype in _PLAIN for tensor in (X, y))
    is_small = 1 < n <= min(p, _MOST_ROWS) and max(n, len(alpha)) * p <= _MOST_ELEMENTS
    return is_host and is_small and problem.device.type == "cpu" and bool((alpha == alpha[0]).all())


def _column_norms(values: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


def _centred(tensor: Tensor, has_intercept: bool) -> tuple[Array, Array, Array]:
    """Return the values less their mean, the mean, and the norms of the columns that were rounded on the way."""
    values = tensor.numpy(force=True).astype(np.float64)
    if not has_intercept:
        return values, np.zeros(values.shape[1]), _column_norms(values)
    reference_row = values[0].copy()
    values -= reference_row
    norms = _column_norms(values)
    offset = values.mean(0)
    values -= offset
    return values, reference_row + offset, norms


def solve_small(problem: Problem, y: Tensor, alpha: Array, tol: float | None) -> Answer | None:
    """Return an answer that meets `tol`, or None to leave the problem to the general route."""
    if tol is None or not _is_eligible(problem, y, alpha):
        return None
    assert isinstance(problem.storage, Dense)
    A, x_mean, column_norms = _centred(problem.storage.values, problem.settings.fit_intercept)
    targets, y_mean, target_norms = _centred(y, problem.settings.fit_intercept)
    (n, p), norm = A.shape, float(np.linalg.norm(column_norms))
    if not (is_within(norm, SAFE_NORM) and is_within(alpha[0], SAFE_NORM) and np.isfinite(target_norms.sum())):
        return None
    matrix = A @ A.T
    matrix.flat[:: n + 1] += alpha[0]
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if failed:
        return None
    dual = torch.cholesky_solve(torch.from_numpy(targets), lower).numpy()
    dual -= dual.mean(0) * problem.settings.fit_intercept
    coef = A.T @ dual
    residual = targets - A @ coef - alpha * dual

    # Centring moves A and the targets by a sum of n terms.
    over_rows = chain_rounding(n, torch.float64)
    rounding = Rounding((chain_rounding(p, torch.float64) + over_rows) * norm, 2 * over_rows * norm)
    system = System(y, alpha, tol, target_norms, 2 * over_rows * target_norms)
    coef_norm = _column_norms(coef)
    norms = DualNorms.expected(system, rounding, torch.float64, _column_norms(residual), coef_norm, _column_norms(dual))
    found = norms.errors(Sensitivity.of(alpha, 0.0, 2 * norm**2), needs_dual=False)
    cast = torch.finfo(problem.dtype).eps / 2
    errors = Errors(found.bound * (1 + 2 * cast) + cast * 1.001, found.estimate + cast, found.dual)
    rounded = torch.from_numpy(coef).to(problem.dtype)
    intercept = y_mean - x_mean @ rounded.numpy()
    is_usual = is_within(coef_norm, SAFE_NORM) & (np.abs(intercept) < SAFE_FACTOR[1])
    if not (is_usual & (errors.estimate <= tol)).all():
        return None
    return Answer(
        coef=rounded,
        intercept=torch.from_numpy(intercept),
        dual=torch.from_numpy(dual),
        errors=errors,
        history=errors.estimate[None],
        solver=Exact(),
        passes=problem.storage.passes + 1,
        conditioning=np.ones_like(alpha),
    )
