"""Every public solve runs in one wrapper."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from .._backend.memory import refusing_exhaustion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def entry_point(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Keep a public function from being traced, since a solve branches on values, and word its memory errors.

    Those who never compile are spared the slow import behind `torch.compiler.disable`.
    """

    untraced: list[Callable[Parameters, Result]] = []

    @functools.wraps(function)
    def wrapper(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        if not untraced:
            untraced.append(torch.compiler.disable(function))
        return untraced[0](*arguments, **options)

    return refusing_exhaustion(wrapper)
