"""A batch of dense problems. Small ones are solved together; any that fails its check is then solved alone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._features import as_features
from ._features.base import compute_dtype
from ._features.blocks import Scratch, slices
from ._linalg.precision import product_rounding
from ._linalg.speeds import speeds
from ._problem import Answer, Problem
from ._progress import track
from ._sampling import draw_device
from ._solvers import Exact, Solver
from ._solvers.base import Check

_MOST_ROWS_TOGETHER = 512
_MAX_MEAN_ENERGY = 16  # over that of the centred rows, up to which rows are multiplied as they are


class Batch:
    """Has `Problem`'s interface, with one leading dimension on every tensor."""

    def __init__(
        self,
        X: Tensor,
        weights: Tensor | None,
        fit_intercept: bool,
        solver: Solver | None,
        generator: torch.Generator | None,
        device: torch.device,
    ) -> None:
        self._X, self._is_weighted, self._generator = X.detach(), weights is not None, generator
        self.settings, self.fit_intercept = solver, bool(fit_intercept)
        self.dtype, self.device = compute_dtype(X.dtype), device
        ones = torch.ones(X.shape[:2], dtype=torch.float64, device=device)
        self.weights = ones if weights is None else weights.detach()
        self._shares = (self.weights / self.weights.sum(1, keepdim=True))[:, None, :]
        self.mean = torch.zeros(len(X), X.shape[2], dtype=self.dtype, device=device)
        self.mean_square = 0.0  # the largest among the problems, once they have been fitted
        self._grams: dict[tuple[int, int, torch.dtype], Tensor] = {}  # kept for the backward pass
        self._seeds: dict[int, int] = {}
        self._shifts_rows = False
        if self.fit_intercept:
            for chunk in self._chunks():
                self.mean[chunk] = (self._shares[chunk].to(self.dtype) @ self._X[chunk].to(device, self.dtype))[:, 0]
            self._shifts_rows = self._has_large_means()

    def _has_large_means(self) -> bool:
        """Judged on some of the columns. A wrong guess fails the check, and so costs only time."""
        columns = slice(min(256, -(-self._X.shape[2] // 8)))
        mean = self.mean[:, None, columns].double()
        spread = self._shares @ (self._X[:, :, columns].to(self.device) - mean).square_()
        return not (mean.square().sum(2) <= _MAX_MEAN_ENERGY * spread.sum(2)).all()

    def _chunks(self, factors: int = 1) -> list[slice]:
        _, n, p = self._X.shape
        return slices(len(self._X), 2 * speeds(self.device).block_elements // (n * max(p, n * factors)))

    def _shifted(self, chunks: list[slice], dtype: torch.dtype) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Each chunk's rows, and the mean if that has been taken off them to save digits."""
        scratch = Scratch(dtype, self.device)
        for chunk in chunks:
            rows = self._X[chunk].to(self.device, dtype)
            if self._shifts_rows or (self.fit_intercept and dtype != self.dtype):
                shift, out = self.mean[chunk, None].to(dtype), scratch.flat(rows.numel()).view(rows.shape)
                yield chunk, torch.sub(rows, shift, out=out), shift
            else:
                yield chunk, rows, None

    def _gram(self, chunk: slice, rows: Tensor) -> Tensor:
        key = chunk.start, chunk.stop, rows.dtype
        gram = self._grams[key] if key in self._grams else rows @ rows.mT
        if 8 * gram.numel() <= rows.numel():
            self._grams[key] = gram
        return gram

    def centred_times(self, coef: Tensor) -> Tensor:
        parts = [coef[chunk].mT @ rows.mT for chunk, rows, _ in self._shifted(self._chunks(), coef.dtype)]
        product = torch.cat(parts).mT.double()
        return product - self._shares @ product if self.fit_intercept else product

    def fit(self, y: Tensor, alpha: Tensor, tol: float | None, dtype: torch.dtype | None = None) -> Answer:
        dtype, (count, n, p), k = dtype or self.dtype, self._X.shape, y.shape[2]
        y, unknown = y.detach().double(), torch.full_like(alpha, torch.inf, memory_format=torch.contiguous_format)
        coef = torch.empty(count, k, p, dtype=dtype, device=self.device).mT
        answer = Answer(coef, y.new_empty(count, k), torch.empty_like(y), unknown, unknown.clone(), unknown, Exact(), 1)
        if self.settings in (None, Exact()) and n <= _MOST_ROWS_TOGETHER:
            assert tol is not None
            chunks = self._chunks(1 if (alpha == alpha[:, :1]).all() else k)
            for precision in dict.fromkeys([dtype, torch.float64]):
                chunks = [chunk for chunk in chunks if not (answer.error[chunk] <= tol).all()]
                for chunk, rows, shift in self._shifted(chunks, precision) if chunks else ():
                    self._solve_together(answer, chunk, rows, shift, y[chunk], alpha[chunk])
        histories = list(answer.error[:, None].clone())
        unsolved = (~(answer.error <= (tol or 0))).any(1).nonzero()[:, 0].tolist()
        for index in track(unsolved, "solving", "problem"):
            histories[index] = self._solve_alone(answer, index, y[index], alpha[index], tol)
        steps = max(map(len, histories))
        padded = (torch.cat([h, e.expand(steps - len(h), k)]) for h, e in zip(histories, answer.error, strict=True))
        answer.history = torch.stack(list(padded))
        return answer

    def _generator_for(self, index: int) -> torch.Generator:
        """The same draws at each solve of one problem, so that backward passes repeat."""
        device = draw_device(self._generator)
        if index not in self._seeds:
            self._seeds[index] = int(torch.randint(1 << 62, (), generator=self._generator, device=device))
        return torch.Generator(device).manual_seed(self._seeds[index])

    def _solve_alone(self, answer: Answer, index: int, y: Tensor, alpha: Tensor, tol: float | None) -> Tensor:
        weights = self.weights[index] if self._is_weighted else None
        try:
            features = as_features(self._X[index], self.device)
            problem = Problem(features, weights, self.fit_intercept, self.settings, self._generator_for(index))
            one = problem.fit(y, alpha, tol, answer.coef.dtype)
        except ValueError as error:
            raise type(error)(f"In problem {index} of the batch: {error}") from None
        for name in ("coef", "intercept", "dual", "bound", "error"):
            getattr(answer, name)[index] = getattr(one, name)
        self.mean_square = max(self.mean_square, problem.mean_square)
        if one.diverged or not (answer.diverged or (one.error <= (tol or 0)).all()):
            answer.trouble = one.trouble
        answer.solver, answer.passes = one.solver, max(answer.passes, one.passes)
        answer.diverged |= one.diverged
        answer.draws += one.draws
        return one.history

    def _solve_together(
        self, answer: Answer, chunk: slice, rows: Tensor, shift: Tensor | None, y: Tensor, alpha: Tensor
    ) -> None:
        """One Cholesky solve of each dual system, checked as `Exact` checks its own."""
        weights, shares, n = self.weights[chunk], self._shares[chunk], y.shape[1]
        root, unit = weights.sqrt()[:, :, None], shares.mT.sqrt() * self.fit_intercept

        def project(vectors: Tensor) -> Tensor:
            return vectors - unit @ (unit.mT @ vectors)

        anchor = y[:, :1] * self.fit_intercept
        y_mean = shares @ (y - anchor) * self.fit_intercept
        targets = root * (y - anchor - y_mean)
        gram = root * self._gram(chunk, rows).double() * root.mT
        energy = gram.diagonal(dim1=1, dim2=2).sum(1)[:, None]
        gram = project(project(gram).mT) + energy[:, :, None] / n * unit @ unit.mT

        penalties = (alpha[:, :1] if (alpha == alpha[:, :1]).all() else alpha).to(self.device)
        identity = torch.eye(n, dtype=torch.float64, device=self.device)
        lower, failed = torch.linalg.cholesky_ex(gram[:, None] + penalties[:, :, None, None] * identity)
        inverse = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
        right = targets[:, None] if penalties.shape[1] == 1 else targets.mT[..., None]
        dual = project((inverse.mT @ (inverse @ right)).permute(0, 2, 1, 3).flatten(2))

        coef = (root * dual).to(rows.dtype).mT @ rows
        product = (coef @ rows.mT).mT.double()
        residual = targets - project(root * product) - penalties[:, None] * dual
        rounding = product_rounding(rows.dtype, self.device)
        floor = (1 / inverse.square().sum((2, 3)) - penalties - rounding * energy).clamp_min(0)
        size = torch.linalg.vector_norm(coef, dim=2).double()
        # Scales near overflow or underflow, and alpha = 0, need the care that a problem gets alone.
        is_usual = (failed == 0) & (penalties > 0) & (energy > 1e-12) & (energy < 1e20)
        is_usual = is_usual & ((size > 1e-15) | (targets == 0).all(1))
        columns = [residual.norm(dim=1), size, dual.norm(dim=1), rounding * energy.sqrt(), floor, is_usual.double()]
        *norms, noise, floor, usual = torch.stack(torch.broadcast_tensors(*columns, energy)[:-1]).cpu()
        bound, error = Check(coef, product, residual, norms[0], norms[1], norms[2], noise).errors(alpha, floor)
        lost = torch.where(usual > 0, torch.finfo(answer.coef.dtype).eps / 2, torch.inf)
        answer.bound[chunk], answer.error[chunk] = bound + lost, error + lost

        answer.coef[chunk], answer.dual[chunk] = coef.mT, root * dual
        offset = 0 if shift is None else shift.double() @ answer.coef[chunk].double()
        answer.intercept[chunk] = (anchor + y_mean - offset - shares @ product)[:, 0] * self.fit_intercept
        self.mean_square = max(self.mean_square, float(noise.nan_to_num(0, 0).max() / rounding) ** 2 / n)
