"""With `lazy_coef=True`, a solution holds X and the duals in place of its coefficients."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._backend import peak
from .._backend.host import move
from .._backend.precision import without_autocast
from .._backend.products import slices
from .._checks.values import is_transformed
from .._gradients.lazy import refusing_lazy_gradients
from .._problem.dual_model import DualModel
from .._problem.duals import CHUNK_ELEMENTS
from .._storage import Storage, local_blocks, normalise, open_storage
from .._storage.forms import for_pickling
from .predict import check_width, predict
from .watch import Watch

_STALE = (
    "X has changed since this solution was fitted with lazy_coef=True, or its dual has, and the coefficients need both "
    "as they were. Fit again, on a copy of X if it is to change."
)


class LazyCoef:
    """`LazyCoef` makes the coefficients, or predicts without them, once it has checked that X is as it was."""

    def __init__(self, X: Any, model: DualModel, storage: Storage | None = None) -> None:
        self._X = X
        self._model = model
        self._storage = storage or open_storage(X, model.dual.device)
        self._watch = Watch([*(block for _, block in local_blocks(X)), model.dual], _STALE)

    def on(self, X: Any) -> "LazyCoef":
        """Return the same model on a copy of its X."""
        return LazyCoef(X, self._model)

    def saved(self) -> dict[str, Any]:
        """Return what `reopened` needs, with no inner class."""
        self._watch()
        return {"X": for_pickling(self._X), "model": vars(self._model)}

    @staticmethod
    def reopened(saved: dict[str, Any]) -> "LazyCoef":
        return LazyCoef(saved["X"], DualModel(**saved["model"]))

    def _opened(self) -> Storage:
        with self._working():
            self._watch()
        return self._storage

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """Work on X and the duals as on constants, also under autocast or a transform of `torch.func`."""
        with without_autocast(self._storage.device), torch.no_grad(), torch._C._DisableFuncTorch():
            yield

    def coef(self, like: Tensor) -> Tensor:
        """Return the coefficients, with the dtype and the device of the intercept `like`, and its shape for each."""
        X, k = self._opened(), self._model.n_targets
        need = peak.coefficients(X.n_columns, k, like.dtype, cure="Use predict, which forms none.")
        need.require(like.device, X.comm)
        coef = like.new_empty(X.n_columns, k)
        for some in slices(k, max(256, CHUNK_ELEMENTS // X.n_columns)):
            coef[:, some] = self._some_coef(X, some, like)
        return coef.view(X.n_columns, *like.shape)

    def _some_coef(self, X: Storage, targets: slice, like: Tensor) -> Tensor:
        with self._working():
            return move(self._model.coef(X, targets), like.device, like.dtype)

    def predict(self, X_new: Any, intercept: Tensor) -> Tensor:
        """Return X_new @ coef + intercept: through the duals, or else with a few targets' coefficients at a time."""
        X, k = self._opened(), self._model.n_targets
        X_new = normalise(X_new)
        new = self._rows_for_duals(X, X_new)
        if new is not None:
            peak.predictions(new.n_rows, k, intercept.dtype).require(X.device, X.comm)
            with self._working():
                scores = self._model.predict(X, new, move(intercept, X.device, intercept.dtype).view(k))
            scores = move(scores, intercept.device, intercept.dtype)
            (scores,) = refusing_lazy_gradients([scores], X_new)
        else:
            chunks = slices(k, max(16, CHUNK_ELEMENTS // X.n_columns))
            parts = [predict(X_new, self._some_coef(X, some, intercept), intercept.view(k)[some], 0) for some in chunks]
            scores = torch.cat(parts, -1)
        return scores if intercept.ndim else scores[..., 0]

    def _rows_for_duals(self, X: Storage, X_new: Any) -> Storage | None:
        """Return the new rows' storage, if they are a plain matrix that needs no gradient and the duals are faster."""
        blocks = [block for _, block in local_blocks(X_new)]
        needs_grad = torch.is_grad_enabled() and any(getattr(block, "requires_grad", False) for block in blocks)
        if needs_grad or is_transformed(*blocks) or len(X_new.shape) != 2 or 0 in X_new.shape:
            return None
        check_width(X_new.shape[1], X.n_columns)
        new = open_storage(X_new, X.device).tolerating_nan()
        return new if self._model.prefers_cross_gram(X, new) else None
