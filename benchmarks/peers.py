"""The other solvers, each at its best settings, and the reference that errors are measured against."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.linalg
import torch
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVR

from .measure import Run, measure, timed, worst_error

TARGET_ERROR = 1e-3


def _factorise(X: np.ndarray, alpha: float) -> tuple[np.ndarray, Any]:
    centred = X - X.mean(0)
    gram = centred @ centred.T
    gram[np.diag_indices_from(gram)] += alpha
    return centred, scipy.linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)


def baseline(X: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
    """The fastest exact solve that we know: NumPy's syrk and SciPy's Cholesky."""
    centred, factor = _factorise(X, alpha)
    return (scipy.linalg.cho_solve(factor, y - y.mean(0), check_finite=False).T @ centred).T


def reference(X: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
    """The solution in float64, by SVD for a small X, and otherwise by refining a float32 Cholesky solve."""
    y = y.reshape(len(X), -1) - y.mean(0, dtype=np.float64)
    if min(X.shape) <= 3000:
        centred = X - X.mean(0, dtype=np.float64)
        left, singular, right = np.linalg.svd(centred, full_matrices=False)
        return right.T @ ((singular / (singular**2 + alpha))[:, None] * (left.T @ y))
    factor, dual, residual = _factorise(X, alpha)[1], np.zeros_like(y), y
    for _ in range(20):
        dual += scipy.linalg.cho_solve(factor, residual.astype(X.dtype), check_finite=False)
        residual, parts = y - alpha * dual, []
        for block in np.array_split(X, 1 + X.size // 2**22, 1):
            block = block - block.mean(0, dtype=np.float64)
            parts.append(block.T @ dual)
            residual -= block @ parts[-1]
        if np.linalg.norm(residual) < 1e-7 * np.linalg.norm(y):
            return np.concatenate(parts)
    raise RuntimeError("The reference did not converge: alpha is too small for it.")


def torch_cholesky(X: torch.Tensor, y: torch.Tensor, alpha: float) -> torch.Tensor:
    centred = X - X.mean(0)
    gram = centred @ centred.T
    gram.diagonal().add_(alpha)
    return (torch.cholesky_solve(y - y.mean(0), torch.linalg.cholesky(gram)).T @ centred).T


def scikit_learn(X: Any, y: np.ndarray, alpha: float, solver: str, exact: np.ndarray) -> Run:
    """An iterative solver gets the loosest tolerance that meets the target error. The search is not timed."""

    def run(targets: np.ndarray, tol: float) -> Run:
        return measure(lambda: Ridge(alpha, solver=solver, tol=tol).fit(X, targets).coef_.T)

    if solver == "cholesky":
        return run(y, 1e-4)
    for tol in 3e-3 / 2.0 ** np.arange(16):
        first = run(y[:, 0], tol)  # a cheap first look
        if worst_error(first.result, exact[:, :1]) <= TARGET_ERROR:
            whole = first if y.shape[1] == 1 else run(y, tol)
            if worst_error(whole.result, exact) <= TARGET_ERROR:
                return whole
    return run(y, tol)


def liblinear(X: Any, y: np.ndarray, alpha: float, exact: np.ndarray) -> Run:
    """Its dual coordinate descent, a thread for each target, at the loosest tolerance that meets the target error."""

    def fit(target: np.ndarray, tol: float) -> np.ndarray:
        settings = {"loss": "squared_epsilon_insensitive", "dual": True, "fit_intercept": False, "max_iter": 10_000}
        return LinearSVR(C=0.5 / alpha, epsilon=0, tol=tol, **settings).fit(X, target).coef_

    for tol in 3e-3 / 2.0 ** np.arange(16):
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            run = measure(lambda tol=tol: np.stack(list(pool.map(fit, y.T, [tol] * y.shape[1])), 1))
        if worst_error(run.result, exact) <= TARGET_ERROR:
            break
    return run


def himalaya(X: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
    """Its conjugate gradients on a kernel from NumPy's syrk, which is far faster than its default, an eigh."""
    from himalaya.kernel_ridge import solve_kernel_ridge_conjugate_gradient

    centred = X - X.mean(0)
    dual = solve_kernel_ridge_conjugate_gradient(centred @ centred.T, y - y.mean(0), alpha, max_iter=300, tol=1e-4)
    return (dual.T @ centred).T


def rlaopt(X: torch.Tensor, y: torch.Tensor, alpha: float, exact: np.ndarray) -> Run:
    """Its Nyström PCG at the better of two ranks, stopped by the true error, which is checked off the clock."""
    from linops import LinearOperator
    from rlaopt.linalg import LinSys, NystromConfig
    from rlaopt.solvers import PCG, PCGConfig

    def transposed(vectors: torch.Tensor) -> torch.Tensor:
        return ((vectors - vectors.mean(0)).T @ X).T

    class Gram(LinearOperator):
        supports_operator_matrix = True
        _shape, device = (len(X), len(X)), X.device

        def _matmul_impl(self, vectors: torch.Tensor) -> torch.Tensor:
            product = X @ transposed(vectors.reshape(len(X), -1))
            return (product - product.mean(0)).reshape(vectors.shape)

    # Its block CG breaks on dependent targets, as centred one-hot ones are, so it solves for a basis of them.
    basis, singular, right = torch.linalg.svd(y - y.mean(0), full_matrices=False)
    kept = singular > 1e-4 * singular[0]
    mixing = singular[kept, None] * right[kept]

    @torch.no_grad()
    def iterates(rank: int) -> Iterator[torch.Tensor]:
        warnings.filterwarnings("ignore", "Reached maximum rank")  # the rank is fixed on purpose
        system = LinSys(Gram(), basis[:, kept], float(alpha))
        solver = PCG(system, PCGConfig(preconditioner_config=NystromConfig(rank_init=rank, base_damping=alpha)))
        dual = system.w.detach()
        state = solver.init_state(dual)
        for _ in range(200):
            dual, state = solver.step(dual, state)
            yield dual

    def run(rank: int) -> Run:
        seconds, steps = 0.0, iterates(rank)
        while (step := timed(lambda: next(steps, None))).result is not None:
            seconds += step.seconds
            coef = timed(lambda: transposed(step.result) @ mixing)
            if worst_error(coef.result, exact) <= TARGET_ERROR:
                break
        return Run(coef.result, seconds + coef.seconds)

    return min(map(run, (30, 150)), key=lambda found: found.seconds)


def contenders(
    X: np.ndarray, y: np.ndarray, alpha: float, exact: np.ndarray, device: str
) -> dict[str, Callable[[], Run]]:
    def there(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(device)

    def plain_torch() -> Run:
        tensors = there(X), there(y)
        return measure(lambda: torch_cholesky(*tensors, alpha), 1 if device == "cpu" else 3)

    return {
        "baseline": (lambda: measure(lambda: baseline(X, y, alpha))) if device == "cpu" else plain_torch,
        "sklearn-cholesky": lambda: scikit_learn(X, y, alpha, "cholesky", exact),
        "sklearn-lsqr": lambda: scikit_learn(X, y, alpha, "lsqr", exact),
        "sklearn-sparse_cg": lambda: scikit_learn(X, y, alpha, "sparse_cg", exact),
        "torch-cholesky": plain_torch,
        "himalaya": lambda: measure(lambda: himalaya(X, y, alpha)),
        "rlaopt": lambda: rlaopt(there(X), there(y), alpha, exact),
    }
