"""A small task, alone or in a batch, would spend longer on the general route's calls than on its arithmetic.

So it is copied to float64, and one Cholesky solve on its smaller side proposes the answer, which the certificate
judges. Anything unusual, bad input included, gets an infinite error here and is left to the general route.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.factor import cholesky_solve
from .._backend.host import Array, to_device, to_host
from .._backend.precision import EPSILON, chain_rounding
from .._backend.ranges import SAFE_FACTOR, SAFE_NORM, is_within
from .._checks.values import blank_inactive_rows, exact_below
from .._design import Rounding
from .._factorisations.gram import gram_error
from .._solvers import Exact
from .._solvers.certificate import Check, Sensitivity, check_dual, check_primal
from .._solvers.system import Errors, System
from .adjoint import adjoint_prior
from .base import AdjointRHS, Answer, ProblemSettings

# Past these, the float64 copy or the float64 Gram matrix costs more than the calls that they save.
_MOST_ELEMENTS = 1 << 20
_MOST_GRAM_PRODUCTS = 1 << 27


def elements_of(n: int, p: int, alpha: Array) -> int:
    """Return the size of one task's largest temporary. Targets whose alphas differ have a factor each."""
    k = alpha.shape[-1]
    return max(n * p, max(n, p) * k, min(n, p) ** 2 * (1 if _is_shared(alpha) else k))


def is_small(n: int, p: int, alpha: Array, settings: ProblemSettings) -> bool:
    """Return whether tasks of this shape should be tried here."""
    is_cheap = elements_of(n, p, alpha) <= _MOST_ELEMENTS and n * p * min(n, p) <= _MOST_GRAM_PRODUCTS
    return is_cheap and settings.allows_shortcut


def _is_shared(alpha: Array) -> bool:
    return bool((alpha == alpha[..., :1]).all())


