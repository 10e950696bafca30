"""Everyday jobs, each beside what a good user would otherwise run: a peer, or a few lines by hand.

A job returns our call and its rival, which give the same array. Those that want public data generate a stand-in of the
same shape unless `--data` names a folder that has it.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.optimize import minimize_scalar
from sklearn import linear_model
from sklearn.feature_extraction.text import TfidfTransformer
from torch import Tensor

from torchsketchridge import Accumulator, ColumnBlocks, RidgeProblem, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge.sklearn import RidgeClassifierCV

from .measure import header, row, timed, to_numpy

Pair = tuple[Callable[[], Any], Callable[[], Any]]
_VOLUMES = 121  # in each run of the Haxby scans


def features(n: int, p: int, seed: int = 0) -> Tensor:
    """Return rectified mixtures of 200 factors of falling strength, as a network's features roughly are."""
    generator = torch.Generator().manual_seed(seed)
    factors, mixing, noise = (torch.randn(shape, generator=generator) for shape in ((n, 200), (200, p), (n, p)))
    return torch.addmm(noise, factors * torch.arange(1, 201).rsqrt(), mixing).relu_()


def scans(data: Path | None, n_runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return eight categories at eight delays, the standardised voxels, and each volume's run."""
    n = n_runs * _VOLUMES
    rng = np.random.default_rng(0)
    shown, voxels = rng.integers(0, 9, n // 11).repeat(11), rng.standard_normal((n, 530))
    if data is not None:
        stored = np.load(data / "haxby_slice.npz")
        shown, voxels = stored["labels"][:n], stored["bold"][:n].astype(float)
        voxels = voxels[:, voxels.std(0) > 0]
    indicators = shown[:, None] == np.arange(1, 9)
    X = np.concatenate([np.roll(indicators, delay, 0) for delay in range(8)], 1)
    Y = (voxels - voxels.mean(0)) / voxels.std(0)
    return X.astype(np.float32), Y.astype(np.float32), np.arange(n) // _VOLUMES


def leave_one_out_by_hand(X: Tensor, Y: Tensor, alphas: np.ndarray, per_target: bool) -> Tensor:
    """Return the coefficients at the best alpha, from the eigenvectors of the smaller Gram matrix."""
    X, Y = X - X.mean(0), Y - Y.mean(0)
    is_wide = len(X) <= X.shape[1]
    squares, basis = (part.float() for part in torch.linalg.eigh((X @ X.T if is_wide else X.T @ X).double()))
    squares, basis = (squares[1:], basis[:, 1:]) if is_wide else (squares, basis)
    left = basis if is_wide else X @ (basis * squares.rsqrt())
    along = left.T @ Y
    grid = torch.tensor(alphas, dtype=torch.float32)
    shares = squares / (squares + grid[:, None])
    complements = 1 - 1 / len(X) - shares @ left.square().T
    errors = (
        torch.addmm(Y, left * share, along, alpha=-1) / own[:, None]
        for share, own in zip(shares, complements, strict=True)
    )
    losses = torch.stack([error.square_().sum(0) for error in errors])
    dual = along / (squares[:, None] + grid[(losses if per_target else losses.sum(1)).argmin(0)])
    return X.T @ (left @ dual) if is_wide else (basis * squares.sqrt()) @ dual


def stitching(data: Path | None) -> Pair:
    """Predict 1,024 features of one layer from 512 of another, on the default grid."""
    X, Y = (part.contiguous() for part in features(4000, 1536).split([512, 1024], 1))
    alphas = np.logspace(-6, 3, 19) * float(X.var(0, correction=0).sum())
    return lambda: ridge_cv(X, Y).solution.coef, lambda: leave_one_out_by_hand(X, Y, alphas, False)


def voxels(data: Path | None) -> Pair:
    """Choose an alpha for each of 4,000 targets on 1,500 × 8,000."""
    X = features(1500, 8000)
    Y = torch.normal(X[:, :4000], 3)
    alphas = np.logspace(-2, 2.5, 10) * float(X.var(0).sum())
    return lambda: ridge_cv(X, Y, alphas, alpha_per_target=True).solution.coef, lambda: leave_one_out_by_hand(
        X, Y, alphas, True
    )


def reservoir(data: Path | None) -> Pair:
    """Fit smooth features of four inputs with next to no noise, on a grid down to 1e-10, beside `RidgeCV`."""
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((1200, 4))
    X = np.tanh(inputs @ rng.normal(0, 0.25, (4, 1500)) + rng.uniform(-1, 1, 1500))
    y = rng.normal(np.sin(inputs[:, :2].prod(1)), 1e-3)
    alphas = np.logspace(-10, 2, 25)
    return lambda: ridge_cv(X, y, alphas).solution.predict(X), lambda: linear_model.RidgeCV(alphas).fit(X, y).predict(X)


def text(data: Path | None) -> Pair:
    """Classify a fifth of the 20 Newsgroups from TF-IDF, beside `RidgeClassifierCV`."""
    if data is None:
        words = np.random.default_rng(0).zipf(1.3, (2263, 200)) % 100_000
        counts = scipy.sparse.csr_matrix((np.ones(words.size), (np.arange(2263).repeat(200), words.ravel())))
        labels = words.sum(1) % 20
    else:
        path = data / "newsgroups_train.npz"
        counts, labels = scipy.sparse.load_npz(path)[::5], np.load(path)["y"][::5]
    X, alphas = TfidfTransformer().fit_transform(counts), np.logspace(-3, 2, 11)
    return (
        lambda: RidgeClassifierCV(alphas).fit(X, labels).coef_,
        lambda: linear_model.RidgeClassifierCV(alphas).fit(X, labels).coef_,
    )


def small_sets(data: Path | None) -> Pair:
    """Choose alpha on three sets of 60 to 280 rows, beside `RidgeCV`."""
    if data is None:
        generated = (features(n, p).double().numpy() for n, p in ((60, 401), (71, 4088), (280, 1050)))
        sets = [(X[:, 1:], X[:, 0]) for X in generated]
    else:
        stored = (np.load(data / f"{name}.npz") for name in ("gasoline", "riboflavin", "cassava"))
        sets = [(each["X"].astype(float), each["y"].astype(float)) for each in stored]
    alphas = np.logspace(-3, 3, 10)
    return (
        lambda: np.concatenate([ridge_cv(*each, alphas).solution.coef for each in sets]),
        lambda: np.concatenate([linear_model.RidgeCV(alphas).fit(*each).coef_ for each in sets]),
    )


def permutations(data: Path | None) -> Pair:
    """Predict 20 shuffles of the voxels with each run left out, beside an SVD of each fold that is kept."""
    X, Y, runs = scans(data, 12)
    rng = np.random.default_rng(0)
    alphas = np.float32(10) ** rng.integers(0, 5, Y.shape[1]).astype(np.float32)
    shuffles = [rng.permutation(Y) for _ in range(20)]

    def ours() -> Tensor:
        problem = RidgeProblem(X)
        return [problem.held_out(shuffled, alphas, groups=runs) for shuffled in shuffles][-1]

    def by_hand() -> np.ndarray:
        predictions = np.empty((len(shuffles), *Y.shape), dtype=np.float32)
        for run in range(12):
            train, test = runs != run, runs == run
            centred = X - X[train].mean(0)
            left, singular, right = np.linalg.svd(centred[train], full_matrices=False)
            gains, tested = singular[:, None] / (singular[:, None] ** 2 + alphas), centred[test] @ right.T
            for out, shuffled in zip(predictions, shuffles, strict=True):
                seen = shuffled[train]
                out[test] = seen.mean(0) + tested @ (gains * (left.T @ seen))
        return predictions[-1]

    return ours, by_hand


def runs(data: Path | None) -> Pair:
    """Leave one run out with an alpha for each voxel, beside himalaya on torch."""
    from himalaya.backend import set_backend
    from himalaya.ridge import RidgeCV

    set_backend("torch")
    X, Y, labels = scans(data, 12)
    alphas = np.logspace(0, 5, 8)
    folds = [(np.flatnonzero(labels != run), np.flatnonzero(labels == run)) for run in range(12)]
    return (
        lambda: ridge_cv(X, Y, alphas, groups=labels, alpha_per_target=True).solution.coef,
        lambda: RidgeCV(alphas, fit_intercept=True, cv=folds).fit(X, Y).coef_,
    )


def drifts(data: Path | None) -> Pair:
    """Give each of six runs a quadratic drift as covariates, beside our own call on detrended data."""
    X, Y, labels = scans(data, 6)
    trends = np.kron(np.eye(6), np.vander(np.linspace(-1, 1, _VOLUMES), 3))
    options: dict[str, Any] = {"alphas": np.logspace(0, 5, 8), "groups": labels}

    def detrended() -> Tensor:
        inverse = np.linalg.pinv(trends)
        return ridge_cv(
            *((part - trends @ (inverse @ part)).astype(np.float32) for part in (X, Y)), **options
        ).solution.coef

    both = ColumnBlocks(trends.astype(np.float32), X)
    return lambda: ridge_cv(both, Y, penalty_factor=[0, 1], **options).solution.coef[18:], detrended


def cages(data: Path | None) -> Pair:
    """Find REML's alpha for 500 mice with cage as a fixed effect, beside a bounded search that finds only that."""
    rng = np.random.default_rng(0)
    markers, cage = rng.integers(0, 3, (500, 10_000), dtype=np.int8), rng.integers(0, 170, 500)
    y = rng.normal(markers[:, :2000].sum(1), 20)
    if data is not None:
        stored = np.load(data / "mice.npz")
        seen = np.flatnonzero(np.isfinite(stored["y"][:, 2]))[:500]
        markers, cage, y = stored["X"][seen], stored["cage"][seen], stored["y"][seen, 2].astype(float)
    indicators = (cage[:, None] == np.unique(cage)).astype(float)

    def by_hand() -> float:
        contrasts = scipy.linalg.qr(indicators)[0][:, indicators.shape[1] :]
        values = markers.astype(np.float32)
        spectrum, basis = np.linalg.eigh(contrasts.T @ (values @ values.T) @ contrasts)
        squares = (y @ contrasts @ basis) ** 2

        def deviance(log_alpha: float) -> float:
            variances = spectrum + np.exp(log_alpha)
            return np.log(variances).sum() + len(squares) * np.log(squares @ (1 / variances))

        return np.exp(minimize_scalar(deviance, bounds=(0, 22), method="bounded").x)

    return lambda: ridge_cv(ColumnBlocks(indicators, markers), y, cv="reml", penalty_factor=[0, 1]).alpha, by_hand


def stray_group(data: Path | None) -> Pair:
    """Put one row in a group of its own beside four large ones, against our own call without that group."""
    y, X = features(4000, 51).split([1, 50], 1)
    groups = torch.arange(4000) % 4
    with_stray = groups.index_fill(0, torch.tensor(0), 4)
    return (
        lambda: ridge_cv(X, y, [1.0, 10.0], groups=with_stray).losses,
        lambda: ridge_cv(X, y, [1.0, 10.0], groups=groups).losses,
    )


def _through_the_solve(batch: tuple[int, ...], n: int, p: int, k: int, steps: int) -> Pair:
    """Differentiate the predictions at 15 more rows, beside a float32 `torch.linalg.solve` with no check."""
    X = features(int(np.prod(batch)) * (n + 15), p).view(*batch, -1, p).requires_grad_()
    Y = torch.randn(*batch, n, k)

    def by_hand(support: Tensor, queries: Tensor) -> Tensor:
        x_mean, y_mean = support.mean(-2, keepdim=True), Y.mean(-2, keepdim=True)
        A, penalty = support - x_mean, 50 * torch.eye(min(n, p))
        if n <= p:
            return y_mean + (queries - x_mean) @ (A.mT @ torch.linalg.solve(A @ A.mT + penalty, Y - y_mean))
        return y_mean + (queries - x_mean) @ torch.linalg.solve(A.mT @ A + penalty, A.mT @ (Y - y_mean))

    def gradient(predict: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        for _ in range(steps):
            (found,) = torch.autograd.grad(predict(*X.split([n, 15], -2)).square().mean(), X)
        return found

    return lambda: gradient(lambda support, queries: ridge(support, Y, 50.0).predict(queries)), lambda: gradient(
        by_hand
    )


def episode(data: Path | None) -> Pair:
    """Take 50 steps through one few-shot task of 25 × 1,600."""
    return _through_the_solve((), 25, 1600, 5, 50)


def tall_tasks(data: Path | None) -> Pair:
    """Take 20 steps through a batch of eight tasks of 200 × 64."""
    return _through_the_solve((8,), 200, 64, 5, 20)


def distillation(data: Path | None) -> Pair:
    """Take 3 steps through a learned training set of 500 × 4,096."""
    return _through_the_solve((), 500, 4096, 10, 3)


def stream(data: Path | None) -> Pair:
    """Fit a probe at a fixed alpha to 100,000 rows that come in batches, beside plain float32 sums."""
    X = features(100_000, 1024)
    labels = X[:, -100:].argmax(1)
    batches = list(zip(X.split(256), labels.split(256), strict=True))

    def by_hand() -> Tensor:
        scatter, sums = torch.zeros(1024, 1024), torch.zeros(100, 1024)
        for rows, own in batches:
            scatter.addmm_(rows.T, rows)
            sums.index_add_(0, own, rows)
        mean = sums.sum(0) / len(X)
        scatter.addr_(mean, mean, alpha=-len(X)).diagonal().add_(1000)
        return torch.linalg.solve(scatter, (sums - labels.bincount(minlength=100)[:, None] * mean).T).T

    return lambda: SketchedRidgeHead(1024, 100, 1000.0).fit_loader(batches).weight, by_hand


def online(data: Path | None) -> Pair:
    """Fit to 3,000 rows, and again after each of 40 batches of 16, beside recursive least squares in float64."""
    X = features(3640, 2000)
    labels = X[:, -50:].argmax(1)
    first, *later = torch.arange(len(X)).split([3000] + [16] * 40)

    def ours() -> Tensor:
        seen, head = Accumulator(2000, keep_rows=False), SketchedRidgeHead(2000, 50, 100.0, bias=False)
        for rows in (first, *later):
            seen.update(X[rows], labels[rows])
            head.fit(seen)
        return head.weight.T

    def by_hand() -> Tensor:
        A, Y = X.double(), torch.eye(50).double()[labels]
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(A[first].T @ A[first] + 100 * torch.eye(2000)))
        coef = covariance @ (A[first].T @ Y[first])
        for rows in later:
            images = covariance @ A[rows].T
            gains = torch.linalg.solve(A[rows] @ images + torch.eye(len(rows)), images.T)
            coef += gains.T @ (Y[rows] - A[rows] @ coef)
            covariance.addmm_(images, gains, alpha=-1)
        return coef

    return ours, by_hand


JOBS = {
    job.__name__: job
    for job in (
        stitching,
        voxels,
        reservoir,
        text,
        small_sets,
        permutations,
        runs,
        drifts,
        cages,
        stray_group,
        episode,
        tall_tasks,
        distillation,
        stream,
        online,
    )
}


def best_of(call: Callable[[], Any], seconds: float) -> tuple[np.ndarray, float]:
    """Return a call's answer and its best time, in as many runs as these seconds allow."""
    time.sleep(0.15)  # lets the last contender's idle threads stop spinning
    done = [timed(call)]
    while sum(run.seconds for run in done) < seconds:
        done[-1].result = None
        done.append(timed(call))
    return to_numpy(done[-1].result), min(run.seconds for run in done)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--seconds", type=float, default=2.0, help="for which each call is repeated")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # about the edge of a grid, and the rivals' conditioning
    header("job", "ours, s", "rival, s", "ratio", "difference")
    for name in options.jobs:
        torch.manual_seed(0)
        (ours, our_time), (theirs, their_time) = (best_of(call, options.seconds) for call in JOBS[name](options.data))
        row(
            name,
            our_time,
            their_time,
            our_time / their_time,
            f"{np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.0e}",
        )


if __name__ == "__main__":
    main()
