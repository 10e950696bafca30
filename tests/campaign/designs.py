"""Seeded designs that make alpha hard to choose, and the exact leave-one-out loss on them."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Design:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    originals: np.ndarray  # for each row, the row that it repeats, or itself
    traits: list[str]


def _features(rng, n, p):
    """X, and what y is made of: X's latent factors, or X itself."""
    kind = rng.choice(["factors", "power law", "relu", "white", "genotypes"], p=[0.3, 0.3, 0.2, 0.1, 0.1])

    def normal(*shape):
        return rng.standard_normal(shape, dtype=np.float32)

    if kind == "factors":
        rank = rng.integers(5, 200)
        factors = normal(n, rank) * np.arange(1, rank + 1, dtype=np.float32) ** -rng.uniform(0, 1)
        return kind, factors @ normal(rank, p) * 10 ** rng.uniform(-1.3, 0) + normal(n, p), factors
    if kind == "power law":
        X = normal(n, p) * np.arange(1, p + 1, dtype=np.float32) ** -rng.uniform(0.2, 0.8)
        return kind, X, X
    if kind == "relu":
        inputs = normal(n, rng.integers(20, 200))
        X = np.maximum(inputs @ normal(inputs.shape[1], p) / inputs.shape[1] ** 0.5 + normal(p) / 2, 0)
        return kind, X, np.tanh(inputs)
    X = normal(n, p) if kind == "white" else rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p)).astype(np.float32)
    return kind, X, X


def make_design(seed, rows=(1000, 1800)):
    rng = np.random.default_rng(seed)
    n, k = int(rng.integers(*rows)), int(rng.choice([1, 1, 1, 3, 10]))
    p = int(n * rng.uniform(1.1, 4))
    kind, X, causes = _features(rng, n, p)
    traits = [str(kind)]

    def has(trait, chance):
        traits.extend([trait] * (found := bool(rng.random() < chance)))
        return found

    signal = causes @ rng.standard_normal((causes.shape[1], k))
    noise = rng.standard_t(3, (n, k)) if has("heavy-tailed noise", 0.15) else rng.standard_normal((n, k))
    y = signal / signal.std(0) + noise * (0 if has("noise-free", 0.15) else 10 ** rng.uniform(-1.3, 0.5))
    spread = X.std()
    if has("mixed units", 0.2):
        count = int(n * rng.uniform(0.005, 0.2))
        X[:, -count:] = spread * 10 ** rng.uniform(1, 3.5) * rng.standard_normal((n, count))
    elif has("uneven units", 0.1):
        X = X * np.exp(rng.uniform(0.3, 1.5) * rng.standard_normal(p))
    if has("nuisance factors", 0.2):
        count = int(n * rng.uniform(0.002, 0.15))
        X = X + spread * 10 ** rng.uniform(-0.5, 2) * rng.standard_normal((n, count)) @ rng.standard_normal((count, p))
    if has("clusters", 0.2):
        count = rng.integers(5, n // 8)
        cluster = rng.zipf(1.5, n) % count if rng.random() < 0.5 else rng.integers(count, size=n)
        X = X + spread * 10 ** rng.uniform(0, 1.5) * rng.standard_normal((count, p))[cluster]
        y = y + rng.choice([0, 1]) * rng.standard_normal((count, k))[cluster]
    if has("heavy-tailed rows", 0.15):
        lengths = np.exp(rng.uniform(0.1, 0.6) * rng.standard_normal((n, 1)))
        X, y = X * lengths, y * lengths ** rng.choice([0, 1])
    originals = np.arange(n)
    if has("duplicates", 0.15):
        count = int(n * 10 ** rng.uniform(-2.5, -0.5))
        sources = rng.integers(count, n, count)
        X[:count] = X[sources] + rng.choice([0, 0.01, 0.3]) * spread * rng.standard_normal((count, p))
        if (X[0] == X[sources[0]]).all() and has("repeated targets", 0.5):
            y[:count], originals[:count] = y[sources], sources
    weights = np.exp(rng.uniform(0.2, 1) * rng.standard_normal(n)) if has("weights", 0.2) else None
    dtype = np.float64 if has("float64", 0.2) else np.float32
    return Design(X.astype(dtype), y, weights, originals, [f"{n} × {p}, k={k}", *traits])


class ExactLoss:
    """Leave-one-out from one float64 eigendecomposition, in the complement of the intercept."""

    def __init__(self, X, y, weights=None):
        self._weights = np.ones(len(X)) if weights is None else np.asarray(weights, dtype=float)
        roots = np.sqrt(self._weights)[:, None]
        X = np.asarray(X, dtype=float)
        A = (X - np.average(X, 0, self._weights)) * roots
        gram, unit = A @ A.T, roots / np.linalg.norm(roots)
        self.mean_square = np.trace(gram) / len(X)
        values, vectors = np.linalg.eigh(gram + 2 * np.trace(gram) * unit * unit.T)
        self._values, self._vectors = values[:-1].clip(0), vectors[:, :-1]
        self._squares = self._vectors**2
        self._rotated = self._vectors.T @ (np.asarray(y, dtype=float).reshape(len(X), -1) * roots)

    def residuals(self, alpha):
        """Weighted by the roots of the weights."""
        filters = 1 / (self._values + alpha)[:, None]
        return self._vectors @ (self._rotated * filters) / (self._squares @ filters)

    def __call__(self, alpha):
        return (self.residuals(alpha) ** 2).sum(0).mean() / self._weights.sum()

    def regret(self, alpha):
        """Against the best on the default grid, extended by four decades below it and two above."""
        return self(alpha) / min(map(self, self.mean_square * np.logspace(-10, 5, 31))) - 1
