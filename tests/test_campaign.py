"""A quick part of the campaign of random problems."""

from dataclasses import replace

import numpy as np
import pytest
from campaign import choices, combinations, trial

from torchsketchridge import ridge
from torchsketchridge._design.units import Units

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="the judge needs a wider long double")


@pytest.mark.parametrize("first", range(200_000, 201_000, 200))
def test_no_claim_is_false(first, tmp_path):
    results = [trial.trial(seed, tmp_path, is_penalised=seed % 3 == 0) for seed in range(first, first + 200)]
    assert [result for result in results if result[0] in trial.FAULTS] == []
    assert sum(outcome == "converged" for outcome, _ in results) > 130


@pytest.mark.parametrize("seed", [15772, 23309, 26665, 32005, 33901])
def test_a_huge_alpha_does_not_underflow_a_float32_check(seed, tmp_path):
    assert trial.trial(seed, tmp_path)[0] not in trial.FAULTS


def test_a_zero_column_of_tall_x_gets_no_rounding(tmp_path):
    assert trial.trial(154099, tmp_path)[0] == "converged"


def test_a_faint_column_is_not_taken_for_rounding(tmp_path):
    assert trial.trial(121590, tmp_path, is_penalised=True)[0] not in trial.FAULTS


def test_a_sample_that_overflows_is_not_deflated(tmp_path):
    assert trial.trial(201475, tmp_path)[0] not in trial.FAULTS


@pytest.mark.parametrize("seed", [182115, 202545])
def test_a_column_that_the_covariates_span_gets_zero(seed, tmp_path):
    assert trial.trial(seed, tmp_path, is_penalised=True)[0] == "converged"


def test_the_judge_sees_a_small_error(tmp_path, monkeypatch):
    def slightly_wrong(**arguments):
        solution = ridge(**arguments)
        return replace(solution, coef=solution.coef * 1.002)

    monkeypatch.setattr(trial, "ridge", slightly_wrong)
    monkeypatch.setattr(trial, "intercept_is_best", lambda *_: True)
    outcomes = [trial.trial(seed, tmp_path)[0] for seed in range(30)]
    assert outcomes.count("false converged") > 10 and outcomes.count("broken bound") > 3


@pytest.mark.parametrize("first", [0, 100])
def test_options_in_combination_are_right(first):
    results = [combinations.trial(seed) for seed in range(first, first + 100)]
    assert [result for result in results if result[0] != "right"] == []


def test_the_judge_of_combinations_sees_a_wrong_alpha(monkeypatch):
    uncapped_alpha = Units.uncapped_alpha
    monkeypatch.setattr(Units, "uncapped_alpha", lambda self, alpha: uncapped_alpha(self, 1.1 * alpha))
    assert [combinations.trial(seed)[0] for seed in range(20)].count("wrong") > 16


@pytest.mark.parametrize("first", [0, 25])
def test_the_default_alpha_does_as_well_as_the_reference_on_fresh_rows(first):
    results = [choices.trial(seed) for seed in range(first, first + 25)]
    assert [study.traits for study, ratio in results if not ratio <= choices.ALLOWED] == []


def test_huge_columns_whose_coefficients_underflow_are_not_called_exact(tmp_path):
    assert trial.trial(403059, tmp_path, is_penalised=True)[0] == "missed, and said so"


def test_rounding_that_a_minute_alpha_would_fit_is_not_called_zero(tmp_path):
    assert trial.trial(601701, tmp_path, is_penalised=True)[0] == "missed, and said so"


def test_huge_columns_are_not_set_free_past_the_room_that_covariates_leave(tmp_path):
    assert trial.trial(608364, tmp_path, is_penalised=True)[0] not in trial.FAULTS
