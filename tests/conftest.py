import pytest
import torch
from pretend import pretend_device

from torchsketchridge._linalg import banded
from torchsketchridge._selection import leave_one_out
from torchsketchridge._solvers import exact, factors


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "pretend", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    if request.param == "pretend":
        with pretend_device() as pretend:
            yield pretend
    elif request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    else:
        yield torch.empty(0, device=request.param).device


@pytest.fixture
def as_if_large(monkeypatch):
    """Make small problems start in float32, as large ones do."""
    monkeypatch.setattr(exact, "_FLOAT64_IS_FREE", 0)


@pytest.fixture(params=["spectrum", "band"])
def reduction(request, monkeypatch):
    """Make small, wide problems take each route to leave-one-out in turn."""
    cost = 0.0 if request.param == "band" else torch.inf
    monkeypatch.setattr(leave_one_out, "_band_seconds", lambda features, *_: cost if features.uses_dual else torch.inf)
    monkeypatch.setattr(banded, "BAND", 8)
    monkeypatch.setattr(factors, "SMALLEST_FOR_BAND", 0 if request.param == "band" else 1000)
