"""`cpt report --baseline`, parts of a dataset, and votes of fewer branches."""

import math
from collections import Counter
from itertools import combinations

import pytest
from scipy import stats

from cpt_sgl.evaluation.intervals import repeated_estimate
from cpt_sgl.evaluation.subsets import vote_of_subsets
from cpt_sgl.evaluation.verdicts import verdict_on
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import Broadcast, Estimate, Step, count_branches_with_notes
from cpt_sgl.report.baseline import compare_with, verdict_table
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.sections import sections_for
from tests.support.command import FORMAT_1, rows
from tests.support.graded_runs import graded_run, with_answers
from tests.support.scripted import settings_for

NAMES = [f"{part}/{number}" for part in ("easy", "hard") for number in range(20)]
HALF = {name: ["1100", "1100"] for name in NAMES}
# 25 points ahead of HALF on easy problems, and equal on hard ones.
AHEAD = {name: ["1111", "1100"] if "easy" in name else ["1110", "1000"] for name in NAMES}


@pytest.mark.parametrize(
    ("low", "high", "margin", "verdict"),
    [
        (0.1, 5, 3, "better"),
        (0, 5, 3, "within the margin"),
        (-5, -0.1, 3, "worse"),
        (-5, 0, 3, "undecided"),
        (-5, 0.1, 3, "undecided"),
        (-0.1, 5, None, "undecided"),
        (-2.9, 1, 3, "within the margin"),
        (-2.9, -1, 3, "within the margin"),
        (-2.9, -1, None, "worse"),
        (-3, 1, 3, "undecided"),
        (-1, 1, None, "undecided"),
        (None, None, 3, "undecided"),
    ],
)
def test_the_verdict_follows_from_the_interval(low, high, margin, verdict):
    assert verdict_on(Estimate(mean=0, low=low, high=high), margin) == verdict


def test_without_a_difference_the_verdict_is_undecided():
    assert verdict_on(None, margin=3) == "undecided"


def test_the_interval_for_these_problems_comes_from_the_repeats_alone():
    found = repeated_estimate([[0.5, 0.1], [-0.4, -0.4], [0.0, 0.6]])
    # The variances of the means are 0.04, 0 and 0.09, and 0.5 / 2² is imagined.
    half = stats.t.ppf(0.975, 3) * math.sqrt(0.13 + 0.125) / 3
    assert (found.low, found.high) == pytest.approx((0.2 / 3 - half, 0.2 / 3 + half))
    assert repeated_estimate([[0.5, 0.1], [0.2]]) is None


@pytest.fixture
def study(tmp_path):
    parts = [
        settings_for().dataset.replace(name=name).model_dump(mode="json")
        for name in ("easy", "hard")
    ]
    for name, answers in (("method=base", HALF), ("method=new", AHEAD)):
        graded_run(tmp_path / name, answers, dataset__parts=parts)
    return tmp_path


@pytest.mark.parametrize(
    ("baseline", "sign", "words"),
    [("base", 1, "new is better than base"), ("new", -1, "base is worse than new")],
)
def test_each_part_and_the_whole_are_compared(study, baseline, sign, words):
    (comparison,) = compare_with(baseline, load_runs([study]), 3)
    verdict_table([comparison]).save(study / "table.csv")
    whole, easy, hard = rows(study / "table.csv")
    similar, these = (
        f"Δ on {kind}, points" for kind in ("problems like these", "these very problems")
    )
    assert [float(row[similar]) for row in (whole, easy, hard)] == [sign * 12.5, sign * 25, 0]
    assert [(row["part"], row["problems"]) for row in (whole, hard)] == [
        ("all", "40"),
        ("hard", "20"),
    ]
    # Each problem's two gaps are 0.5 apart, so the variance of their mean is 1/16.
    half = 100 * stats.t.ppf(0.975, 40) * math.sqrt(40 / 16 + 0.125) / 40
    assert float(whole[f"{these} high"]) == pytest.approx(sign * 12.5 + half)
    assert comparison.sentence().startswith(
        f"{words}: its Pass@1 differs by {sign * 12.5:+} points"
    )
    assert f"{sign * 12.5 + half:+.1f} for these very problems" in comparison.sentence()


