"""`ridge` comes here under `torch.func` or in forward mode, where only the shapes of its arguments can be read.

Their values are checked, as in any other call, once the operation in `_gradients/functional.py` has unwrapped them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import TransformType, get_interpreter_stack

from .._backend.host import to_host
from .._checks.values import as_tensor, check_alpha_shape, check_target_shape, check_weight_shape
from .._gradients.functional import FunctionalSolve, Operands
from .._gradients.implicit import Implicit, solve_for_gradients
from .._problem.sets import ProblemSet
from .._storage.forms import is_dense, normalise
from .._storage.labels import Labels
from .arguments import Arguments, Options, check_arguments
from .execution import Execution
from .results import Solution


def ridge_under_transforms(X: Any, y: Any, alpha: Any, options: Options) -> Solution:
    """Return what `ridge` does, from tensor operations that every transform can follow."""
    options = options.checked()
    if options.missing:
        raise ValueError(
            "missing does not work under torch.func transforms: use backward(), or fill in the values first."
        )
    kinds = [interpreter.key() for interpreter in get_interpreter_stack() or ()]
    _refuse_unsupported(X, options, kinds)
    labels = Labels.of(X)
    labels.check_rows(y=y, sample_weight=options.sample_weight)
    X = as_tensor(X, "X").to(options.device)
    rows = tuple(X.shape[:-1])
    given_y = check_target_shape(y, rows).to(X.device)
    y = given_y.reshape(*rows, -1)
    penalties = check_alpha_shape(alpha, (*rows[:-1], y.shape[-1])).to(X.device, torch.float64)
    weights = factors = None
    if options.sample_weight is not None:
        weights = check_weight_shape(options.sample_weight, rows).to(X.device, torch.float64).expand(rows)
    if options.penalty_factor is not None:
        factors = as_tensor(options.penalty_factor, "penalty_factor").to(X.device)

    given = X, y, penalties, weights, factors
    is_mapped_only = set(kinds) == {TransformType.Vmap}
    solves = _Solves(
        options,
        needs_gradients=not is_mapped_only or (torch.is_grad_enabled() and any(map(_is_learned, given))),
        reaches_penalties=options.standardize
        or any(isinstance(value, Tensor) for value in (alpha, options.sample_weight, options.penalty_factor)),
    )
    phi = _effective_factors(X, weights, factors, options.standardize)
    ratio = None
    if isinstance(alpha, Tensor) and X.shape[-2] > X.shape[-1]:  # `_gradients/implicit.py` says why
        ratio = torch.where(penalties > 0, penalties / penalties.detach().clamp_min(1e-300), 1)[..., None, :]
        phi = ratio if phi is None else phi * ratio
        penalties = penalties.detach()
    phi = None if phi is None else phi.expand(*rows[:-1], X.shape[-1], y.shape[-1])
    coef, intercept, dual, *reports = FunctionalSolve.apply(solves, X, weights, factors, phi, penalties, None, None, y)

    assert solves.solution is not None
    dtype = solves.solution.coef.dtype
    estimate, bound, history = reports
    fitted = (coef, intercept, dual if ratio is None else dual / ratio)
    coef, intercept, dual = ((part[..., 0] if given_y.ndim == len(rows) else part).to(dtype) for part in fitted)
    return replace(
        solves.solution,
        coef=coef,
        intercept=intercept,
        dual=dual,
        alpha=alpha.detach() if isinstance(alpha, Tensor) else _reported(alpha, coef),
        error_estimate=estimate,
        error_bound=bound,
        history=history,
        _feature_names=labels.columns,
    )


def _reported(alpha: Any, like: Tensor) -> float | Tensor:
    return float(alpha) if np.ndim(alpha) == 0 else as_tensor(alpha, "alpha").to(like)


def _is_learned(value: Tensor | None) -> bool:
    """Return whether a mapped tensor requires grad outside the map."""
    return value is not None and torch.func.debug_unwrap(value).requires_grad


def _refuse_unsupported(X: Any, options: Options, kinds: list[TransformType]) -> None:
    if not is_dense(X := normalise(X)) or X.ndim < 2:
        raise ValueError(
            "Under torch.func and in forward mode, X must be one dense tensor of shape (n_samples, n_features), or a "
            "batch of them. For any other X, use backward() or torch.autograd.grad."
        )
    if options.solver is not None and options.solver.is_estimator:
        raise ValueError("Sketch does not work under torch.func or in forward mode: use backward(), or another solver.")
    if kinds.count(TransformType.Jvp) > 1:  # torch would silently give zeros
        raise ValueError(
            "torch.func cannot take forward mode twice through a custom operation such as ridge: use hessian, or make "
            "one of the two derivatives a jacrev."
        )


def _effective_factors(X: Tensor, weights: Tensor | None, factors: Tensor | None, standardize: bool) -> Tensor | None:
    """Return each column's whole penalty factor as (..., p, 1), for its derivatives, or None if all are 1."""
    if factors is not None:
        if factors.shape != X.shape[-1:]:
            raise ValueError(
                f"penalty_factor has shape {tuple(factors.shape)}: give one for each of the {X.shape[-1]} columns."
            )
        factors = torch.where(factors.isinf(), 0, factors.double())[:, None]
    if not standardize:
        return factors
    weights = torch.ones_like(X[..., 0], dtype=torch.float64) if weights is None else weights
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, :]
    values = X.double().nan_to_num(0, 0, 0)  # only a row of zero weight may hold such a value
    variances = (shares @ (values - shares @ values).square()).mT
    return variances if factors is None else variances * factors


