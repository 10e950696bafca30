"""A quick part of the campaign of random problems."""

from dataclasses import replace

import numpy as np
import pytest
from campaign import choices, combinations, trial
from routes import allowed, forced

from torchsketchridge import ridge
from torchsketchridge._design.units import Units

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="the judge needs a wider long double")


@pytest.mark.parametrize("first", [200_000, 200_200])
def test_no_claim_is_false(first, tmp_path):
    results = [trial.trial(seed, tmp_path, is_penalised=seed % 3 == 0) for seed in range(first, first + 200)]
    assert [result for result in results if result[0] in trial.FAULTS] == []
    assert sum(outcome == "converged" for outcome, _ in results) > 130


@pytest.mark.parametrize(
    "name",
    [
        *(f"huge_alpha_{number}" for number in range(1, 6)),  # which must not underflow a float32 check
        "faint_column",  # which must not be taken for rounding
        "sample_overflows",  # and so must not be deflated
        "crowded_covariates",  # which leave no room to set huge columns free
    ],
)
def test_a_past_fault_makes_no_false_claim(name):
    assert trial.past_fault(name) not in trial.FAULTS


@pytest.mark.parametrize("name", ["zero_column", "spanned_column_1", "spanned_column_2"])
def test_a_column_that_holds_nothing_of_its_own_gets_no_rounding(name):
    assert trial.past_fault(name) == "converged"


@pytest.mark.parametrize("name", ["underflowing_coefficients", "minute_alpha"])
def test_what_float64_cannot_settle_is_not_called_exact(name):
    assert trial.past_fault(name) == "missed, and said so"


def test_the_judge_sees_a_small_error(tmp_path, monkeypatch):
    def slightly_wrong(**arguments):
        solution = ridge(**arguments)
        return replace(solution, coef=solution.coef * 1.002)

    monkeypatch.setattr(trial, "ridge", slightly_wrong)
    monkeypatch.setattr(trial, "intercept_is_best", lambda *_: True)
    outcomes = [trial.trial(seed, tmp_path)[0] for seed in range(30)]
    assert outcomes.count("false converged") > 10 and outcomes.count("broken bound") > 3


@pytest.mark.parametrize("first", [0, 50])
def test_options_in_combination_are_right(first):
    with forced("few bands tried"):  # the judge takes the factors that were chosen, however good they are
        results = [combinations.trial(seed) for seed in range(first, first + 50)]
    assert [result for result in results if result[0] != "right"] == []


@allowed("few bands tried")
def test_the_judge_of_combinations_sees_a_wrong_alpha(monkeypatch):
    converted_alpha = Units.converted_alpha
    monkeypatch.setattr(Units, "converted_alpha", lambda self, alpha: converted_alpha(self, 1.1 * alpha))
    assert [combinations.trial(seed)[0] for seed in range(20)].count("wrong") > 16


@pytest.mark.parametrize("first", [0, 12])
def test_the_default_alpha_does_as_well_as_the_reference_on_fresh_rows(first):
    results = [choices.trial(seed) for seed in range(first, first + 12)]
    assert [study.traits for study, ratio in results if not ratio <= choices.ALLOWED] == []
