"""How the default alpha does on fresh rows: `python -m tests.campaign.choices FIRST COUNT`.

Each seed makes a population, training rows from it, and fresh rows. The default's error on the fresh rows is set
against that of a reference choice. On independent rows the reference is plain leave-one-out. Where rows were copied,
grouped or had covariates regressed out, it is the held-out loss that knows of that.
"""

import argparse
import collections
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from torchsketchridge import ridge_cv

FRESH = 2000
ALLOWED = 1.03  # times the reference's error
FOOLED = 1.25  # tall X keeps no trace of covariates that were regressed out, so there the reference knows more
SAMPLINGS = ["independent"] * 6 + ["copied", "copied", "grouped", "projected"]
CONTINUOUS = ("white", "factors", "units")
DISCRETE = ("binary", "one-hot", "counts", "lines", "genotypes", "table")


@dataclass
class Study:
    X: np.ndarray
    y: np.ndarray
    covariates: int  # the first columns
    fresh: tuple[np.ndarray, np.ndarray]
    sets: np.ndarray  # a label for each row: those that share one are held out together by the reference
    hidden: np.ndarray  # covariates that were regressed out, which only the reference knows
    groups: np.ndarray | None
    sampling: str
    traits: str


def one_hot(rng, rows, levels):
    return np.eye(levels)[rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, rng.choice([0.5, 5]))))]


