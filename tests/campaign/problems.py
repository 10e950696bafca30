"""A seed makes one problem: its values, how they are stored, and the options of the call."""

import warnings
from dataclasses import dataclass
from typing import get_args

import numpy as np
import scipy.sparse as sp
import torch

from torchsketchridge import PCG, ColumnBlocks, CoordinateDescent, Exact, LazyColumns, Sketch
from torchsketchridge._solvers.sketch.schemes import SchemeName

from . import exact


@dataclass
class Problem:
    X: np.ndarray  # the stored values exactly, in float64
    y: np.ndarray
    alpha: np.ndarray
    weights: np.ndarray
    arguments: dict  # of the call
    labels: dict  # what was drawn, for a report
    factors: np.ndarray  # of each column's penalty


class Dice:
    def __init__(self, seed):
        self.rng, self.labels = np.random.default_rng(seed), {"seed": seed}

    def pick(self, label, *options):
        """An option that is repeated is that much more likely."""
        self.labels[label] = chosen = options[self.rng.integers(len(options))]
        return chosen

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def decades(self, low, high, size=None):
        return 10 ** self.rng.uniform(low, high, size)

    def normal(self, *shape):
        return self.rng.standard_normal(shape)


def structured(dice, n, p):
    rng, noise, rank = dice.rng, dice.normal(n, p), dice.between(1, min(n, p))
    left, right = (np.linalg.qr(dice.normal(size, min(n, p)))[0] for size in (n, p))
    kinds = {
        "plain": lambda: noise,
        "rectified": lambda: noise.clip(0),
        "falling": lambda: left * np.geomspace(1, dice.decades(-15, -1), min(n, p)) @ right.T,
        "low rank": lambda: dice.normal(n, rank) @ dice.normal(rank, p) + noise * dice.decades(-17, 0),
        "exactly low rank": lambda: 1.0 * rng.integers(-2, 3, (n, rank)) @ rng.integers(-2, 3, (rank, p)),
        "repeated rows": lambda: noise[rng.integers(n // 2 + 1, size=n)],
        "close rows": lambda: noise[rng.integers(n // 2 + 1, size=n)] + dice.normal(n, p) * dice.decades(-14, -2),
        "repeated columns": lambda: noise[:, rng.integers(rank, size=p)],
        "constant columns": lambda: np.where(rng.random(p) < 0.4, rng.choice([0, 0.1, 977.3], p), noise),
        "column scales": lambda: noise * dice.decades(-1, 1, p) ** dice.between(1, 9),
        "row scales": lambda: noise * dice.decades(-1, 1, (n, 1)) ** dice.between(1, 7),
        "heavy tails": lambda: rng.standard_t(1, (n, p)),
        "counts": lambda: 1.0 * rng.poisson(dice.decades(-2, 1, p), (n, p)),
        "categories": lambda: np.eye(p)[rng.integers(p, size=n)],
        "smooth": lambda: np.cos(np.linspace(0, 2, n)[:, None] * dice.normal(p) + dice.normal(p)),
    }
    return kinds[dice.pick("structure", *kinds)]()


def features(dice, n, p):
    X = structured(dice, n, p)
    floats = [torch.float32] * 5 + [torch.float64] * 5 + [torch.float16, torch.bfloat16]
    dtype = dice.pick("dtype", *floats, torch.int8, torch.uint8, torch.int64, torch.bool)
    is_double = dtype.itemsize == 8
    if share := dice.pick("share with large means", 0, 0, 0.1, 1):
        X = X + np.abs(X).mean() * dice.decades(0, 13 if is_double else 6) * (dice.rng.random(p) <= share)
    X = X / (np.abs(X).max() or 1)
    if dtype == torch.bool:
        return torch.tensor(np.median(X) < X)
    if not dtype.is_floating_point:
        return torch.tensor(np.rint(X * (dice.decades(1, 15) if is_double else 127))).abs().to(dtype)
    reach = {torch.float16: 4, torch.float64: 140}.get(dtype, 30)
    return torch.tensor(X * dice.decades(-1, 1) ** dice.pick("decades of scale", 0, 0, 1, 4, reach)).to(dtype)


def row_weights(dice, n):
    kinds = {
        "none": lambda: np.ones(n),
        "mild": lambda: dice.rng.uniform(0.1, 2, n),
        "zeros": lambda: dice.rng.uniform(0.1, 2, n) * ((dice.rng.random(n) < 0.7) | (np.arange(n) == n // 2)),
        "wild": lambda: dice.decades(-1, 1, n) ** dice.between(2, 9),
        "one heavy": lambda: 1 + dice.decades(2, 15) * (np.arange(n) == dice.rng.integers(n)),
    }
    return kinds[dice.pick("weights", "none", "none", "zeros", *kinds)]() * dice.pick("unit", 1, 1, 1, 1e-8, 1e7)


def targets(dice, centred, k):
    n, p = centred.shape
    noise, signal = dice.normal(n, k), centred @ dice.normal(p, k)
    span = np.linalg.svd(centred, full_matrices=False)[0][:, : dice.between(1, n)]
    kinds = {
        "noise": lambda: noise,
        "linear": lambda: signal,
        "noisy": lambda: signal + noise * dice.decades(-6, 0),
        "classes": lambda: np.eye(k + 1)[dice.rng.integers(k + 1, size=n), :k],
        "one constant": lambda: np.where(np.arange(k) == 0, 0.3, noise),
        "nearly orthogonal": lambda: noise - span @ (span.T @ noise) * (1 - dice.decades(-12, -1)),
    }
    y = kinds[dice.pick("y", "noise", "noisy", *kinds)]() + dice.pick("mean of y", 0, 0, 0, 10, 1e7)
    y = y * dice.decades(-1, 1, k) ** dice.pick("decades of y", 0, 0, 9)
    return y.astype(dice.pick("dtype of y", "f4", "f8"))


def solver(dice, n):
    scheme = str(dice.rng.choice(get_args(SchemeName)))
    options = {"safeguard": dice.rng.random() < 0.5, "debias": dice.rng.random() < 0.5}
    sketch = Sketch(dice.between(10, 2000), scheme=scheme, steps=dice.between(1, 6), **options)
    if dice.labels["storage"] not in ("lazy", "blocks") and dice.rng.random() < 0.3:
        return dice.pick("solver", CoordinateDescent(), CoordinateDescent(), CoordinateDescent(max_steps=3))
    sized, hurried = PCG(dice.between(0, 2 * n), scheme=scheme), PCG(max_steps=dice.between(1, 6))
    return dice.pick("solver", None, None, None, None, Exact(), Exact(), PCG(), sized, hurried, sketch)


def stored(dice, X, folder):
    def array():
        return (X.float() if X.dtype == torch.bfloat16 else X).numpy()

    def mapped():
        np.save(folder / "X.npy", np.asarray(array(), order=dice.pick("order", "C", "F")))
        return np.load(folder / "X.npy", mmap_mode="r")

    def scipy_sparse():
        values = array().astype("f4") if X.dtype == torch.float16 else array()
        return sp.coo_array(values).asformat(dice.pick("format", "csr", "csc", "coo"))

    def torch_sparse():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return X.to_sparse(layout=dice.pick("format", torch.sparse_coo, torch.sparse_csr, torch.sparse_csc))

    kinds = {
        "tensor": X.clone,
        "by columns": lambda: X.T.clone(memory_format=torch.contiguous_format).T,
        "strided": lambda: X.repeat_interleave(2, 1)[:, ::2],
        "reversed": lambda: array()[::-1].copy()[::-1],
        "mapped": mapped,
        "scipy": scipy_sparse,
        "torch sparse": torch_sparse,
        "lazy": lambda: LazyColumns(lambda index: X[:, index], tuple(X.shape), dtype=X.dtype),
        "batch": lambda: X.expand(2, *X.shape),
    }
    return kinds[dice.pick("storage", "tensor", "tensor", *kinds)]()


def penalty_factors(dice, X, weights, fit_intercept):
    """Covariates are kept only if they are clearly independent, since their numerical rank is a matter of taste."""
    p, active = X.shape[1], weights > 0
    factors = dice.decades(-1, 1, p) ** dice.pick("decades of factors", 0, 1, 1, 6, 20)
    factors[dice.rng.random(p) < dice.pick("share left out", 0, 0, 0.3)] = np.inf
    count = dice.pick("covariates", 0, 1, 3)
    index = dice.rng.permutation(p)[:count]
    columns = np.column_stack([X[active][:, index], np.ones((active.sum(), int(fit_intercept)))])
    columns = columns / np.abs(columns).max(0).clip(1e-300) * np.sqrt(weights[active] / weights.max())[:, None]
    if 0 < count < min(p, active.sum() - 1) and np.linalg.svd(columns, compute_uv=False)[-1] > 1e-2:
        factors[index] = 0
    return factors


def in_blocks(dice, X, folder):
    parts = []
    for number, part in enumerate(X.tensor_split(sorted(dice.rng.integers(1, X.shape[1], 2).tolist()), 1)):
        (folder / str(number)).mkdir(exist_ok=True)
        block = stored(dice, part, folder / str(number)) if part.shape[1] else part
        parts.append(block[0] if len(block.shape) == 3 else block)
    dice.labels["storage"] = "blocks"
    return ColumnBlocks(*parts)


def is_nearly_constant(X):
    """Whether a column varies only in its last digits. Standardising takes it for a constant; the judge would not."""
    epsilons = np.where((X.astype("f4") == X).all(0), 2.0**-23, 2.0**-46)
    return ((np.ptp(X, 0) > 0) & (np.ptp(X, 0) <= 33 * epsilons * np.abs(X).max(0))).any()


def with_penalties(problem, dice, X, folder):
    """Alpha keeps its place beside the scale of the columns that are penalised."""
    arguments, weights = problem.arguments, problem.weights
    arguments["standardize"] = dice.pick("standardize", False, True) and not is_nearly_constant(problem.X[weights > 0])
    arguments["dtype"] = dice.pick("work", None, None, torch.float32, torch.float64)
    if dice.pick("factors", False, True, True):
        arguments["penalty_factor"] = problem.factors = penalty_factors(
            dice, problem.X, weights, arguments["fit_intercept"]
        )
    if dice.pick("blocks", False, True) and X.shape[1] != 3:
        if problem.labels["storage"] == "batch":
            arguments["y"] = arguments["y"][0]
        arguments["X"] = in_blocks(dice, X, folder)
    before, after = (
        exact.norms(exact.norms(part))
        for part in (exact.centred(problem, exact.long_doubles)[0], exact.reduced(problem, exact.long_doubles)[0])
    )
    if before > 0 and after > 0:
        problem.alpha = np.minimum(problem.alpha * (after / before) ** 2, 1e300).astype(float)
        arguments["alpha"] = problem.alpha.copy()
    return problem


def make_problem(seed, folder, is_penalised=False):
    dice = Dice(seed)
    side, length = dice.between(2, 24), dice.between(32, 90)
    shapes = (side, length), (side, length), (length, side), (side, side + 1), (length + 9, 33), (side % 3 + 1, 2)
    n, p = dice.pick("shape", *shapes)
    k = dice.pick("targets", 1, 1, 1, 2, 3, 5, 11)
    X, weights = features(dice, n, p), row_weights(dice, n)
    fit_intercept = dice.pick("intercept", True, True, False)

    values = X.double().numpy().copy()
    centred = values - fit_intercept * values[weights.argmax()]
    largest = np.abs(centred).max() or 1.0
    y = targets(dice, centred / largest, k)
    mean_square = ((weights @ (centred / largest) ** 2).sum() / n or 1.0) * largest**2
    low, high = dice.pick("log alpha", (-3, 2), (-3, 2), (-3, 2), (-9, -3), (-9, -3), (-24, -9), (2, 35), (-999, -999))
    alpha = np.minimum(mean_square * dice.decades(low, high, dice.pick("alphas", 1, 1, 1, k)), 1e300) * np.ones(k)

    given_y = y.copy()
    garbage = dice.pick("in dead rows", np.nan, np.inf, 3e38)
    given_y[weights == 0] = garbage
    if X.is_floating_point():
        X[torch.tensor(weights == 0)] = garbage if X.dtype != torch.float16 else np.nan
    arguments = {"X": stored(dice, X, folder), "y": given_y, "alpha": alpha.copy(), "fit_intercept": fit_intercept}
    if dice.labels["storage"] == "batch":
        arguments["y"] = np.stack([given_y] * 2)
    tol = dice.pick("tol", None, None, dice.decades(-13 if X.itemsize == 8 else -7.5, -0.5))
    arguments |= {"sample_weight": None if (weights == 1).all() else weights.copy(), "tol": tol}
    arguments |= {"solver": solver(dice, n), "generator": torch.Generator().manual_seed(seed)}
    problem = Problem(values, y.astype(float), alpha, weights, arguments, dice.labels, np.ones(p))
    return with_penalties(problem, dice, X, folder) if is_penalised else problem
