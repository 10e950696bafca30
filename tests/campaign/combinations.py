"""Options in combination: `python -m tests.campaign.combinations FIRST COUNT`.

Each seed draws one X with its storage, weights and penalties, and makes one `RidgeProblem` of it. That problem then
answers several requests in a row, so that each meets the caches of those before. The judge writes every fit as least
squares with a row for each penalty, and refits for whatever is held out.
"""

import argparse
import collections
import pickle
import tempfile
import traceback
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from routes import allowed

from torchsketchridge import (
    PCG,
    ColumnBlocks,
    ConvergenceWarning,
    CoordinateDescent,
    Exact,
    RidgeProblem,
    SketchedRidgeHead,
    ridge,
)

from .problems import Dice, stored
from .route_draws import drawn_routes

FAULTS = ("wrong", "crash")
REQUESTS_EACH = 3


class WrongAnswerError(Exception):
    pass


def expect(name, found, truth, allowed, scale=None):
    """Require a distance of at most `allowed` times `scale`, which is the truth's own norm by default."""
    distance = np.linalg.norm(doubles(found).reshape(np.shape(truth)) - truth)
    scale = np.linalg.norm(truth) if scale is None else scale
    if not distance <= allowed * scale:
        raise WrongAnswerError(f"{name} is off by {distance / scale:.1e}, and {allowed:.0e} is allowed")


def doubles(values):
    return values.detach().double().numpy() if isinstance(values, torch.Tensor) else np.asarray(values, float)


@dataclass(frozen=True)
class Judge:
    """The objective itself, in float64. `variances` are 1 unless the columns are standardised."""

    X: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    variances: np.ndarray
    has_intercept: bool

    @property
    def penalties(self):
        return np.where(self.variances > 0, self.factors, np.inf) * np.where(self.variances > 0, self.variances, 1)

    def columns(self, X):
        centred = X - self.has_intercept * self.X.mean(0)
        return np.hstack([centred[:, self.penalties < np.inf], np.ones((len(X), int(self.has_intercept)))])

    def factorise(self, alpha):
        penalties = alpha * self.penalties[self.penalties < np.inf]
        data = self.columns(self.X) * np.sqrt(self.weights)[:, None]
        shrinking = np.eye(len(penalties), data.shape[1]) * np.sqrt(penalties)[:, None]
        left, triangle = np.linalg.qr(np.vstack([data, shrinking]))
        return left[: len(data)], triangle

    def solve(self, y, alpha):
        """Return the coefficients of `columns`, with an alpha for each target."""
        factorised = {value: self.factorise(value) for value in set(alpha)}
        pairs = zip((factorised[value] for value in alpha), y.T * np.sqrt(self.weights), strict=True)
        return np.column_stack([np.linalg.solve(triangle, left.T @ target) for (left, triangle), target in pairs])

    def predict(self, X, y, alpha):
        return self.columns(X) @ self.solve(y, alpha)

    def held_out(self, splits, y, alpha):
        predictions = np.full_like(y, np.nan)
        for train, test in splits:
            fold = replace(self, weights=self.weights * np.isin(np.arange(len(y)), train))
            predictions[test] = fold.predict(self.X[test], y, alpha)
        return predictions

    def deviance(self, target, alpha):
        """Return minus twice the restricted log likelihood, less a constant, and the noise variance."""
        left, triangle = self.factorise(alpha)
        weighted, penalised = target * np.sqrt(self.weights), ((self.penalties > 0) & (self.penalties < np.inf)).sum()
        freedom = np.count_nonzero(self.weights) - (len(triangle) - penalised)
        variance = (weighted @ weighted - np.sum((left.T @ weighted) ** 2)) / freedom
        determinant = 2 * np.log(np.abs(triangle.diagonal())).sum() - penalised * np.log(alpha)
        return freedom * np.log(variance) + determinant, variance


