"""A small task, alone or in a batch, would spend longer on the general route's calls than on its arithmetic.

So it is copied to float64, and one Cholesky solve on its smaller side proposes the answer, which the certificate
judges. Anything unusual, bad input included, gets an infinite error here and is left to the general route.

On the host the arrays are NumPy's, whose calls cost a fraction of torch's. The code uses only what both libraries have.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import CPU, Array, to_device, to_host
from .._backend.precision import EPSILON, chain_rounding
from .._backend.products import on_host
from .._backend.ranges import SAFE_FACTOR, SAFE_NORM, is_within
from .._checks.values import blank_inactive_rows, exact_below
from .._design import Rounding
from .._factorisations.gram import gram_error
from .._solvers import Exact
from .._solvers.certificate import DualNorms, PrimalNorms, Sensitivity
from .._solvers.system import Errors, System
from .base import AdjointRHS, Answer, ProblemSettings

# Past these, the float64 copy or the float64 Gram matrix costs more than the calls that they save.
_MOST_ELEMENTS = 1 << 19
_MOST_GRAM_PRODUCTS = 1 << 27
_UNTHREADED_PRODUCTS = 1 << 13, 1 << 18  # up to which no BLAS wakes its threads, with a vector and with a matrix


def elements_of(n: int, p: int, alpha: Array) -> int:
    """Return the size of one task's largest temporary. Targets whose alphas differ have a factor each."""
    k = alpha.shape[-1]
    return max(n * p, max(n, p) * k, min(n, p) ** 2 * (1 if _is_shared(alpha) else k))


def is_small(n: int, p: int, alpha: Array, settings: ProblemSettings) -> bool:
    """Return whether tasks of this shape should be tried here."""
    is_cheap = elements_of(n, p, alpha) <= _MOST_ELEMENTS and n * p * min(n, p) <= _MOST_GRAM_PRODUCTS
    return is_cheap and settings.allows_shortcut


def _is_shared(alpha: Array) -> bool:
    return alpha.tobytes() == alpha[..., :1].repeat(alpha.shape[-1], -1).tobytes()


def _opened(tensor: Tensor) -> Any:
    """Return a tensor as the kind of array that is quickest on its device."""
    return tensor.numpy() if on_host(tensor) else tensor


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def _transposed(values: Any) -> Any:
    return values.swapaxes(-1, -2)


def _times(left: Any, right: Any) -> Any:
    """Multiply. All but tiny products go by torch, since NumPy's threads would spin on, and stall the caller's."""
    if not isinstance(left, np.ndarray):
        return left @ right
    height, width = left.shape[1], right.shape[2]
    if left.size * width <= _UNTHREADED_PRODUCTS[height > 1 and width > 1]:
        return left @ right
    first, second = torch.from_numpy(left), torch.from_numpy(right)
    if height < width and second.stride(1) == 1:  # torch is twice as fast with the long rows on the left
        return _transposed(torch.bmm(second.mT, first.mT).numpy())
    return torch.bmm(first, second).numpy()


def _on_host(*parts: Any) -> Any:
    """Return arrays of one shape on the host, in one wait."""
    return parts if isinstance(parts[0], np.ndarray) else to_host(torch.stack(parts))


def _norms(vectors: Any) -> Any:
    return (vectors * vectors).sum(-1) ** 0.5


