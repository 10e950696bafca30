"""Every module that a backbone uses is put in eval mode for a while, even one that a function hides."""

import contextlib
import functools
import inspect
import os
import threading
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from types import CodeType
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .._backend.threads import Lock

_MOST_SEARCHED = 10_000  # objects, the nearest first, since a function may also refer to a whole data set
_MOST_ITEMS = 200  # of each container

_lock = Lock()
_holders = Counter[nn.Module]()  # how many fits are keeping each module in eval mode
_earlier_modes: dict[nn.Module, bool] = {}


@contextlib.contextmanager
def evaluating(*functions: Any) -> Iterator[None]:
    """Run in eval mode each module that the functions refer to, or that this thread calls. Then restore them all.

    Fits in several threads may share a module, and the last of them restores it.
    """
    held: dict[nn.Module, None] = {}
    caller = os.getpid(), threading.get_ident()

    def switch(module: nn.Module) -> None:
        if module in held:
            return
        with _lock():
            for part in module.modules():
                if part not in held:
                    _earlier_modes.setdefault(part, part.training)
                    _holders[part], held[part] = _holders[part] + 1, None
            module.eval()

    def before_call(module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling() and (os.getpid(), threading.get_ident()) == caller:
            switch(module)

    with contextlib.ExitStack() as stack:
        stack.callback(_release, held)
        # The hook cannot see a model whose own method is called, as in `model.encode(x)`.
        for module in _referred_modules(functions):
            switch(module)
        if not any("_orig_mod" in module._modules for module in held):  # torch.compile warns of a global hook
            stack.enter_context(register_module_forward_pre_hook(before_call))
        yield


def _release(held: dict[nn.Module, None]) -> None:
    """Give each module back its earlier mode, unless another fit still holds it."""
    with _lock():
        _holders.subtract(held.keys())
        modes = {module: _earlier_modes.pop(module) for module in held if not _holders[module]}
        for module in modes:
            del _holders[module]
        # A module may override train(). That also sets its children, so those with the most parts go first.
        for module in sorted(modes, key=lambda module: -len(list(module.modules()))):
            if module.training != modes[module] and not any(part in _holders for part in module.modules()):
                module.train(modes[module])
            module.training = modes[module]


def _referred_modules(functions: tuple[Any, ...]) -> Iterator[nn.Module]:
    """Yield the modules that these functions can reach through their variables, the nearest first."""
    waiting = deque((function, frozenset[str]()) for function in functions)
    seen: dict[tuple[int, frozenset[str]], Any] = {}  # it keeps each value alive, so that no id is used twice
    while waiting and len(seen) < _MOST_SEARCHED:
        value, names = waiting.popleft()
        if (id(value), names) in seen:
            continue
        seen[id(value), names] = value
        if isinstance(value, nn.Module):
            yield value
        else:
            referred, names = _references(value, names)
            waiting.extend((item, names) for item in referred)


def _references(value: Any, names: frozenset[str]) -> tuple[list[Any], frozenset[str]]:
    """Return what code that uses these names can reach through a value, and the names that are used from there on."""
    if isinstance(value, list | tuple | dict):
        return list(islice(dict.values(value) if isinstance(value, dict) else value, _MOST_ITEMS)), names
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()], names | _names_of(value.func)
    if inspect.isgenerator(value):
        return list(inspect.getgeneratorlocals(value).values()), _names_in(value.gi_code)
    if inspect.ismethod(value):
        return [value.__self__, value.__func__], _names_of(value)
    if inspect.isfunction(value):
        names = _names_of(value)
        found = [value.__defaults__, value.__kwdefaults__]
        found += [value.__globals__[name] for name in names if name in value.__globals__]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet set
                found.append(cell.cell_contents)
        return found, names
    if inspect.ismodule(value) or isinstance(value, type):
        return [], names
    # An object's own methods may use its attributes too.
    methods = [inspect.getattr_static(type(value), name, None) for name in (*names, "__call__")]
    methods = [method for method in methods if inspect.isfunction(method)]
    names = names.union(*map(_names_of, methods))
    return [*methods, *(held for name, held in getattr(value, "__dict__", {}).items() if name in names)], names


def _names_of(function: Any) -> frozenset[str]:
    """Return the globals and attributes that a function's code names."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return _names_in(code) if isinstance(code, CodeType) else frozenset()


def _names_in(code: CodeType) -> frozenset[str]:
    """Return the globals and attributes that some code names, also within its comprehensions and lambdas."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner)
