"""Sends small problems down the routes that only large ones would take."""

import contextlib
from dataclasses import replace
from unittest import mock

import numpy as np

from torchsketchridge._backend import native, products, speeds
from torchsketchridge._plan import costs
from torchsketchridge._plan import solves as plan
from torchsketchridge._problem import fast_small
from torchsketchridge._storage import compressed

ROUTES = {
    "float32 first": [(costs, "_FLOAT64_IS_FREE", 0)],
    "kernels": [(native, "_MIN_ELEMENTS", 0)],
    "no kernels": [(native, "VECTOR_BYTES", 0), (products, "_STREAM_MIN_ELEMENTS", 200)],
    "small blocks": [
        (speeds, "_CPU", replace(speeds._CPU, block_elements=300)),
        (products, "_GRAM_TILE", 8),
        (compressed, "_SMALLEST_PANEL", 100),
    ],
    "spot check": [(plan, "MANY_TARGETS", 0)],
    "iterate": [(costs, "direct_seconds", lambda *_: 10.0)],
    "change course": [(costs, "direct_seconds", lambda *_: 0.012), (costs, "krylov_steps", lambda *_: 1)],
    "groups": [(plan, "_MOST_TARGETS_TOGETHER", 2), (plan, "_SMALLEST_USEFUL_SKETCH", 2)],
    "restarts": [(plan, "basis_capacity", lambda _, vectors: 4 * vectors + 8)],
    "sweep": [(costs, "sweep_seconds", lambda *_: 1e-4)],
    "deflate": [
        (plan, "MIN_MEAN_SQUARED_COSINE", 0),
        (plan, "deflation_sizes", lambda rows, *_: [(rows // 3, 1), (rows // 2, rows // 4)] * (rows > 11)),
    ],
    "no shortcut": [(fast_small, "_MOST_ROWS", 0)],
}


@contextlib.contextmanager
def forced(seed):
    """Each route is forced in about two problems out of five. Gives their names."""
    rng = np.random.default_rng([seed, 1])
    names = [name for name in ROUTES if rng.random() < 0.4]
    with contextlib.ExitStack() as stack:
        for patch in (patch for name in names for patch in ROUTES[name]):
            stack.enter_context(mock.patch.object(*patch))
        yield names
