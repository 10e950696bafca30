"""Real processes, with gloo on loopback. Starting them is slow, so one start runs many checks."""

import os
import sys
import traceback
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from oracle import centre, errors, make_problem, make_weights, numpy, penalised_solve, refit_predictions, solve
from pretend import pretend_device
from routes import calls_of, forced, returning
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchsketchridge import (
    PCG,
    ColumnBlocks,
    ColumnShard,
    CoordinateDescent,
    Exact,
    LazyColumns,
    RidgeProblem,
    Sketch,
    SketchedRidgeHead,
    ridge,
    ridge_cv,
    sampling_probabilities,
    sketch_covariance,
)
from torchsketchridge._backend.speeds import Speeds
from torchsketchridge._plan import solves
from torchsketchridge._solvers import base as solvers_base

RANKS = 3
SHARES = [slice(0, 37), slice(37, 37), slice(37, None)]  # uneven, and one is empty


def gathered(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def check_solvers(rank):
    (X, y), weights = make_problem(40, 300, dtype=torch.float32), make_weights(40)
    local = X[:, SHARES[rank]]
    lazy = LazyColumns(lambda index: local[:, index], local.shape, dtype=X.dtype) if rank != 1 else local
    solvers = [(None, 5.0), (Exact(), 0.0), (PCG(30), 5.0), (PCG(30, scheme="leverage"), 5.0)]
    for stored in (local, sp.csr_array(local.numpy()), lazy):
        for solver, alpha in [*solvers, (Sketch(2000, steps=9), 50.0)]:
            solution = ridge(ColumnShard(stored), y, alpha, solver=solver, sample_weight=weights)
            coef, intercept = solve(X, y, alpha, weights)
            assert errors(torch.cat(gathered(solution.coef)), coef).max() < 1e-3
            assert all(torch.equal(dual, solution.dual) for dual in gathered(solution.dual))
            assert errors(solution.predict(ColumnShard(stored)), numpy(X) @ coef + intercept).max() < 2e-3
    repeated = X.double()[torch.arange(40) % 25] * 1e100
    solution = ridge(ColumnShard(repeated[:, SHARES[rank]]), y, 0.0)
    assert errors(torch.cat(gathered(solution.coef)), solve(repeated, y, 0.0)[0]).max() < 1e-6


def check_selection_and_theory(rank):
    X, y = make_problem(40, 300)
    shard = ColumnShard(X[:, SHARES[rank]])
    for cv in ("loo", [(range(30), range(30, 40))]):
        assert errors(ridge_cv(shard, y, cv=cv).losses, ridge_cv(X, y, cv=cv).losses) < 1e-5
    assert len(set(gathered(ridge_cv(shard, y, cv=4).alpha))) == 1
    # Ranks on unlike processors must still make one plan.
    own = Speeds(flops=1e11 * (1 + rank), bandwidth=1e10, latency=1e-3, block_elements=1 << 20)
    with mock.patch.object(solvers_base, "speeds", returning(own)), calls_of(solves, "by_default") as plans:
        ridge(shard, y)
    assert [facts.speeds.flops for facts, _ in plans] == [1e11]
    groups = torch.arange(40) // 7
    splits = [((groups != group).numpy(), (groups == group).numpy()) for group in range(6)]
    refits = np.concatenate(list(refit_predictions(X, y, 50.0, splits)))
    for options in ({"groups": groups}, {"cv": splits, "solver": PCG()}):
        assert errors(ridge_cv(shard, y, [50.0], **options).predictions, refits).max() < 1e-5
    with forced("estimate"):
        assert set(gathered(ridge_cv(shard, y, [1000.0], solver=PCG(20)).cv)) == {"iterative"}
    squares = (centre(X, y)[0] ** 2).sum(0)
    assert (
        errors(torch.cat(gathered(sampling_probabilities(shard, scheme="column_norm"))), squares / squares.sum()) < 1e-9
    )
    whole, part = (sketch_covariance(source, y, 50.0, size=10**5).coef_variance() for source in (X, shard))
    assert errors(torch.cat(gathered(part)), whole).max() < 1e-6


@forced("few bands tried")
def check_penalties(rank):
    X, y = make_problem(40, 300)
    first, second = X[:, :2] if rank == 2 else X[:, :0], X[:, 2:][:, SHARES[rank]]
    shard = ColumnShard(ColumnBlocks(first, second[:, :20], second[:, 20:]))
    whole = ColumnBlocks(X[:, :2], X[:, [*range(2, 22), *range(39, 59)]], X[:, [*range(22, 39), *range(59, 300)]])
    sharded, alone = (RidgeProblem(source, penalty_factor=[0, 1, 3], standardize=True) for source in (shard, whole))
    coef, intercept = penalised_solve(
        torch.cat(whole.blocks, 1), y, 9.0, np.repeat([0, 1, 3], whole.widths), None, True, True
    )
    assert (
        errors(sharded.solve(y, 9.0).predict(shard), numpy(torch.cat(whole.blocks, 1)) @ coef + intercept).max() < 1e-6
    )
    assert errors(sharded.predictive_variance(shard, 9.0), alone.predictive_variance(whole, 9.0)) < 1e-6
    found, expected = (problem.cv(y, cv="reml", alpha_per_block=True) for problem in (sharded, alone))
    assert errors(found.predictions, expected.predictions).max() < 1e-3


def check_shards_on_a_device(rank):
    X, y = make_problem(40, 300, dtype=torch.float32)
    for device in ["cpu", "cuda"][: 1 + torch.cuda.is_available()]:
        for solver in (Exact(), PCG(30), CoordinateDescent()):
            solution = ridge(ColumnShard(X[:, SHARES[rank]]), y, 500.0, solver=solver, device=device)
            assert errors(torch.cat(gathered(solution.coef.cpu())), solve(X, y, 500.0)[0]).max() < 1e-3


def check_traffic_does_not_depend_on_width(rank):
    totals = []
    for width in (200, 2000):
        X, y = make_problem(60, width)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy, pytest.warns(UserWarning):
            ridge(ColumnShard(X[:, SHARES[rank]]), y, solver=PCG(0, max_steps=3))
        totals.append(sum(call.args[0].numel() for call in spy.call_args_list))
    assert totals[0] == totals[1] < 60 * 3 * 6


def check_fit_loader(rank):
    X, labels = make_problem(41, 100, dtype=torch.float32)[0], torch.arange(41) % 3
    dataset, (coef, _) = TensorDataset(X, labels), solve(X, torch.eye(3)[labels], 5.0)
    own_rows = [(X[SHARES[rank]], labels[SHARES[rank]])] if rank != 1 else []
    for loader in (DataLoader(dataset, 4, sampler=DistributedSampler(dataset)), own_rows):
        head = SketchedRidgeHead(100, 3, 5.0).fit_loader(loader, group=dist.group.WORLD)
        assert errors(head.weight.T, coef).max() < 1e-3
        assert all(torch.equal(other, head.weight) for other in gathered(head.weight))
    tokens, tags = X[:40].view(10, 4, 100), labels[:40].view(10, 4)
    loader = DataLoader(TensorDataset(tokens, tags), 2, sampler=DistributedSampler(range(10)))
    shared, alone = (SketchedRidgeHead(100, 3, calibrate=True) for _ in range(2))
    assert errors(shared.fit_loader(loader, group=dist.group.WORLD).weight, alone.fit(tokens, tags).weight).max() < 1e-3
    tall, classes = make_problem(900, 6)[0], torch.arange(900) % 3
    own = slice(*[(0, 890), (890, 890), (890, 900)][rank])
    with forced("moments"):
        streamed = SketchedRidgeHead(6, 3, calibrate=False)
        streamed.fit_loader([(tall[own], classes[own])], group=dist.group.WORLD)
        balanced = SketchedRidgeHead(6, 3, class_weight="balanced")
        balanced.fit_loader([(tall[own], classes[own])], group=dist.group.WORLD)
    assert all(torch.equal(other, balanced.weight) for other in gathered(balanced.weight))
    assert streamed.report_.cv == "gcv" and len(set(gathered(streamed.alpha_))) == 1
    assert errors(streamed.weight.T, solve(tall, torch.eye(3)[classes], streamed.alpha_)[0]).max() < 1e-3
    with pytest.raises(ValueError, match="label 3"):
        head.fit_loader([(X, labels + (rank == 2))], group=dist.group.WORLD)


def check_missing_values(rank):
    X, y = make_problem(30, 60)
    X[::4, ::7] = y[::5, 0] = y[1::3, 1] = torch.nan
    shard = ColumnShard(X.chunk(RANKS, 1)[rank])
    result = ridge_cv(shard, y, cv="reml", alpha_per_target=True, missing="both")
    filled = torch.where(X.isnan(), X.nanmean(0), X)
    for target, rows in enumerate(y.isfinite().T):
        coef, intercept = solve(filled[rows], y[rows, target], float(result.alpha[target]))
        assert errors(result.predict(shard)[:, target], filled.numpy() @ coef + intercept) < 1e-5
    assert all(torch.equal(other, result.variance_share) for other in gathered(result.variance_share))


def check_bad_input_raises_everywhere(rank):
    X, y = make_problem(40, 30)
    unsteady = LazyColumns(lambda index: torch.randn(40, len(index)).double(), (40, 9), dtype=X.dtype)
    for changes, message in [
        ({"local": X * torch.nan}, "NaN"),
        ({"local": X[1:]}, "samples"),
        ({"local": X.float()}, "dtype"),
        ({"local": "text"}, "numeric"),
        ({"local": unsteady}, "second call"),
        ({"y": y + 1}, "y differs between ranks"),
        ({"y": y[1:]}, "samples"),
        ({"y": y.clone().requires_grad_()}, "gradients do not flow"),
        ({"alpha": -1}, "alpha"),
        ({"solver": PCG()}, "solver differs"),
        ({"progress": "loud"}, "progress"),
    ]:
        arguments = {"local": X, "y": y, **(changes if rank == 2 else {})}
        with pytest.raises(ValueError, match=message):
            ridge(ColumnShard(arguments.pop("local")), **arguments)


def check_other_calls_raise_everywhere(rank):
    X, y = make_problem(40, 30)
    shard = ColumnShard(X)
    with pytest.raises(ValueError, match="cv differs"):
        ridge_cv(shard, y, cv=[torch.randperm(40).split(20)])
    with pytest.raises(ValueError, match="scheme"):
        sampling_probabilities(shard, scheme="uniform" if rank else "unknown")
    with pytest.raises(ValueError, match="X_new contains"):
        sketch_covariance(shard, y, size=10**5).margin(X / rank)
    with pytest.raises(ValueError, match="partial sum"):
        ridge(shard, y).predict(X)


def check_ranks_that_are_set_up_differently(rank):
    X, y = make_problem(40, 30)
    shard = ColumnShard(X)
    with pytest.raises(ValueError, match="'auto' differs"):
        SketchedRidgeHead(90, 3, "auto" if rank else 1.0).fit(shard, y)
    with pytest.raises(ValueError, match="function that is called differs"):
        (ridge if rank else ridge_cv)(shard, y)
    with pretend_device() as device, pytest.raises(ValueError, match="type of device"):
        ridge(shard, y, device=device if rank else "cpu")
    torch.set_default_dtype(torch.float64 if rank else torch.float32)
    with pytest.raises(ValueError, match="default dtype"):
        ridge(shard, y)
    with pytest.raises(ValueError, match="default dtype"):
        SketchedRidgeHead(30, 3).fit_loader([(X, y)], group=dist.group.WORLD)
    torch.set_default_dtype(torch.float32)


def check_a_kept_problem(rank):
    (X, y), new = make_problem(40, 300, 200), make_problem(5, 300, seed=1)[0]
    problem, (coef, intercept) = RidgeProblem(ColumnShard(X[:, SHARES[rank]])), solve(X, y, 5.0)
    for targets in (2, 200):
        found = problem.predict(ColumnShard(new[:, SHARES[rank]]), y[:, :targets], 5.0)
        assert errors(found, (new.numpy() @ coef + intercept)[:, :targets]).max() < 1e-6


def check_ranks_that_round_differently(rank):
    X, y = make_problem(200, 900)
    local = X[:, rank::RANKS] * (rank != 1)  # one rank's probabilities are all zero
    whole = torch.cat(gathered(local), 1)
    scheme = sampling_probabilities(ColumnShard(local), scheme="column_norm")
    qr = torch.linalg.qr
    with mock.patch.object(torch.linalg, "qr", lambda A: qr(A * (1 + 1e-7 * torch.randn_like(A)))):
        solution = ridge(ColumnShard(local), y, 5.0, solver=PCG(50, scheme=scheme), tol=1e-9)
    assert errors(torch.cat(gathered(solution.coef)), solve(whole, y, 5.0)[0]).max() < 1e-9


def check_a_dead_rank_ends_the_others(rank):
    X, y = make_problem(40, 30)

    def columns(index):
        if rank == 1:
            os._exit(0)
        return X[:, index]

    with pytest.raises(RuntimeError, match="(?i)connection|closed|reset"):
        ridge(ColumnShard(LazyColumns(columns, X.shape, dtype=X.dtype)), y)


CHECKS = [name for name in globals() if name.startswith("check_")]  # the last of which kills a rank


def run_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    for name in CHECKS:  # each has a group of its own, so that a failure cannot leave the next out of step
        torch.manual_seed(rank)
        dist.init_process_group("gloo", (folder / name).as_uri(), timedelta(seconds=60), RANKS, rank)
        try:
            globals()[name](rank)
            report = "passed"
        except BaseException:
            report = traceback.format_exc()
        (folder / f"{name}.{rank}").write_text(report)
        dist.destroy_process_group()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    mp.spawn(run_rank, (folder,), RANKS)
    return folder


@pytest.mark.skipif(sys.platform == "win32", reason="needs a loopback interface by name")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.cuda] * name.endswith("on_a_device")) for name in CHECKS]
)
def test_ranks(reports, name):
    found = [path.read_text() for path in reports.glob(f"{name}.?")]
    assert set(found) == {"passed"}, "\n".join(found)


def test_a_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        ridge(ColumnShard(torch.ones(3, 2)), torch.ones(3))
