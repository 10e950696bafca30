"""Interrupts, threads, forks and changed inputs leave every public object right."""

import contextlib
import copy
import gc
import linecache
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType, ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_problem, numpy, one_out, refit_predictions, solve

import torchsketchridge
from torchsketchridge import (
    PCG,
    Accumulator,
    ColumnBlocks,
    CoordinateDescent,
    Exact,
    LazyColumns,
    RidgeProblem,
    SketchedRidgeHead,
    ridge,
    ridge_cv,
)
from torchsketchridge._backend import threads

PACKAGE = os.path.dirname(torchsketchridge.__file__)
X, Y = make_problem(24, 70, 2)
HELD_OUT = np.concatenate(list(refit_predictions(X, Y, 3.0, one_out(24))))


def interrupt(call, line):
    """Raise KeyboardInterrupt at that line of the package's code. Return how many lines ran."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        # Code that restores a setting is left alone, or the test would change the process.
        if not frame.f_code.co_filename.startswith(PACKAGE) or frame.f_code.co_flags & 0x20:
            return None
        # A `with` line is traced again before its block is closed, where no real interrupt can fall.
        if event != "line" or linecache.getline(frame.f_code.co_filename, frame.f_lineno).lstrip().startswith("with "):
            return trace
        count += 1
        if count == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            call()
    finally:
        sys.settrace(None)
    return count


def interrupted_at_many_lines(make, call, tries):
    lines = interrupt(lambda item=make(): call(item), None)  # noqa: B008
    for line in np.linspace(1, lines, min(tries, lines)).astype(int):
        item = make()
        interrupt(lambda item=item: call(item), line)
        yield item


@pytest.mark.parametrize("solver", [Exact(), PCG(10), CoordinateDescent()], ids=str)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_problem_is_right_after_an_interrupt_anywhere(solver, is_lazy):
    given = LazyColumns(lambda index: X[:, index], X.shape, dtype=X.dtype) if is_lazy else X
    solver = None if is_lazy and isinstance(solver, CoordinateDescent) else solver

    def work(problem):
        problem.solve(Y, 1000.0)
        problem.cv(Y, [1.0, 10.0], refit=False)

    for problem in interrupted_at_many_lines(lambda: RidgeProblem(given, solver=solver), work, 25):
        assert errors(problem.solve(Y, 3.0).coef, solve(X, Y, 3.0)[0]).max() < 1e-6
        assert errors(problem.held_out(Y, 3.0), HELD_OUT).max() < 1e-6


def test_a_head_is_the_old_fit_or_the_new_one_after_an_interrupt():
    fitted = SketchedRidgeHead(70, 2, 1.0, dtype=X.dtype).fit(X, Y)

    def make():
        head = copy.deepcopy(fitted)
        head.alpha = 50.0
        return head

    lines = interrupt(lambda head=make(): head.fit(X, -Y), None)  # noqa: B008
    for line in range(lines - 30, lines + 1):
        head = make()
        interrupt(lambda head=head: head.fit(X, -Y), line)
        coef, intercept = solve(X, Y if head.alpha_ == 1 else -Y, head.alpha_)
        assert errors(head(X), numpy(X) @ coef + intercept).max() < 1e-6


@pytest.mark.parametrize("keep_rows", [True, False])
def test_an_accumulator_has_all_of_a_batch_or_none_after_an_interrupt(keep_rows):
    def make():
        accumulator = Accumulator(70, keep_rows=keep_rows)
        for rows in (slice(4), slice(4, 12)):
            accumulator.update(X[rows], Y[rows])
        return accumulator

    def work(accumulator):
        accumulator.update(X[12:], Y[12:])
        accumulator.state_dict()

    for accumulator in interrupted_at_many_lines(make, work, 60):
        count, head = len(accumulator), SketchedRidgeHead(70, 2, 3.0, dtype=X.dtype).fit(accumulator)
        assert count in (12, 24) and errors(head.weight.T, solve(X[:count], Y[:count], 3.0)[0]).max() < 1e-6


def tensors_in(item):
    seen, waiting = {}, [item]
    while waiting:
        if id(item := waiting.pop()) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
    return [item for item in seen.values() if isinstance(item, torch.Tensor)]


@pytest.mark.parametrize("solver", [Exact(), PCG(10), CoordinateDescent()], ids=str)
@pytest.mark.parametrize("columns", [70, 8])
def test_nothing_that_a_problem_keeps_is_written_to(solver, columns):
    problem = RidgeProblem(X[:, :columns], solver=solver, penalty_factor=torch.arange(columns).clamp_max(1))
    calls = [
        lambda: problem.solve(Y, 5.0),
        lambda: problem.solve(Y, 50.0),
        lambda: problem.cv(Y, cv=3),
        lambda: problem.predictive_variance(X[:2, :columns], 7.0),
        lambda: problem.cv(Y, groups=torch.arange(24) // 2),
        lambda: problem.cv(Y, cv="reml"),
    ]
    for call in calls * 2:
        kept = [(tensor, tensor._version) for tensor in tensors_in(problem)]
        call()
        assert len(kept) > 5 and all(tensor._version == version for tensor, version in kept)


def in_threads(work, items):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(work, items))
    finally:
        sys.setswitchinterval(interval)


def test_threads_share_a_problem():
    problem, alphas = RidgeProblem(X, solver=Exact()), np.geomspace(1e-3, 1e4, 40).tolist()

    def work(alpha):
        learned = torch.tensor(alpha, dtype=X.dtype, requires_grad=True)
        coef = problem.solve(Y, learned).coef
        coef.sum().backward()
        return coef, problem.held_out(Y, 3.0)

    for alpha, (coef, held_out) in zip(alphas, in_threads(work, alphas), strict=True):
        assert errors(coef, solve(X, Y, alpha)[0]).max() < 1e-6 and errors(held_out, HELD_OUT).max() < 1e-6


@pytest.mark.parametrize("keep_rows", [True, False])
def test_threads_share_an_accumulator(keep_rows):
    features, y = make_problem(600, 70, 2)
    accumulator = Accumulator(70, keep_rows=keep_rows)

    def work(rows):
        other = Accumulator(70)
        (other if rows[0] % 3 else accumulator).update(features[rows], y[rows])
        accumulator.merge(other).state_dict()

    in_threads(work, torch.arange(600).split(10))
    head = SketchedRidgeHead(70, 2, 3.0, dtype=X.dtype).fit(accumulator)
    assert len(accumulator) == 600 and errors(head.weight.T, solve(features, y, 3.0)[0]).max() < 1e-6


FORK = """
import multiprocessing, threading, torch
from torchsketchridge import RidgeProblem, ridge
X = torch.randn(600, 8000)
problem, is_inside, may_leave = RidgeProblem(X), threading.Event(), threading.Event()

