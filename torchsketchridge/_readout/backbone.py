"""A backbone is called here as its author wrote it to be called."""

import contextlib
import inspect
import itertools
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._backend.warnings import warn
from .._checks import limits

_INPUT_KEYS = ("pixel_values", "input_ids", "input_values", "image", "images", "inputs", "input", "features", "x")
_BOOKKEEPING = re.compile(r"((sample|example|image|img|row|doc|item)_)?(u?ids?|idx|index|indices)")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Backbone:
    """A `Backbone` wraps a module or function, or None if the inputs are the features."""

    def __init__(self, function: Callable[..., Any] | None, default_device: torch.device) -> None:
        if function is not None and not callable(function):
            raise ValueError(f"backbone must be a module or a function, got {type(function).__name__}.")
        self.function = function
        self.exists = function is not None
        owner = _owner(function)
        tensors = itertools.chain(owner.parameters(), owner.buffers()) if isinstance(owner, nn.Module) else iter(())
        self._device = next((tensor.device for tensor in tensors), default_device)
        self._parameters: list[inspect.Parameter] = []
        with contextlib.suppress(TypeError, ValueError):  # no backbone, or one without a signature
            self._parameters = list(inspect.signature(_author_s_function(function)).parameters.values())
        self._refused: set[str] = set()  # keys that a call has shown it not to take
        self._reported: set[str] = set()

    def __call__(self, inputs: Any) -> Any:
        """Run on the inputs of a pair. A mapping goes by keyword, unless the backbone takes it as one argument."""
        if self.function is None:
            return inputs
        inputs = _move(inputs, self._device)
        needed = self._required()
        if isinstance(inputs, Mapping) and not self._takes_whole(inputs):
            return self.function(**inputs)
        is_several = type(inputs) in (list, tuple) and 1 < len(needed) <= len(inputs)
        return self.function(*inputs) if is_several else self.function(inputs)

    def _takes_whole(self, inputs: Mapping[Any, Any]) -> bool:
        """Return whether the backbone wants this mapping as one argument, and not its entries by keyword."""
        if any(parameter.name in inputs for parameter in self._parameters):
            return False
        return len(self._required()) == 1 or bool(self._parameters and not self._takes(inspect.Parameter.VAR_KEYWORD))

    def _required(self) -> list[str]:
        """Return the names of the positional parameters that have no default."""
        return [p.name for p in self._parameters if p.kind in _POSITIONAL and p.default is p.empty]

    def _takes(self, kind: Any) -> bool:
        return any(parameter.kind is kind for parameter in self._parameters)

    def arrange(self, batch: dict[str, Any]) -> tuple[list[str], list[str]] | None:
        """Return the keys of a dict batch to pass by position, and by keyword. None if its input is unclear."""
        by_name = [p.name for p in self._parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        named = [key for key in batch if key in by_name]
        others = [key for key in batch if key not in named]
        first = self._parameters[0] if self._parameters else None
        takes_position = first is None or first.kind in (*_POSITIONAL, first.VAR_POSITIONAL)
        lacks_input = not named or bool(self._required()[:1] and self._required()[0] not in named)
        likely = [key for key in others if key in _INPUT_KEYS] or others
        takes_any = self._takes(inspect.Parameter.VAR_KEYWORD)
        if not (lacks_input and takes_position and len(likely) == 1):
            likely = []
            if lacks_input and not (takes_any and others and not self._required()):
                return None
        if takes_any:
            is_alone = not named and not likely
            extra = [key for key in others if key not in likely and (is_alone or _may_be_input(key, batch[key]))]
            named += [key for key in extra if key not in self._refused]
        return likely, named

    def on_dict(self, batch: dict[str, Any], positional: list[str], named: list[str]) -> Any:
        """Run on a dict batch as `arrange` has laid it out, and warn once of each input that is not passed on."""
        for key, value in batch.items():
            matters = self.function is not None or "mask" in str(key)
            if key not in (*positional, *named, *self._reported) and matters and _may_be_input(key, value):
                self._reported.add(key)
                warn(
                    f"The batch's {key!r} is not passed on, because the backbone does not take it. If it is an input, "
                    "give the backbone an argument of that name. If not, leave it out, or pass unpack.",
                    UserWarning,
                )
        if self.function is None:
            return batch[positional[0]]
        moved = _move({key: batch[key] for key in (*positional, *named)}, self._device)
        try:
            return self.function(*(moved[key] for key in positional), **{key: moved[key] for key in named})
        except TypeError as error:  # its **kwargs may go on to something that is stricter
            refusal = re.search(r"unexpected keyword argument '(\w+)'", str(error))
            if refusal is None or refusal[1] not in named or len(positional) + len(named) == 1:
                raise
        self._refused.add(refusal[1])
        return self.on_dict(batch, positional, [key for key in named if key != refusal[1]])


def _may_be_input(key: Any, value: Any) -> bool:
    """Return whether an entry could matter to a model. Text, paths and plain sample numbers cannot."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    is_numbering = len(getattr(value, "shape", ())) <= 1 and _BOOKKEEPING.fullmatch(str(key))
    return not (first is None or isinstance(first, str | bytes | os.PathLike) or is_numbering)


def _owner(function: Any) -> Any:
    """Return the module behind a bound method, such as model.forward_features, or a partial of one."""
    function = function if isinstance(function, nn.Module) else getattr(function, "func", function)
    return function if isinstance(function, nn.Module) else getattr(inspect.unwrap(function), "__self__", function)


def _author_s_function(function: Any) -> Any:
    """Return the function under any compiled or parallel wrappers, whose own signatures say nothing."""
    while True:
        if isinstance(function, nn.DataParallel | nn.parallel.DistributedDataParallel):
            function = function.module
        elif isinstance(function, nn.Module) and "_orig_mod" in function._modules:
            function = function._orig_mod
        else:
            return function.forward if isinstance(function, nn.Module) else function


def _move(value: Any, device: torch.device, depth: int = 0) -> Any:
    """Move every tensor in some nested lists, tuples and mappings to the device."""
    limits.NESTING.check(depth, "A batch")
    if isinstance(value, Mapping):
        return {key: _move(item, device, depth + 1) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_move(item, device, depth + 1) for item in value)
    return value.to(device, non_blocking=device.type == "cuda") if isinstance(value, Tensor) else value