@pytest.mark.slow
def test_the_command_says_the_verdict_and_gives_the_parts(cpt, study):
    done = cpt(
        "report", study, "--baseline", study / "method=new", "--margin", 20, "--problem", "easy/0"
    )
    sentence, page = done.out.splitlines()
    assert sentence.startswith(
        "base is within the margin of new, since any loss is below 20 points"
    )
    assert sentence in (study / "report" / "index.html").read_text()
    assert page.endswith("index.html")
    found = [(row["part"], float(row["Pass@1"])) for row in rows(study / "report" / "parts.csv")]
    assert sorted(set(found)) == [
        ("all", 0.5),
        ("all", 0.625),
        ("easy", 0.5),
        ("easy", 0.75),
        ("hard", 0.5),
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--margin", "3"], "needs --baseline"),
        (["--baseline", "base", "--margin", "-1"], "from 0 to 100"),
        (["--baseline", "base", "--margin", "nan"], "from 0 to 100"),
        (["--baseline", "other"], "one of base; new"),
    ],
)
def test_a_wrong_baseline_or_margin_is_refused(cpt, study, flags, cause):
    done = cpt("report", study, *flags)
    assert (done.code, cause in done.err) == (1, True)


def test_one_repeat_or_other_problems_leave_intervals_undefined(tmp_path):
    graded_run(tmp_path / "base", HALF)
    graded_run(tmp_path / "once", {name: repeats[:1] for name, repeats in AHEAD.items()})
    graded_run(tmp_path / "stranger", {"x": ["11"], "y": ["11"]})
    said = {
        each.run.given_name: each.sentence()
        for each in compare_with("base", load_runs([tmp_path]), None)
    }
    assert "needs 2 repeats" in said["once"]
    assert "undecided: they have 0 graded problems in common" in said["stranger"]


@pytest.mark.parametrize("letters", ["11223-", "1----2", "222111", "222", "1" * 4])
def test_a_smaller_vote_is_the_mean_over_all_subsets(letters):
    def vote(subset):
        counts = Counter(answer for answer in subset if answer != "-")
        leaders = [answer for answer in counts if counts[answer] == max(counts.values())]
        return ("1" in leaders) / max(1, len(leaders))

    result = with_answers(next(RunReader(FORMAT_1).results()), letters)
    for size in (2, 3):
        exact = [vote(subset) for subset in combinations(letters, size)]
        assert vote_of_subsets(result, size) == pytest.approx(sum(exact) / len(exact), abs=0.04)


def test_smaller_votes_are_only_for_independent_branches(tmp_path):
    answers = {"a": ["11111111"], "b": ["1-------"]}
    graded_run(tmp_path / "sharing", answers)
    graded_run(tmp_path / "silent", answers, method__schedule__enabled=False)
    (table,) = (s.table for s in sections_for(load_runs([tmp_path])) if s.name == "smaller_votes")
    ((label, *votes),) = table.rows
    assert label.title == "silent"
    assert [column.title for column in table.columns[1:]] == ["MV@2", "MV@4", "MV@K"]
    assert [vote.mean for vote in votes] == pytest.approx([5 / 8, 6 / 8, 1], abs=0.02)


def test_a_branch_counts_once_and_only_if_its_board_had_a_note():
    def step(*broadcasts):
        sent = [Broadcast(placement="prefix", branches=b, notes=n) for b, n in broadcasts]
        return Step(index=0, phase="broadcast", running=4, generated_tokens=1, broadcasts=sent)

    assert (
        count_branches_with_notes(
            [step(([0, 1, 3], [])), step(([0], [1]), ([2], [1])), step(([0], [2]))]
        )
        == 2
    )
    (run,) = load_runs([FORMAT_1])
    assert run.metrics.got_a_note.mean == 1
