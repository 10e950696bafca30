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

    @functools.wraps(function)
    def wrapper(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        may_be_compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if may_be_compiling else function)(*arguments, **options)

    return refusing_exhaustion(wrapper)
