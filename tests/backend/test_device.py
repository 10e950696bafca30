"""What would make a GPU slow or run it out of memory, counted on the pretend device."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from oracle import assert_solves, errors, make_problem, make_weights, numpy, refit_losses, solve
from pretend import DEVICE, count_traffic, pretend_device
from routes import AS_IF_LARGE, allowed, forced

from torchsketchridge import (
    PCG,
    Accumulator,
    ColumnBlocks,
    Exact,
    RidgeProblem,
    SketchedRidgeHead,
    ridge,
    ridge_cv,
)
from torchsketchridge._backend import factor, host, memory, products, speeds
from torchsketchridge._backend.precision import HALF
from torchsketchridge._solvers.sketch.sampling import Randomness, draw_indices
from torchsketchridge.sklearn import RidgeCV


@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
@pytest.mark.parametrize(("size", "alpha"), [(0, 1.0), (50, 1.0), (50, [1.0, 2.0, 3.0, 4.0])])
def test_a_step_waits_for_the_device_once(size, alpha):
    X, y = make_problem(300, 900, 4, dtype=torch.float32)
    waits = []
    with pretend_device() as device:
        for steps in (3, 13):
            X_there, traffic = X.to(device), count_traffic()
            assert ridge(X_there, y, alpha, solver=PCG(size, max_steps=steps)).steps == steps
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
@forced("small blocks on a device")
def test_x_on_the_host_goes_to_a_small_device_in_blocks(solver, shape, monkeypatch):
    X, y = make_problem(*shape, 1, dtype=torch.float32)
    monkeypatch.setattr(memory, "free_bytes", lambda _: X.nbytes)
    with pretend_device() as device:
        traffic = count_traffic()
        solution = ridge(X, y, 100.0, solver=solver, device=device)
        assert solution.coef.device == device and traffic.largest_upload <= X.numel() / 4
        if shape[0] < shape[1] or solver == Exact():  # otherwise vectors of length n outweigh X
            assert traffic.largest_allocation <= X.numel() / 3
        assert_solves(solution, X, y, 100.0)


def test_x_on_the_host_is_uploaded_once_if_it_fits():
    X, y = make_problem(200, 3000, 2, dtype=torch.float32)
    with pretend_device() as device:
        traffic = count_traffic()
        solution = ridge(X.numpy(), y, 100.0, solver=PCG(40), device=device)
        assert solution.passes > 10 and traffic.uploaded < 1.1 * X.numel()
        assert_solves(solution, X, y, 100.0)


def test_speeds_follow_the_card():
    memory_bus = {"memory_clock_rate": 1.6e6, "memory_bus_width": 5120}
    server = speeds.from_properties(SimpleNamespace(major=8, minor=0, multi_processor_count=108, **memory_bus))
    desktop = speeds.from_properties(SimpleNamespace(major=8, minor=9, multi_processor_count=128, clock_rate=2.5e6))
    assert server.rate(torch.float64) > 5 * desktop.rate(torch.float64) and desktop.flops > 2 * server.flops
    assert 1e12 < server.bandwidth < 2.1e12 and server.rough_speed_up > desktop.rough_speed_up > 1


@pytest.mark.parametrize("shape", [(100, 603), (603, 50)])
@pytest.mark.parametrize(("alpha", "scale"), [(1e3, 1), (1.0, 1), (1e-3, 1), (1e12, 1e6), (1e-12, 1e-6)])
@forced(*AS_IF_LARGE, "tensor cores", "small tiles", "inverted blocks")
def test_a_gram_matrix_from_tensor_cores_is_refined(accelerator, shape, alpha, scale):
    X, y = make_problem(*shape, decay=1, dtype=torch.float32)
    solution = ridge((X * scale).to(accelerator), y, alpha, solver=Exact(), tol=1e-5)
    assert solution.steps > 1
    assert_solves(solution, X * scale, y, alpha, 1e-5)


@pytest.mark.parametrize("solver", [Exact(), PCG(30)], ids=str)
@pytest.mark.parametrize("alpha", [10.0, 1e7])
@forced(*AS_IF_LARGE)
def test_the_caller_s_tf32_cannot_break_the_bound(device, solver, alpha, tf32):
    X, y = make_problem(80, 500, dtype=torch.float32)
    assert_solves(ridge(X.to(device), y, alpha, solver=solver, tol=1e-5), X, y, alpha, 1e-5)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1, 1e9])
@pytest.mark.parametrize("by_columns", [False, True])
def test_tensor_cores_keep_ten_bits_at_any_scale_and_touch_no_flag(accelerator, size, by_columns):
    block, flag = size * torch.randn(43, 99), torch.backends.cuda.matmul.fp32_precision
    there = block.T.contiguous().to(accelerator).T if by_columns else block.to(accelerator)
    found = products.gram(there, HALF).cpu()
    assert torch.backends.cuda.matmul.fp32_precision == flag
    norms = block.double().norm(dim=1)
    assert 1e-5 < ((found - block.double() @ block.double().T) / norms / norms[:, None]).abs().max() < 2**-10


@pytest.mark.filterwarnings("ignore::torchsketchridge.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("weights", [None, make_weights(200)], ids=["plain", "zero weights"])
def test_steps_do_not_copy_x(dtype, weights):
    (X, y), allocated = make_problem(200, 3000, 2, decay=0.2), []
    with pretend_device() as device:
        for steps in (3, 9):
            X_there, traffic = X.to(dtype).to(device), count_traffic()
            ridge(X_there, y, 1.0, solver=PCG(0, max_steps=steps), sample_weight=weights)
            allocated.append(traffic.written)
    assert allocated[1] - allocated[0] < 6 * X.numel() / 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("unused", [0.0, 6e4, torch.nan, torch.inf])
def test_rows_of_zero_weight_never_matter_to_whole_products(device, dtype, unused):
    (X, y), weights = make_problem(60, 500, 2, dtype=dtype), make_weights(60)
    spoiled = X.masked_fill(weights[:, None] == 0, unused).to(device)
    assert_solves(ridge(spoiled, y, 300.0, solver=PCG(0), sample_weight=weights), X, y, 300.0, sample_weight=weights)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("mixed_dtypes", [(), (torch.float16,)])
@pytest.mark.parametrize("solver", [PCG(0), Exact()], ids=str)
@forced(*AS_IF_LARGE)
def test_a_card_may_lack_a_mixed_product(dtype, mixed_dtypes, solver):
    X, y = make_problem(40, 200, dtype=dtype)
    with pretend_device() as device, allowed("tensor cores"):
        count_traffic(mixed_dtypes=mixed_dtypes)
        assert_solves(ridge(X.to(device), y, 300.0, solver=solver), X, y, 300.0)


def test_targets_that_share_an_alpha_share_a_factor(device, monkeypatch):
    matrix, right, shifts = torch.randn(9, 9).double(), torch.randn(9, 60).double(), np.arange(60) * 7 % 20 + 1.0
    matrix, cholesky, counts = matrix @ matrix.T, torch.linalg.cholesky_ex, []
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda batch: counts.append(len(batch)) or cholesky(batch))
    found = factor.shifted_solves(matrix.to(device), shifts, right.to(device)).cpu()
    torch.testing.assert_close(matrix @ found + found * torch.tensor(shifts), right)
    assert sum(counts) == 20


def operations_to_choose_alpha(n, p, method, alphas=None):
    X, y = make_problem(n, p, dtype=torch.float32)
    with pretend_device() as device:
        X_there, traffic = X.to(device), count_traffic()
        assert ridge_cv(X_there, y, alphas).cv == method
    return traffic.operations


def test_choosing_alpha_launches_few_operations():
    assert operations_to_choose_alpha(600, 6000, "loo") < 300


@forced("estimate")
def test_the_estimate_launches_few_operations():
    assert operations_to_choose_alpha(600, 6000, "iterative") < 1900


@pytest.mark.parametrize("reduction", ["tridiagonal"], indirect=True)
def test_all_alphas_share_the_launches_of_a_reduction(reduction):
    few, many = (operations_to_choose_alpha(100, 900, "loo", np.logspace(-2, 6, count)) for count in (3, 30))
    assert many < 1.1 * few


@forced("small segments", "small blocks on a device")
def test_a_loader_s_batches_do_not_wait_and_are_held_once():
    X, labels, waits = torch.randn(64, 40_000), torch.arange(64) % 3, []
    with pretend_device() as device:
        for size in (32, 2):
            head, batches = (
                SketchedRidgeHead(40_000, 3, 1e4, device=device),
                list(zip(X.to(device).split(size), labels.split(size), strict=True)),
            )
            traffic = count_traffic()
            head.fit_loader(batches)
            waits.append(traffic.waits - 2 * len(batches))  # the segments, one a batch here, wait on the host once
            assert traffic.peak_bytes < 1.7 * X.nbytes
    assert waits[1] <= waits[0]


def test_the_host_takes_over_a_factorisation_that_fails(monkeypatch):
    def failing(routine):
        def call(matrix, *arguments, **options):
            if not matrix.is_cpu:
                raise torch.linalg.LinAlgError("did not converge")
            return routine(matrix, *arguments, **options)

        return call

    for name in ("eigh", "svd"):
        monkeypatch.setattr(torch.linalg, name, failing(getattr(torch.linalg, name)))
    X, y = make_problem(30, 80)
    X[1] = X[0]
    with pretend_device() as device:
        assert_solves(ridge(X.to(device), y, 0.0), X, y, 0.0)
        assert factor.eigh(torch.eye(3).to(device))[1].device == device


@pytest.fixture
def crowded():
    """A device that has room for only so many bytes, although it reports plenty."""
    with pretend_device(), forced("medium blocks on a device"):
        yield lambda size: count_traffic(free_bytes=size)


def test_the_default_iterates_when_a_gram_matrix_runs_out_of_memory(crowded):
    X, y = make_problem(900, 1000, 1, dtype=torch.float32)
    problem = RidgeProblem(X.to(DEVICE))
    crowded(X.nbytes * 1.6)
    solution = problem.solve(y, 1e4)
    with pytest.raises(torch.OutOfMemoryError):
        ridge(problem._execution.arguments.X, y, 1e4, solver=Exact())
    crowded(np.inf)
    assert isinstance(solution.solver, PCG) and problem.solve(y, 1e4).solver == Exact()
    assert_solves(solution, X, y, 1e4)


@pytest.mark.filterwarnings("ignore:The chosen alpha")
def test_choosing_alpha_iterates_when_it_runs_out_of_memory(crowded):
    (X, y), alphas = make_problem(1500, 1600, 1, dtype=torch.float32), [3e4, 3e5]
    X_there, splits = X.to(DEVICE), [(np.arange(1000), np.arange(1000, 1500))]
    crowded(X.nbytes * 1.5)
    by_rows, by_split = ridge_cv(X_there, y, alphas), ridge_cv(X_there, y, alphas, cv=iter(splits))
    estimator = RidgeCV(alphas, cv="auto", device=DEVICE).fit(X.numpy(), y.numpy())
    crowded(np.inf)
    assert by_rows.cv != "loo" and by_rows.alpha == estimator.alpha_ == ridge_cv(X, y, alphas, cv="loo").alpha
    np.testing.assert_allclose(numpy(by_split.losses), refit_losses(X, y, alphas, splits)[:, 0], rtol=1e-2)


@pytest.mark.parametrize("factors", [None, [[1.0, 1.0], [1.0, 1.0]]])
def test_the_uploaded_x_is_given_up_before_the_method_is(crowded, factors):
    (X, y), weights = make_problem(300, 9000, 2, dtype=torch.float32), make_weights(300) + 1
    traffic = crowded(X.nbytes * 1.05)
    blocks = ColumnBlocks(X[:, :10], X[:, 10:])
    solution = ridge(blocks, y, 1e4, solver=Exact(), sample_weight=weights, penalty_factor=factors, device=DEVICE)
    assert traffic.peak_bytes > X.nbytes and traffic.uploaded > 3 * X.numel()
    assert_solves(solution, X, y, 1e4, sample_weight=weights)


def test_the_uploaded_x_makes_way_for_y_and_for_variances(crowded):
    X, y = make_problem(300, 9000, 40, dtype=torch.float32)
    crowded(X.nbytes + 20_000)
    assert_solves(ridge(X, y, 1e4, device=DEVICE), X, y, 1e4)
    crowded(X.nbytes * 1.2)
    found = RidgeProblem(X, device=DEVICE).predictive_variance(X[:3], 1e4)
    assert errors(found, RidgeProblem(X).predictive_variance(X[:3], 1e4)) < 1e-4


@forced("no float64")
def test_a_device_without_float64_is_solved_on_the_host():
    X, y = make_problem(90, 8, dtype=torch.float32)
    with pretend_device() as device:
        count_traffic(has_float64=False)
        X_there, y_there, weights, alpha = (part.to(device) for part in (X, y, torch.rand(90), torch.ones(3)))
        solution = ridge(X_there, y_there, alpha, sample_weight=weights, penalty_factor=alpha[:1].expand(8))
        assert solution.predict(X_there).device == device
        assert_solves(solution, X, y, 1.0, sample_weight=weights)
        assert ridge_cv(X_there, y_there, alpha_per_target=True).predictions.device == device
        assert errors(ridge(X.double(), y, device=device).coef, solve(X, y)[0]).max() < 1e-3
        assert errors(RidgeCV([1.0]).fit(X_there, y_there).coef_.T, solve(X, y)[0]).max() < 1e-3
        accumulator = Accumulator(8, keep_rows=False)
        accumulator.update(X_there, y_there)
        head = SketchedRidgeHead(8, 3, [1.0, 1.0, 1.0], device=device).fit(accumulator)
        assert errors(head.weight.T, solve(X, y)[0]).max() < 1e-3


def test_free_memory_on_cuda_counts_the_cache_and_the_cap_if_the_allocator_can(monkeypatch):
    counts = {"allocated_bytes": {"all": {"current": 10}}, "reserved_bytes": {"all": {"current": 30}}}
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (60, 100))
    monkeypatch.setattr(torch.cuda, "memory_stats_as_nested_dict", lambda _: counts)
    answers = mock.Mock(side_effect=[1.0, 0.5, RuntimeError("CUDAPluggableAllocator does not yet support this")])
    monkeypatch.setattr(torch.cuda, "get_per_process_memory_fraction", answers)
    assert [memory.free_bytes(torch.device("cuda")) for _ in range(3)] == [80, 40, 60]


@pytest.mark.parametrize(("kind", "is_pinned", "is_safe"), [("cuda", 0, True), ("cuda", 1, False), ("mps", 0, False)])
def test_a_copy_is_waited_for_if_its_source_could_change_under_it(kind, is_pinned, is_safe):
    source = SimpleNamespace(is_cpu=True, is_pinned=lambda: is_pinned)
    assert host.may_send_early(source, torch.device(kind)) == is_safe


def test_an_upload_waits_for_the_last_block_only_once_the_next_is_packed(monkeypatch):
    cuda, calls = torch.device("cuda"), mock.Mock()
    calls.empty_like.return_value.copy_.return_value = calls.packed
    monkeypatch.setattr(torch, "empty_like", calls.empty_like)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: calls.stream)
    assert host.upload(torch.ones(3), cuda) is calls.packed.to.return_value
    names = [name for name, *_ in calls.mock_calls]
    assert names == ["empty_like", "empty_like().copy_", "stream.synchronize", "packed.to"]
    assert calls.empty_like.call_args.kwargs == {"pin_memory": True}
    calls.packed.to.assert_called_once_with(cuda, non_blocking=True)


def test_x_on_a_device_comes_to_the_host_once_if_the_work_is_there(accelerator):
    X, y = make_problem(200, 3000, 2, dtype=torch.float32)
    X_there, traffic = X.to(accelerator), count_traffic()
    solution = ridge(X_there, y, 100.0, solver=PCG(40), device="cpu")
    assert solution.passes > 10 and traffic.waits <= 2
    assert_solves(solution, X, y, 100.0)


def test_a_generator_without_float64_seeds_one_on_the_host(monkeypatch):
    monkeypatch.setattr(Randomness, "seeds", lambda *_: [7])
    weights = torch.rand(50, dtype=torch.float64)
    drawn = draw_indices(weights, 20, SimpleNamespace(device=torch.device("mps")))
    assert drawn.equal(torch.multinomial(weights, 20, True, generator=torch.Generator().manual_seed(7)))
