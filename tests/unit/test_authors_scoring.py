"""Accuracy by the scoring rules of CPT's authors, and where the report gives it."""

import json

import pytest

from cpt_sgl.evaluation.authors_scoring import accuracy_by_their_rules
from cpt_sgl.records import BranchResult, Conclusion, Graded
from tests.support.command import PAPER, results_in, rows, variant
from tests.support.scripted import settings_for


def branches(texts):
    return [BranchResult(text=text, tokens=1, finish_reason="stop") for text in texts]


def scored(gold, *texts):
    graded = Graded(
        id="", repeat=0, question="", gold=gold, thinking=True, branches=branches(texts)
    )
    return accuracy_by_their_rules(graded)


@pytest.mark.parametrize(
    ("gold", "text", "is_right"),
    [
        ("7", r"maybe \boxed{7}, but let me", True),
        ("7", r"so \boxed{7", True),
        ("7", r"\boxed{7}</think>It is seven.", False),
        ("7", r"</think>\boxed{7} goes into \boxed{}", False),
        ("7", "</think>The answer is: $7$.", True),
        ("7", "the answer is 7. But wait, 7", False),
        ("7", r"</think>\boxed{700}", True),
        ("7", r"</think>\boxed{70}", False),
        ("20000", r"</think>\boxed{20,001}", True),
        ("2000", r"</think>\boxed{2001}", False),
        (r"\frac{\sqrt{2}}{2}", r"</think>\boxed{\dfrac{1}{\sqrt2}}", True),
    ],
)
def test_what_the_authors_count_as_right(gold, text, is_right):
    assert scored(gold, text).pass_at_1 == is_right


@pytest.mark.parametrize(
    "change",
    [{"gold": None}, {"task": "choice"}, {"branches": []}, {"conclusion": Conclusion(answer="7")}],
)
def test_their_rules_are_only_for_a_vote_on_math_with_a_gold_answer(change):
    graded = Graded(id="", repeat=0, question="", gold="7", branches=branches([r"\boxed{7}"]))
    assert accuracy_by_their_rules(graded) == (1, 1)
    assert accuracy_by_their_rules(graded.replace(**change)) is None


@pytest.mark.parametrize(
    ("answers", "pass_at_1", "vote"),
    [
        (["3", "3", r"\frac12", "1/2", "5", "5", "6"], 2 / 7, 1 / 3),
        ([r"\dfrac{1}{2}", r"x = \frac{1}{2}", "3"], 2 / 3, 1),
        (["0.5", r"\frac12", "3", "3"], 1 / 2, 0),
        ([None, None, "1/2"], 1 / 3, 0),
    ],
)
def test_their_vote_is_by_spelling_shares_ties_and_counts_the_unanswered(answers, pass_at_1, vote):
    texts = [rf"\boxed{{{answer}}}" if answer else "hm" for answer in answers]
    assert scored(r"\frac{1}{2}", *texts) == pytest.approx((pass_at_1, vote))


def test_discarded_branches_count_in_neither_share():
    right, wrong, thrown = branches([r"\boxed{7}", r"\boxed{8}", r"\boxed{8}"])
    own = [right, wrong, thrown.replace(discarded=True)]
    graded = Graded(id="", repeat=0, question="", gold="7", branches=own)
    assert accuracy_by_their_rules(graded) == (1 / 2, 1 / 2)


def run_with(folder, method, texts):
    """The fixture, with the paper's settings and these branches, of which the first is right."""
    variant(folder, **PAPER, method=method)
    (result,) = results_in(folder)
    own = [each.replace(correct=at == 0) for at, each in enumerate(branches(texts))]
    result |= {"gold": "7", "thinking": True, "branches": [each.model_dump() for each in own]}
    (folder / "results.jsonl").write_text(json.dumps(result) + "\n")


def method(*keys):
    return settings_for(*keys).method.model_dump(mode="json")


@pytest.mark.slow
def test_the_report_gives_both_scorings_beside_the_paper_s_accuracy(cpt, tmp_path):
    right, cut_off, wrong = r"</think>\boxed{7}", r"\boxed{7} or", r"</think>\boxed{8}"
    run_with(tmp_path / "a", method("method=authors"), [right, cut_off, wrong, wrong])
    run_with(tmp_path / "b", method("method=parallel"), [right, *[wrong] * 4])
    run_with(tmp_path / "c", method("method=authors", "method.board_size=32"), [right, cut_off])
    assert cpt("report", tmp_path).code == 0

    def percent(name, *columns):
        table = rows(tmp_path / "report" / name)
        return [[row[c] and round(100 * float(row[c]), 2) for c in columns] for row in table]

    columns = ("Pass@1", "Pass@1, by the authors' scoring", "Pass@1 (paper)")
    assert percent("paper.csv", *columns, "MV@K, by the authors' scoring") == [
        [50, 100, "", 100],
        [25, 50, 66.79, 50],
        [20, 20, "", 0],
    ]
    assert percent("board_size.csv", *columns) == [[50, 100, 61.65], [25, 50, 66.79]]


def test_score_finds_the_results_in_the_folder_that_their_launcher_names(cpt, tmp_path):
    (tmp_path / "results").mkdir()
    question = {"answer": "7", "completions": [{"text": r"\boxed{7}"}, {"text": r"\boxed{8}"}]}
    (tmp_path / "results" / "0.json").write_text(json.dumps(question))
    assert json.loads(cpt("score", tmp_path, "--json").out)["pass_at_1"]["mean"] == 0.5