def waiting_loss(predictions, y):
    is_inside.set()
    may_leave.wait()
    return (predictions - y).square().mean(0)

def work():
    return [solution.coef[0].item() for solution in (problem.solve(X[:, 0], 1e4), ridge(X, X[:, 0], 1e4))]

expected = work()
threading.Thread(target=lambda: problem.cv(X[:, 0], [1e4], loss=waiting_loss), daemon=True).start()
is_inside.wait()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert torch.allclose(torch.tensor(pool.apply_async(work).get(60)), torch.tensor(expected), rtol=1e-2)
may_leave.set()
problem.solve(X[:, 0], 1e4)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_solves_although_another_thread_was_inside_the_problem():
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    result = subprocess.run([sys.executable, "-c", FORK], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("is_shared", [False, True])
def test_openmp_is_not_lowered_where_numpy_runs_on_it(is_shared):
    counts = threading.local()
    counts.openmp = 4
    openmp = SimpleNamespace(user_api="openmp", get_num_threads=lambda: counts.openmp)
    openmp.set_num_threads = lambda count: setattr(counts, "openmp", count)
    blas = SimpleNamespace(user_api="blas", filepath="libmkl_rt.so")
    blas.get_num_threads = lambda: counts.openmp if is_shared else 4
    with threads.Pools([openmp, blas]).openmp_on(1):
        assert (counts.openmp, blas.get_num_threads()) == (4 if is_shared else 1, 4)
    assert counts.openmp == 4


def swap_rows(values):
    values[[3, 200]] = values[[200, 3]]


CHANGES = {
    "one value": lambda values: values.__setitem__((101, 333), values[101, 333] + 1),
    "two rows": swap_rows,
    "two columns": lambda values: swap_rows(values.T),
}
HOLDERS = {
    "array": lambda values: values,
    "tensor": torch.from_numpy,
    "block": lambda values: ColumnBlocks(np.ones(len(values)), torch.from_numpy(values)),
    "batch": lambda values: torch.from_numpy(values)[None],
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("holder", HOLDERS)
def test_any_write_to_x_is_noticed(change, holder):
    values = np.random.default_rng(0).standard_normal((300, 500)).astype("f")
    values[:, 7] *= 1e15
    problem = RidgeProblem(HOLDERS[holder](values))
    CHANGES[change](values)
    with pytest.raises(RuntimeError, match="has changed"):
        problem.solve(np.ones((1, 300) if holder == "batch" else 300))


def test_a_write_to_a_sparse_x_is_noticed():
    values = sp.random(300, 500, 0.3, "csr", random_state=0)
    problem = RidgeProblem(values)
    values.data[12_345] += 1
    with pytest.raises(RuntimeError, match="has changed"):
        problem.solve(np.ones(300))


@pytest.mark.parametrize("chunks", [None, (10, 10)])
@pytest.mark.parametrize("rows", [2, 24, 48])
def test_an_hdf5_file_that_is_written_again_is_refused(chunks, rows, tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "X.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=X.numpy(), chunks=chunks)
    os.utime(path, (0, 0))
    with h5py.File(path) as file:
        dataset = file["X"]
        problem, blocks = RidgeProblem(dataset), ColumnBlocks(dataset)
    with h5py.File(path, "w") as file:
        file["X"] = np.ones((rows, 70))
    for call in (lambda: problem.solve(Y), lambda: ridge(blocks, Y), lambda: ridge(dataset, Y)):
        with pytest.raises(ValueError, match="written to since|has been closed"):
            call()


def test_passes_count_whole_reads_by_this_call():
    features, y = make_problem(3000, 10, 1)
    few, many = (ridge_cv(features, y, [1.0], groups=torch.arange(3000) % k).solution.passes for k in (3, 30))
    assert many <= 2 * few
    problem = RidgeProblem(features)
    problem.solve(y)
    alone = problem.solve(y).passes
    problem.held_out(y)
    assert 1 <= problem.solve(y).passes == alone
