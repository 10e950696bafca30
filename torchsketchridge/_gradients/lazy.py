"""No gradient flows through `LazyColumns`, so a backward pass that needs one is refused."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from .._storage import LazyColumns, local_blocks

_SAMPLED_COLUMNS = 8  # that are made with grad on, to see whether they need it


def refusing_lazy_gradients(results: list[Tensor], *matrices: Any) -> list[Tensor]:
    """Return results that were computed from these matrices, joined to the graph of any lazy columns in them.

    Autograd then meets the refusal only on its way to something that those columns depend on.
    """
    blocks = [block for X in matrices for _, block in local_blocks(X) if isinstance(block, LazyColumns)]
    for block in blocks if torch.is_grad_enabled() else ():
        width = block.shape[1]
        index = torch.arange(0, width, 1 + width // _SAMPLED_COLUMNS, device=block.device)
        made = None
        with contextlib.suppress(RuntimeError):  # the function may work only without grad
            made = block.columns(index)
        if isinstance(made, Tensor) and made.requires_grad:
            zero = _Refusal.apply(made)
            results = [result + zero.to(result) for result in results]
    return results


class _Refusal(torch.autograd.Function):
    """This passes a zero forward, and raises if a gradient comes back through it."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor) -> Tensor:
        return columns.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(
            "No gradient flows through LazyColumns, so the gradient of what its columns are made from would be wrong. "
            "Pass a dense X to get it, or detach the columns to do without."
        )
