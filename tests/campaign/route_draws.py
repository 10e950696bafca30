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
_OF_ACCELERATORS = [
    ["tensor cores"],
    ["tensor cores", "inverted blocks"],
    ["small blocks on a device"],
    ["padded vectors"],
]


def drawn_routes(seed, is_accelerator=False):
    """Return the names of some routes. Each is drawn for about two problems out of five."""
    rng = np.random.default_rng([seed, 1])
    choices = _CHOICES + _OF_ACCELERATORS * is_accelerator
    return [name for names in choices if rng.random() < 0.4 for name in names]