@dataclass
class Setting:
    dice: Dice
    judge: Judge
    X: object  # as the package gets it
    X_new: np.ndarray
    options: dict
    widths: list
    tol: float

    def targets(self):
        X, k = self.judge.X, self.dice.pick("targets", 1, 2, 4)
        signal = (X - X.mean(0)) @ self.dice.normal(X.shape[1], k)
        y = signal / signal.std(0) + self.dice.decades(-1, 0.3) * self.dice.normal(len(X), k) + self.dice.normal(k)
        return (y * self.dice.decades(-2, 2)).astype("f4").astype(float)

    def alphas(self, count):
        judge, is_penalised = self.judge, (self.judge.penalties > 0) & (self.judge.penalties < np.inf)
        squares = judge.X.var(0)[is_penalised] / judge.penalties[is_penalised]
        return (squares.sum() or 1) * judge.weights.mean() * self.dice.decades(-2.5, 1.5, count)

    def splits(self):
        """Return the arguments that ask for some splits, and the splits. No row is held out twice."""
        rows, kind = np.arange(len(self.judge.X)), self.dice.pick("cv", "loo", "groups", "folds", "forward", "gap")
        labels = rows if kind == "loo" else self.dice.rng.permutation(rows) % self.dice.between(4, 9)
        if kind == "forward":
            splits = [(rows[:start], rows[start : start + 4]) for start in (len(rows) - 9, len(rows) - 4)]
        else:
            unused = rows[:3] if kind == "gap" else []
            splits = [(np.setdiff1d(rows[labels != own], unused), rows[labels == own]) for own in np.unique(labels)]
        return {"loo": {"cv": "loo"}, "groups": {"cv": "loo", "groups": labels}}.get(kind, {"cv": splits}), splits

    def check_solution(self, coef, intercept, y, alpha, judge=None):
        judge, coef = judge or self.judge, doubles(coef).reshape(-1, y.shape[1])
        is_kept = judge.penalties < np.inf
        roots, truth = np.sqrt(judge.penalties[is_kept])[:, None], judge.solve(y, alpha)[: is_kept.sum()]
        expect("coef", roots * coef[is_kept], roots * truth, 1.01 * self.tol)
        expect("the coef of a column that is left out", coef[~is_kept], 0 * coef[~is_kept], 0)
        self.check_predictions(self.X_new @ coef + doubles(intercept), judge.predict(self.X_new, y, alpha), y)

    def check_predictions(self, found, truth, y):
        is_known = ~np.isnan(truth[:, 0])
        found, truth = doubles(found).reshape(truth.shape)[is_known], truth[is_known]
        expect("a prediction", found, truth, 20 * self.tol, np.linalg.norm(truth) + y.std() * truth.size**0.5)


