"""What would make a GPU slow or run it out of memory, counted on the pretend device."""

import pytest
import torch
from oracle import assert_solves, make_problem
from pretend import count_traffic, pretend_device

from torchsketchridge import PCG, Exact, ridge
from torchsketchridge._backend import speeds


@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
@pytest.mark.parametrize("size", [0, 50])
def test_a_step_waits_for_the_device_once(size):
    X, y = make_problem(300, 900, 4, dtype=torch.float32)
    waits = []
    with pretend_device() as device:
        for steps in (3, 13):
            X_there, traffic = X.to(device), count_traffic()
            assert ridge(X_there, y, 1.0, solver=PCG(size, max_steps=steps)).steps == steps
            waits.append(traffic.waits)
    assert waits[1] - waits[0] <= 10


@pytest.mark.parametrize("solver", [None, PCG(50)], ids=str)
def test_x_on_the_device_never_moves(solver):
    X, y = make_problem(300, 900, 4, dtype=torch.float32)
    with pretend_device() as device:
        X_there, y_there, traffic = X.to(device), y.to(device), count_traffic()
        ridge(X_there, y_there, 100.0, solver=solver)
    assert max(traffic.largest_upload, traffic.largest_download) <= 900


@pytest.mark.parametrize("solver", [Exact(), PCG(40)], ids=str)
@pytest.mark.parametrize("shape", [(60, 4000), (4000, 60)])
def test_x_on_the_host_goes_to_a_small_device_in_blocks(solver, shape, monkeypatch):
    monkeypatch.setattr(speeds, "_ACCELERATOR", speeds.Speeds(1e12, 1e11, 1e-3, block_elements=1 << 13))
    X, y = make_problem(*shape, 1, dtype=torch.float32)
    with pretend_device() as device:
        traffic = count_traffic()
        solution = ridge(X, y, 100.0, solver=solver, device=device)
        assert solution.coef.device == device and traffic.largest_upload <= X.numel() / 4
        if shape[0] < shape[1] or solver == Exact():  # otherwise vectors of length n outweigh X
            assert traffic.largest_allocation <= X.numel() / 3
        assert_solves(solution, X, y, 100.0)
