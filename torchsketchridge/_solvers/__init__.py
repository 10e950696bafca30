"""One file for each solver. All of them see X only through the operator."""

from typing import Any

import torch

from .._features import Features
from .automatic import AutomaticEngine
from .base import Engine, Fit, Solver, System
from .exact import Exact
from .pcg import PCG
from .sketch import Sketch

__all__ = ["PCG", "Engine", "Exact", "Fit", "Sketch", "Solver", "System", "check_solver", "start"]


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise ValueError(f"solver must be None or an instance: Exact(), PCG() or Sketch(size). Got {solver!r}.")


def start(solver: Solver | None, features: Features, generator: torch.Generator | None) -> Engine:
    return AutomaticEngine(features, generator) if solver is None else solver._start(features, generator)
