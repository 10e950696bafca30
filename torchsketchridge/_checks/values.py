"""These functions check plain arguments. Each error names the argument, the cause and the cure."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.data import DataLoader, Dataset

from .._backend.host import CPU, move
from . import limits
from .containers import library_of, masked_error, unwrap


def as_array(value: Any, name: str) -> np.ndarray:
    """Return a NumPy array of real numbers, sharing memory with `value` where it can."""
    if value is None:
        raise ValueError(f"{name} is None: pass an array or tensor of numbers.")
    if np.ma.is_masked(value):
        raise masked_error(name)
    if isinstance(value, DataLoader | Dataset):
        raise ValueError(f"{name} is a {type(value).__name__}: give a DataLoader to SketchedRidgeHead.fit_loader.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not array.ndim and not isinstance(value, numbers.Number):
            raise TypeError(f"got a {type(value).__name__}")
        if array.dtype.kind == "O" or (array.dtype.kind in "UST" and array.ndim):  # numbers may be held as text
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers, with no text or missing values (NaN, NA): {error}"
        ) from error
    if array.dtype.kind == "c":
        raise _complex(name)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numeric, got dtype {array.dtype}: encode it as numbers first.")
    return array


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a dense real tensor, for arguments that are small beside X."""
    value = unwrap(value, name)
    if library_of(value) == "anndata" and hasattr(value, "to_memory"):
        value = value.to_memory()
    if isinstance(value, Tensor):
        check_tensor(value, name)
        return value if value.layout == torch.strided else value.to_dense()
    array = as_array(value.toarray() if hasattr(value, "toarray") else value, name)
    return share(array) if can_share(array) else torch.from_numpy(np.array(array, dtype=plain_dtype(array)))


def check_tensor(tensor: Tensor, name: str) -> None:
    """Refuse a tensor that is complex or holds no values."""
    if tensor.is_complex():
        raise _complex(name)
    if tensor.is_meta and type(tensor) is Tensor:
        raise ValueError(f"{name} is on the meta device and holds no values: pass real data.")


def plain_dtype(array: np.ndarray) -> np.dtype:
    """Return the nearest dtype to the array's that torch can hold."""
    return np.dtype(np.float64) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")


def exact_below(dtype: Any) -> float:
    """Return the magnitude from which float64 may round values of this torch or NumPy dtype."""
    if dtype.itemsize < 8 or dtype in (torch.float64,) or (isinstance(dtype, np.dtype) and dtype.char == "d"):
        return math.inf
    return 2.0**53 if dtype.itemsize == 8 else 0.0


def can_share(array: np.ndarray) -> bool:
    """Return whether torch can use the array's own memory."""
    strides_fit = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.dtype == plain_dtype(array) and array.flags.aligned and strides_fit


class _Unlocked:
    """This shows a read-only array as writeable. Torch warns otherwise, and nothing here writes to its inputs."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.__array_interface__ = {**array.__array_interface__, "data": (array.ctypes.data, False)}


def share(array: np.ndarray) -> Tensor:
    """Return a tensor on the memory of an array that passes `can_share`."""
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_Unlocked(array)))


class NotFiniteError(ValueError):
    """An input holds NaN or infinity."""

    column: int | None = None  # of X, for a caller that knows the columns' names


def not_finite(name: str, values: Tensor, where: str = "") -> NotFiniteError:
    """Return the error for these values, which names NaN or infinity as the cause."""
    kind = "NaN" if values.isnan().any() else "infinity (inf)"
    cure = f" If they are missing values, ridge, ridge_cv and RidgeProblem take missing={name!r}." * (
        kind == "NaN" and name in ("X", "y")
    )
    return NotFiniteError(
        f"{name} contains {kind}{where}: replace those values, or leave their rows out with sample_weight=0.{cure}"
    )


def blank_inactive_rows(values: Tensor, weights: Tensor | None) -> Tensor:
    """Return the values with zeros in the rows of zero weight, whose contents never matter."""
    if weights is None:
        return values
    is_active = (weights > 0).to(values.device).reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
    return torch.where(is_active, values, values.new_zeros(()))


def check_finite(values: Tensor, name: str, weights: Tensor | None = None) -> None:
    """Refuse NaN or infinity, except in rows of zero weight."""
    # A sum is the cheapest screen, but it can overflow on finite values.
    values = values.detach()
    if not values.is_floating_point() or math.isfinite((values if values.itemsize > 1 else values.half()).sum()):
        return
    values = blank_inactive_rows(values.double() if values.itemsize == 1 else values, weights)
    if not values.isfinite().all():
        position = (~values.isfinite()).nonzero()[0].tolist()
        raise not_finite(name, values, f" at index {position}" if position else "")


def check_target_shape(y: Any, rows: tuple[int, ...], name: str = "y") -> Tensor:
    """Return `y` as a tensor of shape `rows` or `(*rows, k)`. `rows` is X's shape without its columns."""
    targets = as_tensor(y, name)
    if targets.ndim not in (len(rows), len(rows) + 1) or targets.shape[: len(rows)] != rows:
        batch = f" X is read as a batch {rows[:-1]} of problems; if it holds feature maps, pass X.flatten(1)."
        raise ValueError(
            f"{name} has shape {tuple(targets.shape)}, which does not match the {rows[-1]} samples (rows) of the "
            f"features: give it shape {rows} or ({', '.join(map(str, rows))}, n_targets).{batch * (len(rows) > 1)}"
        )
    if targets.numel() == 0:
        raise ValueError(f"{name} has no targets: give it at least one column.")
    limits.TARGETS.check(math.prod(targets.shape[len(rows) :]), name)
    return targets


