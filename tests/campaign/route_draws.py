"""A seed picks the routes that a random problem is sent down."""

import numpy as np

_CHOICES = [
    ["own precision first"],
    ["kernels"],
    ["no kernels"],
    ["small blocks", "small tiles", "small panels"],
    ["spot check"],
    ["iterate"],
    ["leave PCG"],
    ["groups of targets"],
    ["restarts"],
    ["sweep"],
    ["deflate"],
    ["no shortcut"],
    ["integers"],
    ["integer steps"],
]


def drawn_routes(seed):
    """Return the names of some routes. Each is drawn for about two problems out of five."""
    rng = np.random.default_rng([seed, 1])
    return [name for names in _CHOICES if rng.random() < 0.4 for name in names]
