"""Memory as a promise: what is never copied, and what is refused before it starts."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import make_problem
from peak_memory import extra_bytes

from torchsketchridge import PCG, Accumulator, Exact, LazyColumns, Sketch, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge._backend import memory


def test_a_dense_x_is_never_copied():
    setup = "X, y = torch.randn(500, 100_000), torch.randn(500, 2); half = X.half()"
    works = [
        "ridge(X, y, 1e5, solver=Exact())",
        "ridge(X.numpy(), y, 1e5, solver=PCG())",
        "ridge(half, y, 1e5, sample_weight=torch.arange(500) % 9)",
        "ridge_cv(X.T.reshape(-1, 500)[:, :250], torch.randn(100_000), [1.0, 1e9])",
    ]
    assert max(extra_bytes(setup, *works)) < 200e6 / 2


def test_a_batch_is_never_copied():
    setup = "X = torch.randn(500, 100_000); many = X.view(10, 10, 25, 20_000).transpose(0, 1)"
    works = ["ridge(X[None], X[None, :, 0], 1e4, tol=1e-6)", "ridge(many, many[..., 0], 1e4, tol=1e-6)"]
    assert max(extra_bytes(setup, *works)) < 200e6 / 2


def test_sparse_x_takes_at_most_three_times_its_bytes():
    setup = """
index = np.sort(np.random.default_rng(0).integers(80, size=(4000, 1000)) + 80 * np.arange(1000), 1)
X = sp.csr_array((np.ones(4_000_000, "f"), index.astype("i").ravel(), np.arange(4001, dtype="i") * 1000))
by_columns, y = X.tocsc(), np.arange(4000.0)
"""
    works = ["ridge(X, y, 1e3)", "ridge(by_columns, y, 1e3, solver=PCG(100))", "ridge(X, y, 1e3, sample_weight=y % 99)"]
    assert max(extra_bytes(setup, *works)) < 3 * 32e6


def test_a_gram_matrix_is_freed_before_the_next_is_formed():
    setup = "X = torch.randn(2000, 5) @ torch.randn(5, 2100); y = torch.randn(2000)"
    (peak,) = extra_bytes(setup, "assert ridge(X, y, 1e-3, solver=Exact()).converged")
    assert peak < 8 * 2000**2 * 2.5 + 10e6  # the float64 matrix and its factor, without the float32 pair


def test_predictions_for_many_targets_hold_no_coefficients():
    setup = "X, y = torch.randn(300, 20_000), torch.randn(300, 3000)"
    assert extra_bytes(setup, "RidgeProblem(X).predict(X[:200], y, 1e4)")[0] < 4 * 20_000 * 3000 / 4


def test_a_problem_too_large_for_memory_is_refused_with_its_size():
    def never(index):
        raise AssertionError("X was read")

    huge = LazyColumns(never, (1_000_000, 2_000_000), dtype=torch.float32)
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GiB.*PCG") as caught:
        ridge(huge, torch.randn(1_000_000), solver=Exact())
    assert isinstance(caught.value, ValueError)
    with pytest.raises(MemoryError, match="sketch of size"):
        ridge(*make_problem(), solver=Sketch(10**12, scheme="uniform"))


def enormous(*shape):
    return torch.ones(1).expand(shape)


@pytest.mark.parametrize(
    ("request_", "cure"),
    [
        (lambda: ridge(enormous(4, 20, 500_000), torch.ones(4, 20, 100_000)), "fewer problems"),
        (lambda: ridge(sp.csr_array((3, 2**36)), np.ones(3)), "hash the features"),
        (lambda: ridge_cv(enormous(20, 10**8), torch.ones(20, 10**4)), "fewer targets"),
        (lambda: Accumulator(500).update(torch.ones(2, 500), torch.tensor([0, 10**9])), "number the classes"),
        (lambda: SketchedRidgeHead(500, 10**9), "number the classes"),
    ],
)
def test_an_oversized_request_is_refused_before_any_work(request_, cure):
    with pytest.raises(MemoryError, match=rf"needs [\d,.]+ GiB.*{cure}"):
        request_()


@pytest.mark.parametrize("solver", [None, PCG()], ids=str)
def test_the_cure_for_a_tiny_alpha_on_many_rows_works(solver):
    X, y = sp.eye(300_000, 400_000), np.arange(300_000.0)
    with pytest.raises(MemoryError, match="Raise alpha to") as caught:
        ridge(X, y, 1e-30, solver=solver, fit_intercept=False)
    alpha = float(re.search(r"Raise alpha to (\S+)", str(caught.value))[1])
    assert ridge(X, y, alpha, solver=solver, fit_intercept=False).converged


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/job/step", {"job/memory.max": 900, "job/memory.stat": "anon 200", "job/step/memory.max": "max"}, 700),
        ("0::/on/the/host", {"memory.max": 500, "memory.stat": "file 9\nanon 100"}, 400),
        (
            "5:cpu:/other\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 800, "memory/job/memory.stat": "rss 1\ntotal_rss 50"},
            750,
        ),
        ("0::/", {}, 4096),
    ],
)
def test_the_limits_of_control_groups_are_read(membership, files, free, tmp_path, monkeypatch):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=4096))
    assert memory.free_bytes(torch.device("cpu")) == free


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_on_the_address_space_is_read():
    program = """
import resource, torch, torchsketchridge
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, -1))
torchsketchridge.ridge(torch.ones(1).expand(12_000, 12_000), torch.ones(12_000), solver=torchsketchridge.Exact())
"""
    assert "needs 1.3 GiB" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