def features(dice, n, p):
    noise = dice.normal(n, p)
    kinds = {
        "plain": lambda: noise,
        "factors": lambda: dice.normal(n, 2) @ dice.normal(2, p) + noise / 5,
        "units": lambda: noise * dice.decades(-1, 1, p),
        "means": lambda: noise + 30 * dice.normal(p),
        "sparse": lambda: noise * (dice.rng.random((n, p)) < 0.25),
        "constants": lambda: np.where(np.arange(p) % 3 == 2, 0.3, noise),
        "twins": lambda: noise[:, np.arange(p) // 2],
    }
    X = kinds[dice.pick("structure", *kinds)]()
    X[:, :2] = dice.normal(n, 2)  # these may become covariates, which every fold should determine
    dtype = dice.pick("dtype", torch.float32, torch.float32, torch.float64, torch.float64, torch.float16, torch.int8)
    return torch.tensor(X if dtype.is_floating_point else np.rint(4 * X).clip(-127, 127)).to(dtype)


def make_setting(seed, folder):
    dice = Dice(seed)
    n, p = dice.between(24, 50), dice.pick("columns", 7, 20, 45, 90)
    X, X_new = features(dice, n + 6, p).split([n, 6])
    widths = dice.pick("blocks", [p], [p], [2, p - 2], [2, 2, p - 4])
    blocks = []
    for number, part in enumerate(X.split(widths, 1)):
        (folder / str(number)).mkdir()
        block = stored(dice, part, folder / str(number))
        blocks.append(block[0] if len(block.shape) == 3 else block)

    weights = dice.decades(-1, 1, n) ** dice.pick("spread of weights", 0, 0, 1) * dice.pick("unit", 1, 1, 1e4)
    weights[: 5 * dice.pick("dead rows", 0, 0, 1) : 2] = 0
    by_block = len(widths) > 1 and dice.pick("factors by block", False, True)
    factors = dice.decades(-1, 1, len(widths) if by_block else p) ** dice.pick("spread of factors", 0, 1)
    factors[: dice.pick("covariates", 0, 0, 1)] = 0
    if len(factors) > 2 and dice.pick("leaves out", False, True):
        factors[-2] = np.inf
    options = {
        "sample_weight": None if (weights == 1).all() else weights,
        "penalty_factor": None if (factors == 1).all() else factors,
        "fit_intercept": dice.pick("intercept", True, True, False),
        "standardize": dice.pick("standardize", False, True),
        "dtype": dice.pick("work", None, None, torch.float32, torch.float64),
        "solver": dice.pick("solver", None, None, None, Exact(), PCG(), CoordinateDescent()),
    }
    if isinstance(options["solver"], CoordinateDescent) and (len(widths) > 1 or dice.labels["storage"] == "lazy"):
        options["solver"] = None
    values, factors = doubles(X), np.repeat(factors, widths) if by_block else factors
    variances = weighted_variances(values, weights) if options["standardize"] else np.ones(p)
    judge = Judge(values, weights, factors, variances, options["fit_intercept"])
    is_double = (options["dtype"] or X.dtype) in (torch.float64, torch.int8)
    given = ColumnBlocks(*blocks) if len(blocks) > 1 else blocks[0]
    return Setting(dice, judge, given, doubles(X_new), options, widths, 1e-6 if is_double else 1e-3)


def weighted_variances(X, weights):
    shifted = X - X[weights.argmax()]  # so that a constant column has exactly none
    return np.average((shifted - np.average(shifted, 0, weights)) ** 2, 0, weights)


# The requests


def solve(setting, problem, y):
    alpha = setting.alphas(y.shape[1])
    solution = problem.solve(y, alpha)
    setting.check_solution(solution.coef, solution.intercept, y, alpha)


def predict(setting, problem, y):
    alpha = setting.alphas(1).repeat(y.shape[1])
    setting.check_predictions(
        problem.predict(setting.X_new, y, alpha), setting.judge.predict(setting.X_new, y, alpha), y
    )


def solve_after_pickling(setting, problem, y):
    is_lazy = any("Lazy" in type(block).__name__ for block in getattr(setting.X, "blocks", [setting.X]))
    solve(setting, problem if is_lazy else pickle.loads(pickle.dumps(problem)), y)  # a lambda cannot be pickled


def variance(setting, problem, y):
    (alpha,) = setting.alphas(1)
    whitened = np.linalg.solve(setting.judge.factorise(alpha)[1].T, setting.judge.columns(setting.X_new).T)
    expect("the variance", problem.predictive_variance(setting.X_new, alpha), (whitened**2).sum(0), 10 * setting.tol)


def hold_out(setting, problem, y):
    alpha, (arguments, splits) = setting.alphas(y.shape[1]), setting.splits()
    setting.check_predictions(problem.held_out(y, alpha, **arguments), setting.judge.held_out(splits, y, alpha), y)


def choose(setting, problem, y):
    alphas, (arguments, splits), judge = setting.alphas(3), setting.splits(), setting.judge
    per_target = setting.dice.pick("per target", False, True)
    result = problem.cv(y, alphas, alpha_per_target=per_target, **arguments)
    tested = np.concatenate([test for _, test in splits])
    residuals = [(judge.held_out(splits, y, [alpha] * y.shape[1]) - y)[tested] for alpha in alphas]
    losses = np.average(np.square(residuals), 1, judge.weights[tested])
    expect("the curve", result.losses, losses if per_target else losses.mean(1), 30 * setting.tol)
    best = np.broadcast_to(alphas[doubles(result.losses).argmin(0)], y.shape[1])
    expect("the choice", np.broadcast_to(doubles(result.alpha), y.shape[1]), best, 1e-6)
    setting.check_predictions(result.predictions, judge.held_out(splits, y, best), y)
    setting.check_solution(result.solution.coef, result.solution.intercept, y, best)


def maximise_likelihood(setting, problem, y):
    result, judge = problem.cv(y[:, 0], cv="reml"), setting.judge
    deviance, noise = judge.deviance(y[:, 0], result.alpha)
    least = min(judge.deviance(y[:, 0], alpha)[0] for alpha in setting.alphas(12))
    expect("the deviance", max(deviance, least), least, 0.1, 1)
    expect("the noise variance", result.noise_variance, noise, 30 * setting.tol)


def choose_bands(setting, problem, y):
    (arguments, splits), y = setting.splits(), y[:, :1]
    result = problem.cv(y, setting.alphas(2), alpha_per_block=True, **arguments)
    factors = doubles(result.penalty_factor)
    judge = replace(setting.judge, factors=factors.repeat(setting.widths) if len(factors) < 4 else factors)
    setting.check_predictions(result.predictions, judge.held_out(splits, y, [result.alpha]), y)
    setting.check_solution(result.solution.coef, result.solution.intercept, y, [result.alpha], judge)


def solve_with_factors_for_each_target(setting, problem, y):
    factors, alpha = setting.dice.decades(-1, 1, (len(setting.widths), y.shape[1])), setting.alphas(y.shape[1])
    solution = ridge(setting.X, y, alpha, **setting.options | {"penalty_factor": factors})
    for own in range(y.shape[1]):
        judge = replace(setting.judge, factors=factors[:, own].repeat(setting.widths))
        setting.check_solution(solution.coef[:, own], solution.intercept[own], y[:, [own]], alpha[[own]], judge)


def differentiate(setting, problem, y):
    """Set each gradient against a central difference of the judge, along a direction that leaves zeros alone."""
    judge, (alpha,), pull = setting.judge, setting.alphas(1), setting.dice.normal(len(setting.X_new), y.shape[1])
    values = {"X": judge.X, "y": y, "alpha": np.array(alpha), "sample_weight": judge.weights}
    leaves = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
    options = setting.options | {"penalty_factor": judge.factors, "dtype": torch.float64, "solver": None}
    (ridge(**options | leaves).predict(torch.tensor(setting.X_new)) * torch.tensor(pull)).sum().backward()

    def objective(X, y, alpha, sample_weight):
        variances = weighted_variances(X, sample_weight) if options["standardize"] else judge.variances
        moved = replace(judge, X=X, weights=sample_weight, variances=variances)
        return (moved.predict(setting.X_new, y, [float(alpha)] * y.shape[1]) * pull).sum()

    for name, value in values.items():
        direction = setting.dice.normal(*value.shape) * (value - value[1] if name == "X" else value)
        ends = [objective(**values | {name: value + step * direction}) for step in (1e-5, -1e-5)]
        terms = doubles(leaves[name].grad) * direction
        expect(f"the gradient to {name}", terms.sum(), (ends[0] - ends[1]) / 2e-5, 1e-3, np.linalg.norm(terms) + 1e-6)


def fit_a_head(setting, problem, y):
    options, alpha = setting.options, setting.alphas(y.shape[1])
    settings = {"bias": options["fit_intercept"], "standardize": options["standardize"], "dtype": torch.float64}
    head = SketchedRidgeHead(setting.X_new.shape[1], y.shape[1], alpha, **settings)
    batches = zip(*(torch.tensor(part).split(7) for part in (setting.judge.X, y, setting.judge.weights)), strict=True)
    head.fit_loader(batches, unpack=tuple)
    judge = replace(setting.judge, factors=np.ones_like(setting.judge.factors))
    setting.check_solution(head.weight.T, 0 if head.bias is None else head.bias, y, alpha, judge)


REQUESTS = solve, predict, solve_after_pickling, variance, hold_out, choose, choose, maximise_likelihood
REQUESTS += differentiate, fit_a_head
FOR_BLOCKS = choose_bands, solve_with_factors_for_each_target


def trial(seed):
    """Return the outcome, and a line that describes the problem."""
    routes = drawn_routes(seed)
    with tempfile.TemporaryDirectory() as folder, allowed(*routes), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ConvergenceWarning)
        setting, names = make_setting(seed, Path(folder)), []
        requests = REQUESTS + FOR_BLOCKS * (len(setting.widths) > 1)
        try:
            problem = RidgeProblem(setting.X, generator=seed, **setting.options)
            for index in setting.dice.rng.integers(len(requests), size=REQUESTS_EACH):
                names.append(requests[index].__name__)
                requests[index](setting, problem, setting.targets())
            outcome, detail = "right", ""
        except ConvergenceWarning as warning:
            outcome, detail = "missed, and said so", warning
        except WrongAnswerError as error:
            outcome, detail = "wrong", error
        except Exception:
            outcome, detail = "crash", traceback.format_exc(-2)
    return outcome, f"{names}: {detail}\n{setting.dice.labels}, {routes}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int)
    options, outcomes = parser.parse_args(), collections.Counter()
    for seed in range(options.first, options.first + options.count):
        outcome, description = trial(seed)
        outcomes[outcome] += 1
        if outcome in FAULTS:
            print(outcome.upper(), description, flush=True)
    print(*(f"{count:7,} {outcome}" for outcome, count in outcomes.most_common()), sep="\n")
    raise SystemExit(any(outcomes[fault] for fault in FAULTS))


if __name__ == "__main__":
    main()
