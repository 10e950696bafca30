"""What a held-out fit derives from a factorisation does not depend on y, so a later call can use it again."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

from .._backend.memory import fits

Tensors = TypeVar("Tensors", bound=tuple[torch.Tensor, ...])

_SPARE = 8  # times an item's size that must still be free, so that keeping it never starves the work that follows


class Shelf:
    """A `Shelf` keeps tuples of tensors for one set of splits, until it has used its room."""

    def __init__(self, splits: Hashable, room: float, device: torch.device) -> None:
        self.splits = splits
        self._room = room
        self._device = device
        self._items: dict[Hashable, Any] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def get(self, key: Hashable, make: Callable[[], Tensors], keeps: bool = True) -> Tensors:
        """Return the item under this key, or make it. With `keeps`, a new one is kept if there is room."""
        if key in self._items:
            return self._items[key]
        item = make()
        size = sum(tensor.nbytes for tensor in item)
        if keeps and size <= self._room and fits(_SPARE * size, self._device):
            self._room -= size
            self._items[key] = item
        return item
