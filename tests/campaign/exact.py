"""The coefficients in 150 decimal digits, and a quicker float64 answer with its own doubt. Neither uses the package."""

import decimal
from dataclasses import replace

import numpy as np

EPSILON = np.finfo(float).eps
DIGITS = decimal.Context(prec=150, Emin=-99_999, Emax=99_999)
decimals = np.frompyfunc(lambda value: decimal.Decimal(float(value)), 1, 1)


def long_doubles(values):
    return np.asarray(values, np.longdouble)


def norms(matrix):
    return np.sqrt((matrix * matrix).sum(0))


def centred(problem, convert):
    """X and y: the rows of positive weight, centred and weighted, in the numbers that `convert` makes."""
    active = problem.weights > 0
    both, weights = convert(np.hstack([problem.X, problem.y])[active]), convert(problem.weights[active])
    if problem.arguments["fit_intercept"]:
        both = both - both[problem.weights[active].argmax()]
        both = both - weights @ both / weights.sum()
    both = both * np.sqrt(weights)[:, None]
    return both[:, : problem.X.shape[1]], both[:, problem.X.shape[1] :]


def factor_roots(problem, convert):
    """What takes each coefficient to the one that `tol` is about. Zero for a column that is not penalised or fitted."""
    factors = convert(np.where(np.isinf(problem.factors), 0, problem.factors))
    if problem.arguments.get("standardize"):
        columns = centred(replace(problem, arguments={"fit_intercept": True}), convert)[0]
        factors = factors * (columns * columns).sum(0) / convert(problem.weights).sum()
    return np.sqrt(factors)


def reduced(problem, convert):
    """A and b: with the covariates projected out by Gram–Schmidt, and the other columns scaled."""
    both, roots = np.hstack(centred(problem, convert)), factor_roots(problem, convert)
    rounding = norms(both) * convert(1e-140 if convert is decimals else 8 * np.finfo(np.longdouble).eps)
    for column in np.flatnonzero(problem.factors == 0):
        direction = both[:, column] / norms(both[:, column])
        for _ in range(2):
            both = both - np.outer(direction, direction @ both)
    is_spanned = (norms(both) < rounding)[: len(roots)].astype(bool)
    both[:, np.flatnonzero(is_spanned)] *= 0  # or this rounding would pass for data at alpha = 0
    return both[:, : len(roots)][:, roots > 0] / roots[roots > 0], both[:, len(roots) :]


def by_svd(problem):
    """The coefficients; a bound on their own error; and whether X has full rank, lacks it, or is unclear (None)."""
    A, b = reduced(problem, long_doubles)
    rank = min(len(A) - problem.arguments["fit_intercept"] - (problem.factors == 0).sum(), A.shape[1])
    size, target_size = np.abs(A).max(initial=0), np.where(b.any(0), np.abs(b).max(0), 1)
    if not rank or not size:
        return np.zeros((A.shape[1], b.shape[1]), np.longdouble), np.zeros(b.shape[1]), True
    b, alpha = b / target_size, long_doubles(problem.alpha) / size / size
    left, singular, right = np.linalg.svd((A / size).astype(float), full_matrices=False)
    left, singular, right = left[:, :rank], long_doubles(singular[:rank, None]), right[:rank]
    cutoff = singular[0] * max(A.shape) * EPSILON
    is_kept = (singular > cutoff) | (alpha > 0)
    inverse = is_kept / np.where(is_kept, singular**2 + alpha, 1)
    rotated = left.T @ b * is_kept
    coef = right.T @ (singular * inverse * rotated)
    gain, moved = (singular * inverse).max(0), 8 * EPSILON * norms(singular)
    doubt = moved * (gain * norms(coef) + norms(inverse * rotated) + norms(b - left @ rotated) * inverse.max(0))
    doubt += 8 * EPSILON * gain * norms(b)
    is_unclear = ((singular > cutoff / 30) & (singular < cutoff * 30)).any()
    return coef * target_size / size, doubt * target_size / size, None if is_unclear else bool(singular[-1] > cutoff)


def by_elimination(problem, targets):
    with decimal.localcontext(DIGITS):
        A, b = reduced(problem, decimals)
        is_wide = len(A) <= A.shape[1]
        gram, columns = A @ A.T if is_wide else A.T @ A, []
        for target in targets:
            alpha = decimal.Decimal(problem.alpha[target]) or gram.trace() * decimal.Decimal("1e-70")
            solved = _solve(
                gram + alpha * np.eye(len(gram), dtype=int), b[:, target] if is_wide else A.T @ b[:, target]
            )
            columns.append(A.T @ solved if is_wide else solved)
    return np.array([[np.longdouble(format(value, ".25e")) for value in column] for column in columns]).T


def _solve(matrix, right):
    """Gauss–Jordan elimination, which needs no pivoting on a positive definite matrix."""
    table = np.column_stack([matrix, right])
    for pivot in range(len(table)):
        row = table[pivot, pivot:] / table[pivot, pivot]
        table[:, pivot:] -= np.outer(table[:, pivot], row)
        table[pivot, pivot:] = row
    return table[:, -1]
