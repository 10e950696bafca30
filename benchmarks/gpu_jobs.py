"""The jobs that `benchmarks.gpu` times, each with what a good user of torch would write by hand."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsketchridge import SketchedRidgeHead, ridge, ridge_cv

_LONGEST_SUM = 16_384  # terms in one product, since TF32 loses a digit in a much longer one
_STRIPS = 8  # of the Gram matrix, of which only the part under the diagonal is formed


@dataclass(frozen=True)
class Contest:
    """A `Contest` is one job on its data. `error` judges what either side returns."""

    ours: Callable[[], Tensor]
    rival: Callable[[], Tensor]
    error: Callable[[Tensor], float]


@contextlib.contextmanager
def float32_products(precision: str) -> Iterator[None]:
    """Have CUDA multiply float32 in this precision, which is "ieee" or "tf32"."""
    earlier = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = precision
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = earlier


def generated(rows: int, columns: int, classes: int, device: torch.device) -> tuple[Tensor, Tensor, float]:
    """Return centred random ReLU features, one-hot targets, and m. No second copy of X is ever held."""
    torch.manual_seed(0)
    inputs = torch.randn(rows, 256, device=device) * torch.arange(1, 257, device=device) ** -0.5
    X = (inputs @ torch.randn(256, columns, device=device)).sub_(1).relu_()
    X -= X.mean(0)
    scores = inputs @ torch.randn(256, classes, device=device) + torch.randn(rows, classes, device=device)
    m = float(torch.linalg.vector_norm(X, dim=1).double().square().mean())
    return X, torch.nn.functional.one_hot(scores.argmax(1), classes).float(), m


def lower_gram(lines: Tensor) -> Tensor:
    """Return the lower triangle of `lines @ lines.T`, in little over half the work of all of it."""
    height = max(1024, -(-len(lines) // (128 * _STRIPS)) * 128)
    gram = lines.new_zeros(len(lines), len(lines))
    for start in range(0, len(lines), height):
        stop = start + height
        for part in lines.split(_LONGEST_SUM, 1):
            gram[start:stop, :stop].addmm_(part[start:stop], part[:stop].T)
    return gram


def inverse_of(X: Tensor, alpha: float) -> Callable[[Tensor], Tensor]:
    """Return the function that solves with the smaller Gram matrix plus alpha·I, by its Cholesky factor."""
    gram = lower_gram(X if len(X) <= X.shape[1] else X.T)
    gram.diagonal().add_(alpha)
    lower = torch.linalg.cholesky_ex(gram).L

    def inverse(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, right.float(), upper=False)
        return torch.linalg.solve_triangular(lower.T, half, upper=True)

    return inverse


def by_cholesky(X: Tensor, y: Tensor, alpha: float) -> Tensor:
    """Solve exactly. X comes centred, and the answer is not checked."""
    inverse, centred = inverse_of(X, alpha), y - y.mean(0)
    return X.T @ inverse(centred) if len(X) <= X.shape[1] else inverse(X.T @ centred)


def by_eigh(X: Tensor, y: Tensor, alphas: Tensor) -> Tensor:
    """Choose alpha by leave-one-out from one eigendecomposition, as scikit-learn does, and return the coefficients."""
    is_wide = len(X) <= X.shape[1]
    values, vectors = torch.linalg.eigh(lower_gram(X if is_wide else X.T))
    values = values.clamp_min(0)
    centred = y - y.mean(0)
    if is_wide:
        rotated = vectors.T @ centred
        inverses = 1 / (values[:, None] + alphas)
        diagonals = vectors.square() @ inverses - 1 / (len(X) * alphas)  # the intercept's direction is not penalised
        duals = [vectors @ (inverse[:, None] * rotated) for inverse in inverses.T]
        losses = [(dual / diagonal[:, None]).square().sum() for dual, diagonal in zip(duals, diagonals.T, strict=True)]
        return X.T @ duals[int(torch.stack(losses).argmin())]
    scores = X @ vectors
    rotated = scores.T @ centred
    inverses = 1 / (values[:, None] + alphas)
    remainders = 1 - 1 / len(X) - scores.square() @ inverses
    losses = [
        ((centred - scores @ (inverse[:, None] * rotated)) / remainder[:, None]).square().sum()
        for inverse, remainder in zip(inverses.T, remainders.T, strict=True)
    ]
    return vectors @ (inverses[:, int(torch.stack(losses).argmin()), None] * rotated)


def error_against(exact: Tensor) -> Callable[[Tensor], float]:
    """Return the function that gives the relative error of the worst column."""
    return lambda found: float(((found - exact).norm(dim=-2) / exact.norm(dim=-2)).max())


def reference(X: Tensor, y: Tensor, alpha: float) -> Tensor:
    """Return the solution to 1e-7, by refining the rival's in float64. It shares nothing with the package."""
    is_wide = len(X) <= X.shape[1]
    with float32_products("tf32"):
        inverse = inverse_of(X.float(), alpha)
    blocks = (X.T if is_wide else X).split(max(1, (1 << 28) // min(X.shape)))
    centred = (y - y.mean(0)).double()
    if not is_wide:
        parts = centred.split(len(blocks[0]))
        centred = sum(block.double().T @ part for block, part in zip(blocks, parts, strict=True))
    solved, residual = torch.zeros_like(centred), centred
    for _ in range(20):
        change = inverse(residual)
        solved += change
        if (change.norm(dim=0) <= 1e-7 * solved.norm(dim=0)).all():
            return torch.cat([block.double() @ solved for block in blocks]) if is_wide else solved
        residual = centred - alpha * solved - sum(own.T @ (own @ solved) for own in map(Tensor.double, blocks))
    raise RuntimeError("The reference did not converge.")


def solve(rows: int, columns: int, classes: int, device: torch.device, dtype: torch.dtype = torch.float32) -> Contest:
    """Solve at alpha = m."""
    X, y, m = generated(rows, columns, classes, device)
    X = X.to(dtype)
    ours = partial(ridge, X, y, m, progress=False)
    return Contest(lambda: ours().coef, lambda: by_cholesky(X.float(), y, m), error_against(reference(X, y, m)))


def choice(rows: int, columns: int, classes: int, device: torch.device) -> Contest:
    """Choose among ten alphas around m, and fit. The error is against the exact fit at our choice."""
    X, y, m = generated(rows, columns, classes, device)
    alphas = m * torch.logspace(-2, 2.5, 10, device=device)
    ours = partial(ridge_cv, X, y, alphas.tolist(), progress=False)
    exact = reference(X, y, float(ours().alpha))
    return Contest(lambda: ours().solution.coef, lambda: by_eigh(X, y, alphas), error_against(exact))


def head(rows: int, columns: int, classes: int, device: torch.device) -> Contest:
    """Fit a head at its defaults, so with calibration. The error is the share of new rows that are misclassified."""
    X, y, m = generated(rows + rows // 8, columns, classes, device)
    X, new_rows, y, new_labels = X[:rows], X[rows:], y[:rows], y[rows:].argmax(1)
    labels = y.argmax(1)
    alphas = m * torch.logspace(-2, 2.5, 10, device=device)
    return Contest(
        lambda: SketchedRidgeHead(columns, classes, device=device).fit(X, labels)(new_rows),
        lambda: new_rows @ by_eigh(X, y, alphas) + y.mean(0),
        lambda scores: float((scores.argmax(1) != new_labels).float().mean()),
    )


def tasks(count: int, rows: int, columns: int, device: torch.device) -> Contest:
    """Differentiate a loss on query rows through a batch of five-way tasks. The error is the gradient's."""
    torch.manual_seed(0)
    X, queries = torch.randn(2, count, rows, columns, device=device).relu_()
    y = torch.eye(5, device=device)[torch.arange(rows) % 5].expand(count, -1, -1)

    def by_hand(X: Tensor) -> Tensor:
        shifted = X @ X.mT + columns * torch.eye(rows, device=device)
        return X.mT @ torch.linalg.solve(shifted, y.to(X.dtype))

    def gradient(fit: Callable[[Tensor], Tensor], dtype: torch.dtype = torch.float32) -> Tensor:
        leaf = X.to(dtype).detach().requires_grad_()
        return torch.autograd.grad((queries.to(dtype) @ fit(leaf) - y).square().sum(), leaf)[0].flatten(1).T

    return Contest(
        lambda: gradient(lambda X: ridge(X, y, float(columns), fit_intercept=False).coef),
        lambda: gradient(by_hand),
        error_against(gradient(by_hand, torch.float64)),
    )


Job = Callable[[torch.device], Contest]

# The most telling come first, in case time runs out.
JOBS: dict[str, Job] = {
    "solve, 8,000 × 57,344": partial(solve, 8000, 57_344, 10),
    "solve, 50,000 × 200,000": partial(solve, 50_000, 200_000, 10),
    "solve, 20,000 × 100,000": partial(solve, 20_000, 100_000, 10),
    "solve, 4,000 × 32,768": partial(solve, 4000, 32_768, 10),
    "solve, 2,000 × 20,000": partial(solve, 2000, 20_000, 10),
    "100 targets, 8,000 × 57,344": partial(solve, 8000, 57_344, 100),
    "100 targets, 20,000 × 100,000": partial(solve, 20_000, 100_000, 100),
    "choosing alpha, 8,000 × 57,344": partial(choice, 8000, 57_344, 10),
    "choosing alpha, 2,000 × 20,000": partial(choice, 2000, 20_000, 10),
    "the head, 8,000 × 57,344, 10 classes": partial(head, 8000, 57_344, 10),
    "the head, 50,000 × 2,048, 100 classes": partial(head, 50_000, 2048, 100),
    "256 tasks of 25 × 1,600, with gradients": partial(tasks, 256, 25, 1600),
    "solve in bfloat16, 20,000 × 100,000": partial(solve, 20_000, 100_000, 10, dtype=torch.bfloat16),
    "solve, 200,000 × 8,192": partial(solve, 200_000, 8192, 10),
    "solve, 1,000,000 × 1,024": partial(solve, 1_000_000, 1024, 10),
}
QUICK_JOBS: dict[str, Job] = {
    "solve, 300 × 2,000": partial(solve, 300, 2000, 10),
    "choosing alpha, 300 × 2,000": partial(choice, 300, 2000, 10),
    "the head, 2,000 × 100": partial(head, 2000, 100, 10),
    "8 tasks of 25 × 100": partial(tasks, 8, 25, 100),
}