class _Solves:
    """This makes all the solves of one call: first the fit, and then those of its derivatives."""

    def __init__(self, options: Options, needs_gradients: bool, reaches_penalties: bool) -> None:
        self._options = replace(options, device=None)
        self._needs_gradients = needs_gradients
        self._reaches_penalties = reaches_penalties
        self._tightening = 1.0
        self._opened: tuple[list[Any], Execution] | None = None
        self.solution: Solution | None = None  # of the fit, without any transform's view of it

    def __call__(self, operands: Operands) -> tuple[Tensor, ...]:
        execution = self._execution(operands)
        return execution.run(self._solve, execution, operands)

    def _execution(self, operands: Operands) -> Execution:
        """Open the problem, unless the last solve was on the same memory, whose factorisation then serves again."""
        X, weights = operands.X, operands.weights
        key = [(part.data_ptr(), part.shape, part.stride()) for part in (X, weights) if part is not None]
        if self._opened is None or self._opened[0] != key:
            options = replace(self._options, sample_weight=weights, penalty_factor=operands.factors)
            self._opened = key, Execution(check_arguments("ridge", X, options), expected_solves=1)
        return self._opened[1]

    def _solve(
        self, arguments: Arguments, problems: ProblemSet, execution: Execution, operands: Operands
    ) -> tuple[Tensor, ...]:
        assert arguments.tol is not None
        batch_shape = arguments.format.batch_shape
        problems.require_room(operands.alpha.shape[-1])

        def flat(part: Tensor | None) -> Any:
            return part.flatten(0, len(batch_shape) - 1) if batch_shape and part is not None else part

        alpha = to_host(flat(operands.alpha)).copy()
        system = Implicit(problems, alpha, arguments.tol, lambda: None, execution.working, [], self._tightening)
        reports: tuple[Tensor, ...] = ()
        if self.solution is not None:
            if not alpha.all():
                raise ValueError("The solution is not smooth at alpha = 0, so it has no derivative there. Raise alpha.")
            outputs = system.solve(*map(flat, (operands.f, operands.h, operands.y)))
        else:
            y = arguments.check_call(operands.y, operands.alpha).y
            if self._needs_gradients and alpha.all():
                system, answer = solve_for_gradients(system, y, True, self._reaches_penalties)
                self._tightening = system.tightening
            else:
                answer = problems.solve_targets(y, alpha, arguments.tol)
            outputs = answer.coef, answer.intercept, answer.dual
            self.solution = found = arguments.format.solution(answer, 0.0, arguments.tol, has_one_target=False)
            reports = found.error_estimate.clone(), found.error_bound.clone(), found.history.clone()
        # Copies, since `solution` holds these too, and forward mode wants outputs that are not views.
        return *(part.reshape(*batch_shape, *part.shape[bool(batch_shape) :]).clone() for part in outputs), *reports