def check_targets(
    y: Any, rows: tuple[int, ...], device: torch.device, name: str = "y", weights: Tensor | None = None
) -> Tensor:
    """Return `y` on the device, with its shape and its values checked."""
    targets = check_target_shape(y, rows, name).to(device)
    check_finite(targets, name, weights)
    return targets


def check_weight_shape(sample_weight: Any, rows: tuple[int, ...]) -> Tensor:
    """Return the weights as a tensor that broadcasts to `rows`."""
    weights = as_tensor(sample_weight, "sample_weight")
    if weights.shape not in ((), rows, rows[-1:]):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}: give one number, or one for each of the "
            f"{rows[-1]} samples."
        )
    return weights


def check_weights(
    sample_weight: Any, rows: tuple[int, ...], device: torch.device, *, allow_all_zero: bool = False
) -> Tensor | None:
    """Return float64 weights of shape `rows`, or None if none were given."""
    if sample_weight is None:
        return None
    weights = move(check_weight_shape(sample_weight, rows), device, torch.float64)
    check_finite(weights, "sample_weight")
    weights = weights.expand(rows)
    if (weights < 0).any():
        raise ValueError("sample_weight has a negative weight: use zero to leave a row out.")
    if not allow_all_zero and not (weights > 0).any(-1).all():
        raise ValueError("sample_weight is zero for every row: give at least one row a positive weight.")
    return weights


def check_alpha_shape(alpha: Any, shape: tuple[int, ...], name: str = "alpha") -> Tensor:
    """Return the penalties, broadcast to the given shape."""
    if isinstance(alpha, str | bool):
        raise ValueError(f"{name} must be a number, got {alpha!r}. To have it chosen, use ridge_cv.")
    if isinstance(alpha, range):
        limits.TARGETS.check(len(alpha), name)
    values = as_tensor(alpha, name)
    try:
        return values.expand(shape)
    except RuntimeError:
        per_problem = f"One for each problem in the batch has shape {(*shape[:-1], 1)}."
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}: give one number, or one for each target (shape {shape}). "
            + (per_problem if len(shape) > 1 else "To choose among candidates, use ridge_cv.")
        ) from None


def check_alpha(alpha: Any, shape: tuple[int, ...], name: str = "alpha") -> Tensor:
    """Return float64 penalties of the given shape, on the host, where the solvers branch on them."""
    refuse_transforms(alpha)
    if type(alpha) is float and 0 <= alpha < math.inf:
        return torch.full(shape, alpha, dtype=torch.float64, device=CPU)
    values = move(check_alpha_shape(alpha, shape, name), CPU, torch.float64)
    if not ((values >= 0) & (values < math.inf)).all():
        raise ValueError(f"{name} must be finite and not negative, got {alpha}. It is the penalty, not its exponent.")
    return values


def check_count(value: Any, name: str, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")


def check_fraction(value: Any, name: str, example: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1, such as {example}; got {value!r}.")


def check_tol(tol: Any) -> None:
    if tol is not None:
        check_fraction(tol, "tol", "1e-3 (it is the relative error of the coefficients)")


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")


def check_generator(generator: Any) -> torch.Generator | None:
    """Return the generator, or a new one if an integer seed was given."""
    if isinstance(generator, numbers.Integral) and not isinstance(generator, bool):
        return torch.Generator().manual_seed(int(generator) % 2**64)
    if generator is not None and not isinstance(generator, torch.Generator):
        raise ValueError(f"generator must be a torch.Generator or an integer seed, such as 0; got {generator!r}.")
    return generator


def as_dtype(dtype: Any) -> Any:
    """Return torch's dtype for one of NumPy's. Anything else is left for the caller to judge."""
    is_numpy = isinstance(dtype, np.dtype) or (isinstance(dtype, type) and issubclass(dtype, np.number))
    return getattr(torch, np.dtype(dtype).name, dtype) if is_numpy else dtype


def check_nesting(value: Any, name: str, depth: int = 0) -> None:
    """Refuse containers that lie so deep within each other that walking them would overflow the stack."""
    if isinstance(value, list | tuple | Mapping):
        limits.NESTING.check(depth + 1, name)
        for item in value.values() if isinstance(value, Mapping) else value:
            check_nesting(item, name, depth + 1)


def check_device(device: Any) -> torch.device:
    """Return the device with its index filled in, or refuse one that is not available."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError, ImportError) as error:
        raise ValueError(f"device={device!r} is not available ({error}): try 'cpu', or leave it out.") from error


def _complex(name: str) -> ValueError:
    return ValueError(f"Complex data not supported: pass the real and imaginary parts of {name} as separate columns.")


def is_transformed(*values: Any) -> bool:
    """Return whether a `torch.func` transform is running, or one of these has a forward-mode tangent."""
    tangents = (forward_ad.unpack_dual(value).tangent for value in values if isinstance(value, Tensor))
    return torch._C._are_functorch_transforms_active() or any(tangent is not None for tangent in tangents)


def refuse_transforms(*values: Any) -> None:
    """Refuse transforms in all but `ridge`, since they would crash in a solve or give zeros."""
    if is_transformed(*values):
        raise ValueError(
            "torch.func transforms and forward-mode derivatives pass only through ridge() on a dense X. Choose alpha "
            "outside the transform and call ridge(), or use backward() or torch.autograd.grad."
        )