class SmallTasks:
    """`SmallTasks` is the operator A of each of some (tasks, n, p) matrices, with its latest factor.

    A backward pass finds the factor of its forward pass here.
    """

    to_host = staticmethod(to_host)

    def __init__(self, X: Tensor, weights: Tensor | None, has_intercept: bool) -> None:
        count, self._n, self._p = X.shape
        self._weights = weights
        self._has_intercept = has_intercept
        if weights is None:
            self._roots = None
            self._total: Tensor | int = self._n
            self._shares = torch.full((count, 1, self._n), 1 / self._n, dtype=torch.float64, device=X.device)
        else:
            self._roots = weights.sqrt()[..., None]
            self._total = weights.sum(1, keepdim=True)
            self._shares = (weights / self._total)[:, None]
        self._matrix, self._mean, offset = self._centred(X)
        self._is_wide = self._n <= self._p
        self._gram = self._matrix @ self._matrix.mT if self._is_wide else self._matrix.mT @ self._matrix
        trace = self._gram.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        # This is the squared norm before the offset came off, which sets the rounding.
        self._squared_norm = to_host(trace + self._total * offset.square().sum(2))
        self._basis = self._shares.sqrt().mT if has_intercept else self._shares.mT[..., :0]
        if self._is_wide:  # no target has a part along the intercept or in a row of zero weight
            self._gram.baddbmm_(self._basis * trace[..., None], self._basis.mT)
            if weights is not None:
                self._gram.diagonal(dim1=1, dim2=2).add_(trace * (weights == 0))
        self._factor: tuple[bytes, Tensor] | None = None

    def _centred(self, given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weighted and centred values, their (tasks, 1, columns) mean, and that less the heaviest row."""
        values = blank_inactive_rows(given.to(torch.float64, copy=True), self._weights)
        if (limit := exact_below(given.dtype)) < math.inf:
            values.masked_fill_(values.abs() >= limit, torch.nan)
        if self._has_intercept:
            heaviest = None if self._roots is None else self._roots.argmax(1, keepdim=True)
            reference = values[:, :1].clone() if heaviest is None else values.take_along_dim(heaviest, 1)
            offset = self._shares @ values.sub_(reference)  # which makes a constant column exactly zero
            mean = reference.add_(offset)
            values -= offset
        else:
            mean = offset = values.new_zeros(len(values), 1, values.shape[2])
        return values if self._roots is None else values.mul_(self._roots), mean, offset

    # What the certificate asks of an operator

    def times(self, coef: Tensor) -> Tensor:
        return (coef.mT @ self._matrix.mT).mT

    def transposed_times(self, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        return (vectors.mT @ self._matrix).mT

    def round_trip(self, vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        coef = self.transposed_times(vectors, dtype)
        return coef, self.times(coef)

    def coef_norms(self, coef: Tensor) -> Tensor:
        return torch.linalg.vector_norm(coef, dim=1)

    def rounding(self, dtype: torch.dtype) -> Rounding:
        return self._rounding

    @cached_property
    def _rounding(self) -> Rounding:
        """Return the rounding of the products, and of the centring, which moves A by a sum of n terms."""
        norms: Any = np.sqrt(self._squared_norm)  # one for each task, where a single design has a float
        over_rows = chain_rounding(self._n, torch.float64)
        return Rounding((chain_rounding(self._p, torch.float64) + over_rows) * norms, 2 * over_rows * norms)

    # Solving

    def solve(
        self, y: Tensor, alpha: Array, tol: float, dtype: torch.dtype, adjoint_rhs: AdjointRHS | None, needs_dual: bool
    ) -> Answer:
        """Solve for a (tasks, n, k) `y` and a (tasks, k) `alpha`, with `coef` rounded to `dtype`."""
        targets, y_mean, offset = self._centred(y)
        sizes = to_host((targets.square().sum(1) + self._total * offset[:, 0].square()).sqrt())
        prior = None if adjoint_rhs is None else adjoint_prior(adjoint_rhs, self._mean.mT, alpha.shape[1])
        noise = 2 * chain_rounding(self._n, torch.float64) * sizes
        system = System(targets, alpha, tol, sizes, noise, prior, needs_dual=needs_dual)
        penalties = to_device(alpha, y.device)
        check, dual = self._checked(system, penalties[:, None])
        assert check.coef is not None

        coef = check.coef.to(dtype)
        intercept = (y_mean - self._mean @ coef.double())[:, 0]
        dual = dual if self._roots is None else dual * self._roots
        if adjoint_rhs is not None and adjoint_rhs.intercept is not None:
            dual = dual + self._shares.mT * adjoint_rhs.intercept[:, None]
            intercept -= penalties * adjoint_rhs.intercept / self._total

        sensitivity = Sensitivity.of(alpha, 0.0, 2 * self._squared_norm)
        errors = check.norms.errors(sensitivity, needs_dual)
        if not (errors.worst <= tol / 2).all():  # alpha alone was not enough to go by
            sensitivity = Sensitivity.of(alpha, self._min_eigenvalue_bound(alpha), 2 * self._squared_norm)
            errors = check.norms.errors(sensitivity, needs_dual)
        # Scales near overflow or underflow, and alpha = 0, need the care of the general route.
        is_usual = is_within(check.norms.coef, SAFE_NORM)
        if not is_usual.all():
            is_usual |= to_host(targets.any(1) | check.coef.any(1)) == 0
        is_usual &= is_within(alpha, SAFE_NORM) & is_within(np.sqrt(self._squared_norm), SAFE_NORM)
        is_usual &= np.abs(to_host(intercept)) < SAFE_FACTOR[1]
        cast = torch.finfo(dtype).eps / 2
        bound = np.where(is_usual, errors.bound * (1 + 2 * cast) + cast * 1.001, np.inf)
        estimate = np.where(is_usual, errors.estimate + cast, np.inf)
        mean_eigenvalue = self._squared_norm / min(self._n, self._p)
        return Answer(
            coef=coef,
            intercept=intercept,
            dual=dual,
            errors=Errors(bound, estimate, errors.dual),
            history=estimate[:, None],
            solver=Exact(),
            passes=1,
            conditioning=(mean_eigenvalue + alpha) * sensitivity.inverse,
        )

    def _checked(self, system: System, penalties: Tensor) -> tuple[Check, Tensor]:
        """Return the check of the candidate from the smaller side, and its dual."""
        prior, targets = system.prior, system.targets
        if self._is_wide:
            dual = self._inverse_times(targets if prior is None else targets - self.times(prior), system.alpha)
            dual = torch.baddbmm(dual, self._basis, self._basis.mT @ dual, alpha=-1)
            return check_dual(self, system, dual, torch.float64), dual
        right = self.transposed_times(targets, torch.float64)
        coef = self._inverse_times(right if prior is None else right.addcmul_(prior, penalties), system.alpha)
        check = check_primal(self, system, coef, torch.float64)
        return check, (targets - check.fitted) / penalties

    def _lower_factor(self, alpha: Array) -> Tensor:
        """Return the (tasks, 1 or k, order, order) factors of G + alpha·I. Where none exists, the check will fail."""
        alpha = alpha[:, :1] if _is_shared(alpha) else alpha
        if self._factor is None or self._factor[0] != alpha.tobytes():
            shifted = self._gram[:, None].repeat(1, alpha.shape[1], 1, 1)
            shifted.diagonal(dim1=2, dim2=3).add_(to_device(alpha, shifted.device)[..., None])
            lower, failed = torch.linalg.cholesky_ex(shifted)
            lower[..., 0, 0].masked_fill_(failed != 0, torch.nan)
            self._factor = alpha.tobytes(), lower
        return self._factor[1]

    def _inverse_times(self, right: Tensor, alpha: Array) -> Tensor:
        lower = self._lower_factor(alpha)
        if lower.shape[1] == 1:
            return cholesky_solve(lower[:, 0], right)
        return cholesky_solve(lower, right.mT[..., None])[..., 0].mT

    def _min_eigenvalue_bound(self, alpha: Array) -> Array:
        """Return a lower bound on G's spectrum. The Frobenius norm of an inverse is at least its largest eigenvalue."""
        lower = self._lower_factor(alpha)
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        smallest = to_host(cholesky_solve(lower, identity.expand_as(lower)).square().sum((2, 3)).rsqrt())
        size = self._squared_norm + alpha
        error = gram_error(
            size, size, max(self._n, self._p), torch.float64, EPSILON
        ) + 2 * self._rounding.transposed * np.sqrt(size)
        return np.fmax(smallest - alpha - error, 0)