class SmallTasks:
    """`SmallTasks` holds the operator A of each of some (tasks, n, p) matrices, with its latest factor.

    A backward pass finds the factor of its forward pass here. Vectors are rows, of shape (tasks, k, n or p).
    """

    def __init__(self, X: Tensor, weights: Tensor | None, has_intercept: bool) -> None:
        count, n, p = X.shape
        self._shape = n, p
        self._device = X.device
        self._weights = weights
        self._has_intercept = has_intercept
        own = self._from_host(np.ones((count, 1, n))) if weights is None else _opened(weights)[:, None]
        self._total = own.sum(2)
        self._shares = own / self._total[..., None]
        self._roots = own**0.5
        self._matrix, self._mean, offset = self._centred(X)
        self._is_wide = n <= p
        short = self._matrix if self._is_wide else _transposed(self._matrix)
        gram = _times(short, _transposed(short))
        self._identity = _opened(torch.eye(min(n, p), dtype=torch.float64, device=X.device))
        trace = gram.diagonal(0, 1, 2).sum(1)[:, None]
        # The norm before the offset came off sets the rounding. Centring moves A by a sum of n terms.
        (self._norm,) = _on_host((trace + self._total * _norms(offset) ** 2) ** 0.5)
        self._centring = chain_rounding(n, torch.float64)
        along_rows = chain_rounding(p, torch.float64) + self._centring
        self._rounding = Rounding(along_rows * self._norm, 2 * self._centring * self._norm)
        self._basis = self._shares**0.5 * has_intercept
        if self._is_wide:  # no target has a part along the intercept or in a row of zero weight
            gram += trace[..., None] * (_transposed(self._basis) * self._basis + self._identity * (own == 0))
        self._gram = gram
        self._factor: tuple[bytes, Tensor] | None = None

    def _from_host(self, values: Array) -> Any:
        return values if self._device == CPU else to_device(values, self._device)

    def _centred(self, given: Tensor) -> tuple[Any, Any, Any]:
        """Return the weighted and centred values, their (tasks, 1, columns) mean, and that less the heaviest row."""
        copy = blank_inactive_rows(given.to(torch.float64, copy=True), self._weights)
        values = _opened(copy)
        if (limit := exact_below(given.dtype)) < math.inf:
            copy.masked_fill_(copy.abs() >= limit, torch.nan)
        heaviest = None if self._weights is None else self._weights.argmax(1)[:, None, None]
        reference = (
            values[:, :1] if heaviest is None else _opened(copy.take_along_dim(heaviest, 1))
        ) * self._has_intercept
        offset = reference
        if self._has_intercept:
            copy -= _tensor(reference)  # which makes a constant column exactly zero
            offset = _times(self._shares, values)
            copy -= _tensor(offset)
        if self._weights is not None:
            values *= _transposed(self._roots)
        return values, reference + offset, offset

    def solve(
        self, y: Tensor, alpha: Array, tol: float, dtype: torch.dtype, adjoint_rhs: AdjointRHS | None, needs_dual: bool
    ) -> Answer:
        """Solve for a (tasks, n, k) `y` and a (tasks, k) `alpha`, with `coef` rounded to `dtype`."""
        targets, y_mean, offset = self._centred(y)
        targets = _transposed(targets)
        penalties = self._from_host(alpha)
        # These are the prior and the terms in h of `adjoint.py`.
        prior = h = None
        if adjoint_rhs is not None and adjoint_rhs.coef is not None:
            prior = -_transposed(_opened(adjoint_rhs.coef.to(torch.float64, copy=True)))
        if adjoint_rhs is not None and adjoint_rhs.intercept is not None:
            h = _opened(adjoint_rhs.intercept.to(torch.float64, copy=True))
            prior = self._mean * h[..., None] + (0 if prior is None else prior)

        coef, dual, residual, measured = self._candidate(targets, prior, alpha, penalties[..., None])
        rounded = _tensor(coef).to(dtype)
        intercept = (y_mean - _times(self._mean, _transposed(_opened(rounded.double()))))[:, 0]
        dual = dual * self._roots
        if h is not None:
            dual += self._shares * h[..., None]
            intercept -= penalties * h / self._total

        sizes = (_norms(targets) ** 2 + self._total * offset[:, 0] ** 2) ** 0.5
        *found, sizes, largest = _on_host(_norms(residual), _norms(coef), _norms(measured), sizes, abs(intercept))
        system = System(y, alpha, tol, sizes, 2 * self._centring * sizes)
        norms = (DualNorms if self._is_wide else PrimalNorms).expected(system, self._rounding, torch.float64, *found)
        squared_norm = self._norm**2
        sensitivity = Sensitivity.of(alpha, 0.0, 2 * squared_norm)
        errors = norms.errors(sensitivity, needs_dual)
        if not errors.worst.max() <= tol / 2:  # alpha alone was not enough to go by
            sensitivity = Sensitivity.of(alpha, self._min_eigenvalue_bound(alpha), 2 * squared_norm)
            errors = norms.errors(sensitivity, needs_dual)
        # Scales near overflow or underflow, and alpha = 0, need the care of the general route.
        is_usual = is_within(norms.coef, SAFE_NORM)
        if not is_usual.all():
            is_usual |= _on_host(abs(targets).sum(2) + abs(coef).sum(2))[0] == 0
        is_usual &= is_within(alpha, SAFE_NORM) & is_within(self._norm, SAFE_NORM) & (largest < SAFE_FACTOR[1])
        lost = np.where(is_usual, 1.001 * torch.finfo(dtype).eps / 2, np.inf)
        estimate = errors.estimate + lost
        return Answer(
            coef=rounded.mT,
            intercept=_tensor(intercept),
            dual=_tensor(_transposed(dual)),
            errors=Errors(errors.bound * 1.001 + lost, estimate, errors.dual),
            history=estimate[:, None],
            solver=Exact(),
            passes=1,
            conditioning=(squared_norm / min(self._shape) + alpha) * sensitivity.inverse,
        )

    def _candidate(self, targets: Any, prior: Any, alpha: Array, penalties: Any) -> tuple[Any, Any, Any, Any]:
        """Return coef and the dual from the smaller side, with the two other vectors that its `Norms` measure."""
        A, transpose = self._matrix, _transposed(self._matrix)
        if self._is_wide:
            dual = self._inverse_times(targets if prior is None else targets - _times(prior, transpose), alpha)
            dual = dual - (_times(dual, _transposed(self._basis))) * self._basis
            coef = _times(dual, A) if prior is None else _times(dual, A) + prior
            return coef, dual, targets - _times(coef, transpose) - penalties * dual, dual
        pull = 0 if prior is None else penalties * prior
        coef = self._inverse_times(_times(targets, A) + pull, alpha)
        unexplained = targets - _times(coef, transpose)
        return coef, unexplained / penalties, _times(unexplained, A) + pull - penalties * coef, unexplained

    def _lower_factor(self, alpha: Array) -> Tensor:
        """Return the (tasks, 1 or k, order, order) factors of G + alpha·I. Where none exists, the check will fail."""
        key = alpha.tobytes()
        if self._factor is None or self._factor[0] != key:
            shifts = self._from_host(alpha[:, :1] if _is_shared(alpha) else alpha)
            shifted = self._gram[:, None] + shifts[..., None, None] * self._identity
            lower, failed = torch.linalg.cholesky_ex(_tensor(_transposed(shifted)))  # which is in LAPACK's order
            if not on_host(failed) or failed.numpy().any():
                lower[..., 0, 0].masked_fill_(failed != 0, torch.nan)
            self._factor = key, lower
        return self._factor[1]

    def _inverse_times(self, right: Any, alpha: Array) -> Any:
        lower = self._lower_factor(alpha)
        columns = _transposed(right.reshape(*lower.shape[:2], -1, right.shape[2]))
        return _transposed(_opened(torch.cholesky_solve(_tensor(columns), lower))).reshape(right.shape)

    def _min_eigenvalue_bound(self, alpha: Array) -> Array:
        """Return a lower bound on G's spectrum. The Frobenius norm of an inverse is at least its largest eigenvalue."""
        lower = self._lower_factor(alpha)
        inverse = torch.cholesky_solve(_tensor(self._identity).expand_as(lower), lower)
        size = self._norm**2 + alpha
        error = gram_error(size, size, max(self._shape), torch.float64, EPSILON) + 4 * self._centring * size
        return np.fmax(to_host(inverse.square().sum((2, 3)).rsqrt()) - alpha - error, 0)
