"""The estimates of peak memory against measured peaks, and calls under a limit on the address space."""

import subprocess
import sys

import pytest
import torch
from peak_memory import extra_bytes

from torchsketchridge import Accumulator, Exact, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge._backend import memory
from torchsketchridge._solvers import base

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")

CALLS = {
    "coefficients": ("X, y = torch.randn(100, 50_000), torch.randn(100, 600)", "ridge(X, y, 1e3)"),
    "scaled": ("X, y = torch.randn(100, 50_000), torch.randn(100, 600)", "ridge(X, y, 1e3, standardize=True)"),
    "gram": ("X, y = torch.randn(3300, 3400), torch.randn(3300)", "ridge(X, y, 1e3, solver=Exact())"),
    "columns": ("X, y = torch.randn(10, 2_000_000), torch.randn(10)", "ridge(X, y)"),
    "covariates": (
        "X, y, f = torch.randn(150, 50_000), torch.randn(150), torch.arange(50_000) >= 100",
        "ridge(X, y, 1e4, penalty_factor=f.float())",
    ),
    "tall search": ("X, y = torch.randn(1_500_000, 4), torch.randn(1_500_000)", "ridge_cv(X, y, [1.0, 10.0])"),
    "search and refit": ("X, y = torch.randn(200, 500), torch.randn(200, 10_000)", "ridge_cv(X, y, [1e3])"),
    "moments": (
        "X, y = torch.randn(4500, 1600), torch.arange(4500) % 3",
        "Accumulator(1600, keep_rows=False).update(X, y)",
    ),
}


def leave(monkeypatch, size):
    for module in (memory, base):
        monkeypatch.setattr(module, "free_bytes", lambda _: size)


@pytest.fixture(scope="module")
def peaks():
    """Measure every call in one process, since starting one takes as long as a call."""
    measured = extra_bytes("", *(work for pair in CALLS.values() for work in pair))
    return dict(zip(CALLS, measured[1::2], strict=True))


@pytest.mark.parametrize("name", CALLS)
def test_a_call_asks_for_about_what_it_takes(name, peaks, monkeypatch):
    (setup, call), taken = CALLS[name], peaks[name]
    names = {"torch": torch, "ridge": ridge, "ridge_cv": ridge_cv, "Exact": Exact, "Accumulator": Accumulator}
    exec(setup, names)
    leave(monkeypatch, 1.5 * taken)
    exec(call, names)
    leave(monkeypatch, 0.7 * taken)
    with pytest.raises(MemoryError, match=r"needs [\d.]+ GiB"):
        exec(call, names)


def test_room_for_the_refit_is_asked_for_before_the_search(monkeypatch):
    def loss(predictions, y):
        raise AssertionError("the search began")

    leave(monkeypatch, 150e6)  # enough for the search alone
    X, y = torch.randn(300, 1000), torch.randn(300, 10_000)
    with pytest.raises(MemoryError, match="needs"):
        ridge_cv(X, y, [1e3], loss=loss)
    assert ridge_cv(X, y, [1e3], refit=False).alpha == 1e3


def test_a_fallback_that_cannot_fit_is_refused_in_place_of_a_useless_answer(monkeypatch):
    X = torch.randn(1200, 5).double() @ torch.randn(5, 1300).double()
    leave(monkeypatch, 70e6)  # enough for a Gram matrix, but not for QR
    with pytest.raises(MemoryError, match="so small an alpha"):
        ridge(X, torch.randn(1200), 0.0)


def test_each_batch_of_a_stream_is_judged_and_a_refused_one_changes_nothing(monkeypatch):
    accumulator, batch = Accumulator(100_000), (torch.ones(50, 100_000), torch.ones(50))
    leave(monkeypatch, 10e6)
    with pytest.raises(MemoryError, match="holding another"):
        for _ in range(30):
            accumulator.update(*batch)
    held = len(accumulator)
    assert 0 < held <= 250
    leave(monkeypatch, 1e9)
    accumulator.update(*batch)
    assert len(accumulator) == held + 50


def test_the_allocators_own_error_becomes_ours_and_no_other_does():
    head, loader = SketchedRidgeHead(3, 1), [(torch.ones(2, 3), torch.ones(2))]
    with pytest.raises(MemoryError, match="ran out") as caught:
        head.fit_loader(loader, lambda _: torch.empty(2**55))
    assert isinstance(caught.value, ValueError)
    with pytest.raises(RuntimeError, match="shapes"):
        head.fit_loader(loader, lambda inputs: inputs @ inputs)


_LIMITED = """
import resource, psutil, torch
from torchsketchridge import *

X = torch.empty(500, 20_000).normal_()
y = X[:, :1].clone()
calls = [
    lambda: ridge_cv(X, y).solution.predict,
    lambda: ridge(X, y, 1.0, dtype=torch.float64, solver=Exact()).predict,
    lambda: SketchedRidgeHead(20_000, 1, 1.0).fit_loader(zip(X.split(20), y.split(20))),
]
for megabytes in (2, 15, 30, 55, 80, 120, 500):
    for call in calls:
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + megabytes * 2**20, -1))
        try:
            call()
            print("finished")
        except MemoryError as error:
            assert isinstance(error, ValueError)
            print("refused")
        resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
"""


@on_linux
def test_under_ulimit_a_call_finishes_or_gives_our_refusal(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    done = subprocess.run([sys.executable, "-c", _LIMITED], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    outcomes = done.stdout.split()
    assert outcomes[:3] == ["refused"] * 3 and outcomes[-3:] == ["finished"] * 3
