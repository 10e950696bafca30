import os

import numpy as np
import pytest
import torch
from pretend import pretend_device
from routes import allowed, forced

ACCELERATORS = ["pretend", pytest.param("cuda", marks=pytest.mark.cuda)]


def pytest_configure(config):
    """Each worker of pytest-xdist gets one thread, since together they already fill the cores."""
    if config.getoption("numprocesses", None):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *ACCELERATORS])
def device(request):
    yield from _use(request.param)


@pytest.fixture(params=ACCELERATORS)
def accelerator(request):
    yield from _use(request.param)


def _use(name):
    if name == "pretend":
        with pretend_device() as pretend:
            yield pretend
    elif name == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    else:
        yield torch.empty(0, device=name).device


@pytest.fixture(params=["spectrum", "tridiagonal"])
def reduction(request):
    """Make small, wide problems take each route to leave-one-out in turn."""
    with forced(request.param), allowed("narrow bands"):
        yield


@pytest.fixture
def tf32():
    earlier, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = earlier


@pytest.fixture
def rng():
    return np.random.default_rng(0)
