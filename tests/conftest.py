import pytest
import torch
from pretend import pretend_device

from torchsketchridge._backend import tridiagonal
from torchsketchridge._factorisations import cache
from torchsketchridge._plan import costs
from torchsketchridge._plan import held_out as plan
from torchsketchridge._problem import fast_small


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
    monkeypatch.setattr(costs, "_FLOAT64_IS_FREE", 0)
    monkeypatch.setattr(fast_small, "_MOST_ROWS", 0)


@pytest.fixture(params=["spectrum", "tridiagonal"])
def reduction(request, monkeypatch):
    """Make small, wide problems take each route to leave-one-out in turn."""
    is_tridiagonal = request.param == "tridiagonal"
    monkeypatch.setattr(plan, "prefers_tridiagonal", lambda facts, *_: is_tridiagonal and facts.is_dual)
    monkeypatch.setattr(tridiagonal, "BLOCK", 8)
    monkeypatch.setattr(cache, "SMALLEST_FOR_TRIDIAGONAL", 0 if is_tridiagonal else 1000)


@pytest.fixture
def iterative(monkeypatch):
    """Make `cv="auto"` estimate, as it does on thousands of rows."""
    monkeypatch.setattr(plan, "estimate_steps", lambda *_: 1000)
