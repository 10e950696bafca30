"""Putting every module that a backbone uses in eval mode for a while, even one that a function hides."""

import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

_SEARCH_DEPTH = 4  # of references, from a function to its model


@contextlib.contextmanager
def evaluating(*functions: Any) -> Iterator[None]:
    """Run in eval mode each module that the functions refer to, or that this thread calls. Then restore them all."""
    modes: dict[nn.Module, bool] = {}
    caller = os.getpid(), threading.get_ident()

    def switch(module: nn.Module) -> None:
        if module not in modes:
            for part in module.modules():
                modes.setdefault(part, part.training)
            module.eval()

    def before_call(module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling() and (os.getpid(), threading.get_ident()) == caller:
            switch(module)

    with contextlib.ExitStack() as stack:
        stack.callback(_restore, modes)
        # The hook cannot see a model whose own method is called, as in `model.encode(x)`.
        for function in functions:
            for module in _referred_modules(function, _SEARCH_DEPTH):
                switch(module)
        if not any("_orig_mod" in module._modules for module in modes):  # torch.compile warns of a global hook
            stack.enter_context(register_module_forward_pre_hook(before_call))
        yield


def _restore(modes: dict[nn.Module, bool]) -> None:
    for module, training in modes.items():  # through train(), which a module may override
        if module.training != training:
            module.train(training)
    for module, training in modes.items():  # a parent that was met later has just overruled its children
        if module.training != training:
            module.train(training)
        module.training = training


def _referred_modules(value: Any, depth: int) -> Iterator[nn.Module]:
    if isinstance(value, nn.Module):
        yield value
    elif depth:
        for referred in _references(value):
            yield from _referred_modules(referred, depth - 1)


def _references(value: Any) -> list[Any]:
    """Return what a function can reach: its variables, its defaults, and the attributes that its code names."""
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.isgenerator(value):
        return list(inspect.getgeneratorlocals(value).values())
    owner = getattr(value, "__self__", None) if inspect.ismethod(value) else None
    function = inspect.unwrap(value.__func__ if inspect.ismethod(value) else value) if callable(value) else None
    if not inspect.isfunction(function):
        return [value.__call__] if callable(value) and not isinstance(value, type) else []
    names, found = function.__code__.co_names, [owner, *(function.__defaults__ or ())]
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet set
            found.append(cell.cell_contents)
    holders = [getattr(item, "__dict__", {}) for item in found if not inspect.ismodule(item)]
    return found + [held[name] for held in holders for name in names if name in held]
