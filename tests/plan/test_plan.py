"""The choices of method, as functions of shapes that are too large to solve in a test."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from oracle import assert_solves, make_problem

from torchsketchridge import PCG, Exact, ridge
from torchsketchridge._backend.precision import DOUBLE, INTEGER, SINGLE
from torchsketchridge._backend.speeds import speeds
from torchsketchridge._plan import costs
from torchsketchridge._plan import held_out as selection
from torchsketchridge._plan import solves as plan
from torchsketchridge._plan.costs import ProblemFacts
from torchsketchridge._plan.solves import Request
from torchsketchridge._storage.base import Footprint


def dense(n, p, **changes):
    """Float32 in memory, with a mean eigenvalue of 1."""
    footprint = Footprint(stored_bytes=4 * n * p, kernel_values=n * p)
    facts = {"n_rows": n, "n_columns": p, "is_dual": n <= p, "precision": torch.float32, "footprint": footprint}
    facts |= {"speeds": speeds(torch.device("cpu")), "free_bytes": 16e9}
    return ProblemFacts(**facts | {"mean_eigenvalue": 1.0, "float64_rounding": 2e-15 * n**0.5} | changes)


HEADLINE, TEN = dense(8000, 57_344), Request(10, 1.0, 1e-3)


def methods(attempts):
    return [(attempt.algorithm.value, attempt.dtype.itemsize) for attempt in attempts]


def test_a_large_problem_iterates_with_a_sketch_and_can_fall_back():
    attempts = plan.by_default(HEADLINE, TEN)
    assert methods(attempts) == [("krylov", 4), ("krylov", 8), ("gram", 4), ("gram", 8), ("qr", 8), ("truncated", 8)]
    assert 1000 <= attempts[0].sketch_size <= 4000 and 50 < attempts[0].break_even_steps < 200


def test_rows_that_the_kernels_can_read_are_swept_first():
    facts = replace(HEADLINE, has_row_kernel=True)
    attempts = plan.by_default(facts, TEN)
    assert methods(attempts)[:2] == [("sweeps", 4), ("krylov", 4)] and attempts[0].block_height == 16
    assert plan.by_default(facts, replace(TEN, alphas=10))[0].algorithm.value == "krylov"
    assert plan.by_default(facts, Request(1000, 1.0, 1e-3))[0].algorithm.value == "gram"


def test_deflation_keeps_its_dense_directions_within_memory():
    text = dense(8000, 20_000_000, footprint=Footprint(stored_bytes=8e8, sparse_values=1e8))
    assert [most for _, most in plan.by_sweeps(text, TEN)[0].deflation] == [1, 1]
    assert plan.by_sweeps(HEADLINE, TEN)[0].deflation[-1] == (384, 96)


@pytest.mark.parametrize(("threads", "method"), [(8, "sweeps"), (32, "sweeps"), (128, "krylov")])
def test_sweeps_give_way_where_barriers_would_cost_more_than_they_save(threads, method):
    first = plan.by_default(replace(HEADLINE, has_row_kernel=True, threads=threads), TEN)[0]
    assert first.algorithm.value == method
    if method == "sweeps":
        layout = 10, first.block_height, first.threads
        assert costs.work_between_barriers(HEADLINE, *layout) > costs.barrier_seconds(*layout)


@pytest.mark.parametrize(
    ("facts", "request_"),
    [
        (dense(300, 6000), TEN),
        (dense(100_000, 200), TEN),
        (HEADLINE, Request(1000, 1.0, 1e-3)),
        (HEADLINE, Request(10, 0.0, 1e-3)),
        (dense(8000, 57_344, factorised=torch.float32, has_reduction=True), TEN),
        (dense(2000, 30_000, expected_solves=20), Request(1, 1.0, 1e-3)),
    ],
    ids=["few rows", "tall", "many targets", "no penalty", "factorised", "kept"],
)
def test_these_are_solved_directly(facts, request_):
    assert plan.by_default(facts, request_)[0].algorithm.value == "gram"


def test_only_what_fits_is_tried():
    assert {attempt.algorithm.value for attempt in plan.by_default(dense(200_000, 10**6), TEN)} == {"krylov"}
    assert methods(plan.directly(replace(HEADLINE, free_bytes=1e9), TEN))[-1] == ("gram", 4)


def test_many_targets_are_spot_checked_first():
    attempts = plan.directly(HEADLINE, Request(1000, 1.0, 1e-3, may_spot_check=True))
    assert methods(attempts)[:2] == [("gram, spot-checked", 4), ("gram", 4)]


def test_pcg_hands_over_only_what_it_cannot_confirm():
    assert all(attempt.follows_a_stall for attempt in plan.by_krylov(HEADLINE, TEN, None)[1:])
    X, y = make_problem(40, 200)
    assert ridge(X, y, 1e-30, solver=PCG()).solver == Exact()
    assert isinstance(ridge(X, y, 1e-2, solver=PCG()).solver, PCG)
    stalled = ridge(X, y, 1e-3, solver=PCG(), tol=1e-12)
    assert stalled.solver == Exact() and stalled.steps > 3
    assert_solves(stalled, X, y, 1e-3, tol=1e-12)


def test_a_slow_trend_ends_the_steps():
    def history(rate, steps):
        return [np.array([rate**step]) for step in range(steps)]

    assert plan.is_too_slow(history(0.99, 30), 1e-3, 100)
    assert not plan.is_too_slow(history(0.8, 30), 1e-6, 100) and not plan.is_too_slow(history(0.99, 10), 1e-3, 100)


def test_leave_one_out_is_estimated_only_where_that_saves_seconds():
    assert selection.estimate_steps(HEADLINE, 19, 10, 1e-6, False) > 60
    assert not selection.estimate_steps(dense(1000, 20_000), 19, 10, 1e-6, False)
    assert not selection.estimate_steps(dense(2000, 20_000), 10, 10_000, 1e-6, False)


def test_exact_leave_one_out_reduces_large_matrices_to_tridiagonal_form():
    assert selection.prefers_tridiagonal(HEADLINE, 19, 10)
    assert not selection.prefers_tridiagonal(dense(500, 57_344), 19, 10)
    assert not selection.prefers_tridiagonal(dense(2000, 57_344), 200, 10)


def folds(sizes, alphas=10, targets=10, alpha=0.1, are_complements=True, may_factorise=True, may_iterate=True):
    complements = np.full(len(sizes), are_complements)
    return selection.SplitFacts(
        np.array(sizes), complements, 1, alphas, targets, alpha, 1e-3, may_factorise, may_iterate
    )


@pytest.mark.parametrize(
    ("facts", "splits", "route"),
    [
        (dense(3000, 50_000), folds([10] * 300), "factorisation"),
        (dense(100_000, 200), folds([20_000] * 5), "gram"),
        (dense(600, 20_000), folds([100] * 5, are_complements=False), "gram"),
        (HEADLINE, folds([1600] * 5), "krylov on gram"),
        (dense(200_000, 10**6), folds([40_000] * 5), "krylov"),
        (dense(200_000, 10**6), folds([40_000] * 5, alpha=1e-30), "refits"),
    ],
    ids=["small groups", "tall", "time series", "large folds", "no room", "no room and no penalty"],
)
def test_splits_take_the_route_that_suits_their_shape(facts, splits, route):
    assert selection.route_for_splits(facts, splits).value == route


def test_small_sets_are_set_apart_only_where_that_pays():
    mixed = [20_000] * 4 + [3] * 2000
    assert selection.small_sets(dense(86_000, 200), folds(mixed)).tolist() == [size == 3 for size in mixed]
    assert not selection.small_sets(
        HEADLINE, folds([1600] * 5 + [1])
    ).any()  # one more fold is cheaper than a reduction
    assert not selection.small_sets(dense(86_000, 200), folds(mixed, may_factorise=False)).any()


def test_the_estimate_risks_little_on_sparse_rows():
    facts = replace(dense(11_000, 100_000), footprint=Footprint(stored_bytes=4e7, sparse_values=2e6))
    risked = selection.estimate_steps(facts, 19, 20, 1e-6, False) * costs.krylov_step_seconds(facts, 26)
    assert risked < 0.05 * selection.leave_one_out_seconds(facts, 19, 20, torch.float64)


def test_a_solver_rules_routes_for_splits_out():
    assert selection.route_for_splits(HEADLINE, folds([1600] * 5, may_factorise=False)).value == "krylov"
    by_exact = selection.route_for_splits(HEADLINE, folds([1600] * 5, may_iterate=False))
    assert by_exact.value in ("gram", "factorisation")


def test_many_choosers_share_a_budget_of_bands_that_follows_the_cost():
    small, large = (selection.band_points(dense(n, 20_000), 3, 1000, 10, 1000) for n in (100, 5000))
    assert small > 5 * large and large >= 3 + 1  # the first points put each block ahead in turn
    assert selection.band_points(dense(5000, 20_000), 3, 1, 10, 1000) > 10 * large


def with_integers(facts, speed_up=1.4):
    footprint = replace(facts.footprint, in_place_values=facts.footprint.kernel_values)
    speeds = replace(facts.speeds, rough=INTEGER, rough_speed_up=speed_up)
    return replace(facts, footprint=footprint, speeds=speeds, has_row_kernel=True)


@pytest.mark.parametrize(
    ("facts", "request_", "algorithm", "precision"),
    [
        (HEADLINE, Request(100, 1.0, 1e-3), "krylov", INTEGER),
        (HEADLINE, Request(1000, 1.0, 1e-3, may_spot_check=True), "gram, spot-checked", INTEGER),
        (dense(2000, 57_344), Request(3000, 1e-3, 1e-5, may_spot_check=True), "gram, spot-checked", SINGLE),
        (dense(100_000, 3000), Request(100, 1.0, 1e-3), "gram", INTEGER),
        (dense(100_000, 100), TEN, "gram", SINGLE),
        (dense(2000, 30_000, precision=torch.float64), Request(50, 0.1, 1e-6), "gram", INTEGER),
        (dense(2000, 30_000, precision=torch.float64, fits_single=False), Request(50, 0.1, 1e-6), "gram", DOUBLE),
        (dense(3000, 3100), Request(100, 1e-7, 1e-3), "gram", SINGLE),
    ],
    ids=["100 classes", "1,000", "a dear second solve", "tall", "thin", "float64", "out of range", "ill-conditioned"],
)
def test_integers_propose_where_they_save_more_than_refinement_costs(facts, request_, algorithm, precision):
    first = plan.by_default(with_integers(facts), request_)[0]
    assert (first.algorithm.value, first.precision) == (algorithm, precision)


def test_many_targets_that_share_an_alpha_are_estimated():
    facts = with_integers(HEADLINE)
    assert selection.estimate_steps(facts, 19, 300, 1e-6, True) and not selection.estimate_steps(
        facts, 19, 300, 1e-6, False
    )
