"""This linear layer knows whether it has been given weights, by whatever route."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._backend.threads import Lock

_NOT_FITTED = "This SketchedRidgeHead is not fitted: call fit, fit_loader or load_state_dict first."


_assigning = Lock()


class FeaturesError(RuntimeError, ValueError):
    """`forward` was given features that it cannot take."""


class FittedLinear(nn.Module):
    """A `FittedLinear` runs only once it has weights. They start as zeros, so any others were put there."""

    def __init__(
        self, in_features: int, out_features: int, bias: bool, device: torch.device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.in_features = in_features
        self.out_features = out_features
        self._is_fitted = False  # by a fit or a load, whose weights may well be zeros
        weight = torch.zeros(out_features, in_features, device=device, dtype=dtype)
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.bias = nn.Parameter(weight.new_zeros(out_features), requires_grad=False) if bias else None

    def forward(self, features: Tensor) -> Tensor:
        """Return the scores for features of shape `(..., in_features)`. Calibrated ones are logits."""
        if not torch.jit.is_scripting():
            self._check_call(features)
        elif not (self._is_fitted or bool(self.weight.any())):
            raise RuntimeError("This SketchedRidgeHead is not fitted.")
        return F.linear(features, self.weight, self.bias)

    @torch.jit.unused
    def _check_call(self, features: Tensor) -> None:
        """Refuse a call before the fit, and features of the wrong type, width or dtype."""
        if isinstance(features, torch.fx.Proxy):
            return
        if not self._is_fitted:
            if torch.compiler.is_compiling():  # the values are unknown, so the graph checks them as it runs
                torch._assert_async(self._holds_values(), _NOT_FITTED)
            elif not self._has_weights():
                raise RuntimeError(_NOT_FITTED)
        if not isinstance(features, Tensor):
            cure = "use torch.as_tensor(numpy.asarray(features), dtype=head.weight.dtype)."
            if hasattr(features, "tocsr"):
                cure = "for a SciPy matrix, compute features @ head.weight.numpy().T + head.bias.numpy()."
            raise FeaturesError(f"features must be a tensor, got {type(features).__name__}: {cure}")
        if not torch.jit.is_tracing() and (not features.dim() or features.size(-1) != self.in_features):
            cure = "Flatten feature maps with features.flatten(1), as fit_loader does, or put the channels last."
            raise FeaturesError(
                f"features has shape {tuple(features.shape)}, but the head needs (..., {self.in_features}). "
                + (cure if features.dim() > 2 else "Pass the features that it was fitted on.")
            )
        if features.dtype != self.weight.dtype and not _is_autocast(features):
            raise FeaturesError(
                f"features has dtype {features.dtype}, but the head has {self.weight.dtype}: pass "
                f"features.to({self.weight.dtype})"
                + f", or call head.to({features.dtype})" * features.is_floating_point()
                + "."
            )

    def _holds_values(self) -> Tensor:
        return self.weight.ne(0).any() if self.bias is None else self.weight.ne(0).any() | self.bias.ne(0).any()

    def _has_weights(self) -> bool:
        """Return whether the layer has been fitted or loaded, or has had its weights written to."""
        weight = self.weight
        if self._is_fitted or torch._C._are_functorch_transforms_active():  # which cannot branch on values
            return True
        if weight.is_meta and type(weight.data) is Tensor:
            return False
        # Looking costs a pass, and a wait on an accelerator. `functional_call` lends weights for only one call.
        mark = id(weight), 0 if weight.is_inference() else weight._version
        if vars(self).get("_seen") != mark:
            if not self._holds_values():
                return False
            vars(self)["_seen"] = mark if isinstance(weight, nn.Parameter) else None
        return True

    def _assign(self, weight: Tensor, bias: Tensor, **attributes: Any) -> None:
        """Take the weights of a fit, with the attributes that describe it: all of them, or none."""
        limits = torch.finfo(self.weight.dtype)
        largest = float(weight.abs().max())
        weight, bias = (tensor.to(self.weight.dtype).to(self.weight.device) for tensor in (weight, bias))
        if not (weight.isfinite().all() and bias.isfinite().all()) or 0 < largest < limits.tiny:
            raise ValueError(
                f"The head's dtype, {weight.dtype}, cannot hold the fitted weights, the largest of which is "
                f"{largest:.3g}. Give the head a wider dtype, or rescale the features."
            )

        def write() -> None:
            self.weight.copy_(weight)
            if self.bias is not None:
                self.bias.copy_(bias)
            vars(self).update(attributes, _is_fitted=True)
            torch.clear_autocast_cache()  # which may hold a cast of the old weights

        with _assigning(), torch.inference_mode(self.weight.is_inference()), torch.no_grad():
            try:
                write()
            except KeyboardInterrupt:
                write()
                raise

    def _forget_fit(self) -> None:
        """Drop whatever described the last fit, since other weights have been loaded."""

    # A layer that was built on the meta device is later given memory, which must not pass for weights.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FittedLinear":
        was_empty = self.weight.is_meta and type(self.weight.data) is Tensor
        super()._apply(fn, recurse)
        if was_empty:
            self._clear(self.parameters())
        return self

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        earlier = self._parameters.get(name)
        if earlier is not None and earlier.is_meta and param is not None:
            param.requires_grad_(earlier.requires_grad)
            vars(self)["_was_on_meta"] = True
        super().register_parameter(name, param)

    def __setattr__(self, name: str, value: Any) -> None:
        # Transformers marks each parameter that it loads, and then the module. The rest is uninitialised memory.
        if name == "_is_hf_initialized" and vars(self).pop("_was_on_meta", False) and not self._is_fitted:
            self._clear(part for part in self.parameters() if not getattr(part, name, False))
        super().__setattr__(name, value)

    @staticmethod
    def _clear(parameters: Any) -> None:
        for parameter in parameters:
            parameter.data.zero_()

    # Saving

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Without this, a checkpoint taken before the fit would load as a head that predicts zeros.
        if not self._is_fitted and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["unfitted"] = True

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments)
        if getattr(state_dict.get(prefix + "weight"), "shape", None) == self.weight.shape:
            self._forget_fit()
            self._is_fitted = "version" in local_metadata and not local_metadata.get("unfitted")
            self._is_fitted = self._has_weights()


def _is_autocast(features: Tensor) -> bool:
    kind = features.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
