"""Answers from float64 NumPy, which share no code with the package, and problems to ask about."""

import numpy as np
import torch


def numpy(value):
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().to_dense().double().numpy().copy()
    return np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=np.float64)


def centre(X, y, sample_weight=None, fit_intercept=True):
    """The centred and weighted X and y (n, k), and the two means."""
    X, y = numpy(X), numpy(y).reshape(X.shape[0], -1)
    weights = np.broadcast_to(1.0 if sample_weight is None else numpy(sample_weight), len(X))
    both = np.hstack([X, y])
    mean = np.zeros_like(both[0])
    if fit_intercept:
        mean = both[weights.argmax()].copy()  # taking off a row first is exact where the means dwarf the spread
        both -= mean
        offset = np.average(both, axis=0, weights=weights)
        both, mean = both - offset, mean + offset
    both, p = both * np.sqrt(weights)[:, None], X.shape[1]
    return both[:, :p], both[:, p:], mean[:p], mean[p:]


def solve(X, y, alpha=1.0, sample_weight=None, fit_intercept=True):
    """coef (p, k) and intercept (k,), by SVD."""
    A, b, x_mean, y_mean = centre(X, y, sample_weight, fit_intercept)
    left, singular, right = np.linalg.svd(A, full_matrices=False)
    rank = int((singular > singular[0] * max(A.shape) * np.finfo(float).eps).sum())
    singular = singular[:rank, None]
    coef = right[:rank].T @ (left[:, :rank].T @ b / (singular + numpy(alpha) / singular))
    return coef, y_mean - x_mean @ coef


def variances(X, sample_weight=None):
    A = centre(X, np.zeros(X.shape[0]), sample_weight)[0]
    return (A**2).sum(0) / (len(A) if sample_weight is None else numpy(sample_weight).sum())


def penalised_solve(X, y, alpha, factors, sample_weight=None, fit_intercept=True, standardize=False):
    """coef and intercept, from least squares with a row appended for each column's penalty."""
    A, b, x_mean, y_mean = centre(X, y, sample_weight, fit_intercept)
    penalties = alpha * numpy(factors)
    if standardize:
        spread = variances(X, sample_weight)
        penalties = np.where((spread > 0) | (penalties == 0), penalties * spread, np.inf)
    kept, coef = np.isfinite(penalties), np.zeros((A.shape[1], b.shape[1]))
    stacked = np.vstack([A[:, kept], np.diag(np.sqrt(penalties[kept]))])
    norms = np.linalg.norm(stacked, axis=0).clip(1e-300)
    right = np.vstack([b, np.zeros((kept.sum(), b.shape[1]))])
    coef[kept] = np.linalg.lstsq(stacked / norms, right, rcond=None)[0] / norms[:, None]
    return coef, y_mean - x_mean @ coef


def errors(found, exact, relative_to=None):
    """Each column's relative error; absolute where the reference is zero."""
    exact = numpy(exact).reshape(len(exact), -1)
    found = numpy(found).reshape(exact.shape)
    reference = exact if relative_to is None else numpy(relative_to).reshape(exact.shape)
    unit = np.where(reference.any(0), np.abs(reference).max(0), 1)
    norms = np.linalg.norm(reference / unit, axis=0)
    return np.linalg.norm((found - exact) / unit, axis=0) / np.where(norms > 0, norms, 1)


def assert_solves(solution, X, y, alpha=1.0, tol=None, **options):
    coef, _ = solve(X, y, alpha, **options)
    assert solution.converged
    assert errors(solution.coef, coef).max() <= (tol or {torch.float32: 1e-3, torch.float64: 1e-6}[solution.coef.dtype])
    assert_bounded(solution, coef)
    # The intercept must be the best one for the coefficients that were returned.
    _, _, x_mean, y_mean = centre(X, y, **options)
    found = numpy(solution.coef).reshape(coef.shape)
    spread = np.abs(numpy(X)).max(0) @ np.abs(found) + np.abs(y_mean)
    assert (np.abs(numpy(solution.intercept) - (y_mean - x_mean @ found)) <= 1e-6 * spread).all()


def assert_bounded(solution, coef):
    assert (errors(solution.coef, coef, solution.coef) <= numpy(solution.error_bound) + 1e-12).all()


def refit_predictions(X, y, alpha, splits, sample_weight=None, fit_intercept=True):
    """The held-out predictions for each split, from real refits."""
    X, y = numpy(X), numpy(y).reshape(X.shape[0], -1)
    weights = np.ones(len(X)) if sample_weight is None else numpy(sample_weight)
    for train, test in splits:
        coef, intercept = solve(X[train], y[train], alpha, weights[train], fit_intercept)
        yield X[test] @ coef + intercept


def refit_losses(X, y, alphas, splits, weights=None, **options):
    w = np.ones(len(X)) if weights is None else numpy(weights)
    tested = np.concatenate([test for _, test in splits])
    predictions = (np.concatenate(list(refit_predictions(X, y, a, splits, weights, **options))) for a in alphas)
    return np.array([np.average((found - numpy(y)[tested]) ** 2, 0, w[tested]) for found in predictions])


def one_out(n):
    return [(np.delete(np.arange(n), row), [row]) for row in range(n)]


def make_problem(n=60, p=400, k=3, *, decay=0.5, noise=0.3, dtype=torch.float64, seed=0):
    """X with singular values that fall as j^-decay, non-zero means, and noisy linear targets."""
    rng = np.random.default_rng(seed)
    rank = min(n, p)
    factors = rng.standard_normal((n, rank)) * np.arange(1, rank + 1.0) ** -decay
    X = factors @ rng.standard_normal((rank, p)) + rng.standard_normal(p)
    signal = X @ rng.standard_normal((p, k))
    y = signal / signal.std(0).clip(1e-9) + noise * rng.standard_normal((n, k)) + 2
    return torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)


def make_weights(n, seed=0):
    """Uneven, with some zeros."""
    weights = torch.tensor(np.random.default_rng(seed).uniform(0.2, 3, n))
    weights[1::7] = 0
    return weights


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def by_group(groups):
    """Return the splits that leave out each group in turn."""
    groups = np.asarray(groups)
    return [(np.flatnonzero(groups != label), np.flatnonzero(groups == label)) for label in np.unique(groups)]


def restricted_log_likelihood(K, y, covariates=None):
    """For y ~ N(intercept + covariates·b, σ²(I + K)), at the best σ² and up to a constant."""
    fixed = np.c_[np.ones(len(K)), np.empty((len(K), 0)) if covariates is None else covariates]
    contrasts = np.linalg.svd(fixed)[0][:, fixed.shape[1] :]
    covariance, z = contrasts.T @ K @ contrasts + np.eye(contrasts.shape[1]), contrasts.T @ numpy(y)
    return -(len(z) * np.log(z @ np.linalg.solve(covariance, z)) + np.linalg.slogdet(covariance)[1]) / 2
