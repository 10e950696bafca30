"""With `lazy_coef=True`, a solution holds X and the duals in place of its coefficients."""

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
from .._storage import Storage, local_blocks, normalise, open_storage
from .._storage.forms import for_pickling
from .predict import check_width, predict
from .watch import Watch

_CHUNK_ELEMENTS = 1 << 23  # of the coefficients that a prediction holds at once
_STALE = (
    "X has changed since this solution was fitted with lazy_coef=True, and its coefficients need X as it was. "
    "Fit again, on a copy of X if it is to change."
)


class LazyCoef:
    """`LazyCoef` makes the coefficients, or predicts without them, once it has checked that X is as it was."""

    def __init__(self, X: Any, model: DualModel) -> None:
        self._X = X
        self._model = model
        self._watch = Watch([block for _, block in local_blocks(X)], _STALE)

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
        self._watch()
        return open_storage(self._X, self._model.dual.device)

    def coef(self, like: Tensor) -> Tensor:
        """Return the coefficients, with the dtype and the device of the intercept `like`, and its shape for each."""
        X, k = self._opened(), self._model.n_targets
        need = peak.coefficients(X.n_columns, k, like.dtype, cure="Use predict, which forms none.")
        need.require(like.device, X.comm)
        coef = like.new_empty(X.n_columns, k)
        for some in slices(k, max(256, _CHUNK_ELEMENTS // X.n_columns)):
            coef[:, some] = self._some_coef(X, some, like)
        return coef.view(X.n_columns, *like.shape)

    def _some_coef(self, X: Storage, targets: slice, like: Tensor) -> Tensor:
        with without_autocast(X.device), torch.no_grad():
            return move(self._model.coef(X, targets), like.device, like.dtype)

    def predict(self, X_new: Any, intercept: Tensor) -> Tensor:
        """Return X_new @ coef + intercept: through the duals, or else with a few targets' coefficients at a time."""
        X, k = self._opened(), self._model.n_targets
        X_new = normalise(X_new)
        new = self._rows_for_duals(X, X_new)
        if new is not None:
            peak.predictions(new.n_rows, k, intercept.dtype).require(X.device, X.comm)
            with without_autocast(X.device), torch.no_grad():
                scores = move(self._model.predict(X, new, intercept.dtype), intercept.device, intercept.dtype)
            (scores,) = refusing_lazy_gradients([scores], X_new)
        else:
            chunks = slices(k, max(16, _CHUNK_ELEMENTS // X.n_columns))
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
