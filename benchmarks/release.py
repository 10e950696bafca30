"""Another checkout of the package, imported beside this one, so that both can be timed in one process."""

import importlib.util
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from .measure import Run, measure


def load(checkout: Path) -> ModuleType:
    """Build its kernels first, with `pip install --no-deps --target CHECKOUT PATH`, and pass that folder."""
    folder = checkout / "torchsketchridge"
    spec = importlib.util.spec_from_file_location("other", folder / "__init__.py", submodule_search_locations=[folder])
    spec.submodule_search_locations = [str(folder)]
    module = sys.modules["other"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def in_turns(*works: Callable[[], Any], turns: int = 3, repeats: int = 1) -> list[Run]:
    """Each one's median time and largest memory. Taking turns lets a drift in the machine's speed fall on all."""
    rounds = [[measure(work, repeats) for work in works] for _ in range(turns)]
    return [
        Run(runs[-1].result, statistics.median(run.seconds for run in runs), max(run.extra_bytes for run in runs))
        for runs in zip(*rounds, strict=True)
    ]
