import numpy as np
import pytest

from cpt_sgl.evaluation.intervals import (
    difference_estimate,
    mean_estimate,
    repeated_estimate,
    share_estimate,
)
from experiments.coverage import DESIGNS, real_rates, simulate


def test_yes_or_no_results_get_wilson_s_interval():
    found = share_estimate([1] * 7 + [0] * 3)
    assert (found.low, found.high) == pytest.approx((0.3968, 0.8922), abs=1e-3)


def test_two_values_are_enough_for_an_interval():
    # Student's t for one degree of freedom is 12.706, and the standard error is 1.
    found = mean_estimate([4, 6])
    assert (found.low, found.high) == pytest.approx((5 - 12.706, 5 + 12.706), abs=1e-3)
    assert mean_estimate([4]).low is None


def test_a_difference_of_shares_stays_between_minus_one_and_one():
    gaps = [[1, -1], [-1, 1]]
    for found in (repeated_estimate(gaps), difference_estimate(gaps[0], all_or_nothing=True)):
        assert (found.low, found.high) == (-1, 1)


def test_pass_at_1_is_known_better_where_problems_agree():
    agreeing, split = share_estimate([0.45, 0.55] * 15), share_estimate([0, 1] * 15)
    assert (agreeing.high - agreeing.low) < (split.high - split.low) / 3


@pytest.mark.parametrize(("all_or_nothing", "half"), [(False, 0.0486), (True, 0.0682)])
def test_no_flip_in_thirty_problems_is_no_proof_of_equality(all_or_nothing, half):
    # 2.045 × √(0.5 / 30.5 / 29), and 2.045 × √(1 / 31 / 29).
    found = difference_estimate([0] * 30, all_or_nothing=all_or_nothing)
    assert (found.low, found.high) == pytest.approx((-half, half), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_intervals_hold_the_truth_about_as_often_as_they_claim(request, real):
    rates = np.random.default_rng(1).beta(0.4, 0.25, 90)
    if real:
        rates = real_rates(request.getfixturevalue("real_problems") / "qwen3_4b_branches.jsonl")
    found = list(simulate(rates, DESIGNS["quick"], 400))
    assert min(each.covered for each in found) > 0.9
    assert found[0].covered < 0.985, "wider than it need be"