def features(rng, kind, rows, p):
    if kind in ("white", "units"):
        return rng.standard_normal((rows, p))
    if kind == "factors":
        return rng.standard_normal((rows, 6)) @ rng.standard_normal((6, p)) + rng.standard_normal((rows, p))
    if kind == "binary":
        return 1.0 * (rng.random((rows, p)) < min(0.5, rng.uniform(0.5, 5) / p))
    if kind == "counts":
        return 1.0 * rng.poisson(rng.dirichlet(np.full(p, 0.5)) * rng.uniform(1, 6), (rows, p))
    if kind == "one-hot":
        count = int(rng.integers(1, 5))
        return np.hstack([one_hot(rng, rows, max(2, p // count)) for _ in range(count)])
    if kind == "table":
        return np.hstack([one_hot(rng, rows, max(2, p - 3)), rng.integers(4, size=(rows, 2))])
    markers = 1.0 * rng.binomial(2, rng.uniform(0.05, 0.5, p), (rows, p))
    return markers[rng.integers(rng.integers(10, 120), size=rows)] if kind == "lines" else markers


def targets(rng, signal, kind):
    noisy = signal / (signal.std(0) + 1e-12) + 10 ** rng.uniform(-0.7, 0.3) * rng.standard_normal(signal.shape)
    if kind == "classes":
        return np.eye(noisy.shape[1])[noisy.argmax(1)]
    return {"real": noisy, "binary": 1.0 * (noisy > np.median(noisy)), "grades": noisy.round()}[kind]


def make_study(seed):
    rng = np.random.default_rng(seed)
    n, sampling = int(rng.integers(60, 400)), str(rng.choice(SAMPLINGS))
    kinds = (*CONTINUOUS, *DISCRETE) if sampling == "independent" else (*CONTINUOUS, "genotypes")
    kind, outcome = str(rng.choice(kinds)), str(rng.choice(["real", "real", "binary", "grades", "classes"]))
    p = max(6, int(n * 10 ** rng.uniform(-1.2 if sampling == "independent" else -0.3, 0.5)))
    X = features(rng, kind, n + FRESH, p)
    k = 4 if outcome == "classes" else 1
    signal = X @ rng.standard_normal((X.shape[1], k))
    sets, groups, hidden = np.arange(n), None, np.empty((n, 0))
    if sampling == "grouped":
        groups = sets = np.sort(rng.integers(rng.integers(5, 30), size=n))
        subject = np.r_[groups, 30 + np.arange(FRESH)]
        X = X + rng.standard_normal((30 + FRESH, X.shape[1]))[subject]
        signal = signal + signal.std() * rng.standard_normal((30 + FRESH, k))[subject]
    y = targets(rng, signal - signal.mean(0), outcome)
    if kind == "units":
        wild = rng.permutation(p)[: rng.integers(1, 4)]
        X[:, wild] = (X[:, wild] + rng.choice([0, 50])) * 10 ** rng.uniform(2, 14, len(wild))

    covariates = int(rng.choice([0, 0, 2])) * (sampling != "projected")
    ages = rng.standard_normal((n + FRESH, covariates))
    X, y = (
        np.hstack([ages * 10 ** rng.uniform(-3, 6, covariates), X]),
        y + ages.sum(1, keepdims=True) * (outcome == "real"),
    )
    fresh, X, y = (X[n:], y[n:]), X[:n], y[:n]
    if sampling == "copied":
        sets = rng.integers(int(n * rng.uniform(0.4, 1)), size=n)
        X, y = X[sets], y[sets]
    if sampling == "projected":
        hidden = rng.standard_normal((n, rng.integers(1, 8)))
        basis = np.linalg.qr(hidden - hidden.mean(0))[0]
        X, y = (part - basis @ (basis.T @ (part - part.mean(0))) for part in (X, y))
    traits = f"seed {seed}: {sampling}, {kind}, {outcome} y, {X.shape}, {covariates} covariates"
    return Study(X, y, covariates, fresh, sets, hidden, groups, sampling, traits)


def least_squares(study, alpha, extra):
    """Return Q and R of the ridge problem written as least squares. QR is not hurt by the columns' units."""
    columns = np.hstack([np.ones((len(study.X), 1)), extra, study.X - study.X.mean(0)])
    penalty = np.sqrt(alpha) * np.eye(columns.shape[1])[1 + extra.shape[1] + study.covariates :]
    left, triangle = np.linalg.qr(np.vstack([columns, penalty]))
    return left[: len(columns)], triangle


def held_out_loss(study, alpha):
    left = least_squares(study, alpha, study.hidden)[0]
    residuals, leverages = study.y - left @ (left.T @ study.y), (left**2).sum(1)
    if len(np.unique(study.sets)) == len(study.sets):
        return np.mean((residuals / (1 - leverages[:, None])) ** 2)
    sets = (study.sets == label for label in np.unique(study.sets))
    held_out = [np.linalg.solve(np.eye(rows.sum()) - left[rows] @ left[rows].T, residuals[rows]) for rows in sets]
    return np.mean(np.concatenate(held_out) ** 2)


def fresh_error(study, alpha):
    left, triangle = least_squares(study, alpha, study.hidden[:, :0])
    coef, (X, y) = scipy.linalg.solve_triangular(triangle, left.T @ study.y), study.fresh
    return np.mean((coef[0] + (X - study.X.mean(0)) @ coef[1:] - y) ** 2)


def trial(seed):
    """Return the study, and the fresh error of the default's own fit over that at the reference's alpha."""
    study = make_study(seed)
    factors = 1.0 * (np.arange(study.X.shape[1]) >= study.covariates) if study.covariates else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ridge_cv(study.X, study.y, groups=study.groups, penalty_factor=factors)
    # The reference may take the default's alpha, or half-decades in step with it around the usual column's scale.
    variances = study.X[:, study.covariates :].var(0)
    unit = np.median(variances[variances > 0]) * len(variances)
    grid = result.alpha * 10 ** ((np.round(2 * np.log10(unit / result.alpha)) + np.arange(-8, 7)) / 2)
    reference = min([*grid, result.alpha], key=lambda alpha: held_out_loss(study, alpha))
    found = np.mean((result.solution.predict(study.fresh[0]).numpy() - study.fresh[1]) ** 2)
    return study, found / fresh_error(study, reference)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int)
    options, ratios = parser.parse_args(), collections.defaultdict(list)
    for seed in range(options.first, options.first + options.count):
        study, ratio = trial(seed)
        ratios[study.sampling].append(ratio)
        if not ratio <= ALLOWED:
            print(f"{ratio - 1:.1%} over the reference, {study.traits}", flush=True)
    for sampling, found in ratios.items():
        worse = sum(not ratio <= ALLOWED for ratio in found)
        print(f"{sampling}: {worse} of {len(found)} are over 3% worse, and the worst is {max(found) - 1:.1%} worse")
    is_fair = np.mean(np.array(ratios["independent"]) <= ALLOWED) >= 0.99
    raise SystemExit(not (is_fair and all(ratio <= FOOLED for found in ratios.values() for ratio in found)))


if __name__ == "__main__":
    main()
