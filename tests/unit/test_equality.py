"""Equality is symmetric, and a vote does not depend on the order of the branches."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpt_sgl import grade
from cpt_sgl.evaluation.authors import score_folder
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.records import BranchResult, Graded
from tests.support.answers import verdicts
from tests.support.command import json_lines

EQUAL = [
    ("25", r"25\%"),
    (r"\frac14", "25 percent"),
    (r"12.5\%, 3\%", r"3 \%, 12.5 \%"),
    ("3E5", "300000"),
    ("1.5e-7", r"1.5 \cdot 10^{-7}"),
    ("2e-1", "2e - 1"),
    ("2^{-70}", r"\frac{1}{2^{70}}"),
    (r"3.333333\times10^{-11}", r"\frac{1}{3 \cdot 10^{10}}"),
    ("0.083333", r"\frac{1}{12}"),
    (r"\sqrt{3+2\sqrt2}", r"1+\sqrt2"),
    (r"\text{No solution}", "no solution"),
    ("xy", "yx"),
    ("(x+1)^2", "x^2+2x+1"),
    (r"x \geq -2", r"[-2, \infty)"),
    (r"\mathbb{R}", r"(-\infty, \infty)"),
    ("1 < t < 3", "(1, 3)"),
    (r"x < 0 \text{ or } x > 1", r"(-\infty, 0) \cup (1, \infty)"),
    (r"\textbf{007}.", "7"),
    ("2sqrt(3)", r"\sqrt{12}"),
    ("y = 2x + 1", "2x - y + 1 = 0"),
    ("a + b = 5", "5"),
    ("x = 1, x = 2", "2, 1"),
    ("101_{2}", "101_2"),
    (r"\begin{pmatrix} 1 \\ 0.5 \end{pmatrix}", r"\begin{pmatrix} 1 \\ \frac12 \end{pmatrix}"),
    (r"5 \text{ cm}", "5"),
    (r"\$18.90", "18.9"),
]
DIFFERENT = [
    (r"0.25\%", r"25\%"),
    ("3e2", "2e3"),
    ("1e-9", "2e-9"),
    ("1e-30", "0"),
    (r"(1, 10^{-20})", r"(1, 10^{-21})"),
    (r"10^{-20} x", r"10^{-21} x"),
    ("2^{200}", "2^{200} + 1"),
    ("0.33", r"\frac13"),
    ("tea", "eat"),
    ("ABC", "CBA"),
    ("x < 4", "x > 4"),
    ("x^2 + y^2 = 25", "25"),
    ("x + y = 0", "0"),
    ("x = 1, y = 2", "x = 2, y = 1"),
    ("101_2", "101_3"),
    (r"\infty", r"-\infty"),
]
SPELLINGS = [
    "40",
    r"40\%",
    "0.4",
    r"\frac25",
    "x<4",
    r"(-\infty,4)",
    "0.333333",
    r"\frac13",
    "n=40",
]


@pytest.mark.parametrize(("pairs", "expected"), [(EQUAL, True), (DIFFERENT, False)])
def test_in_both_directions(pairs, expected):
    assert [(a, b) for a, b in pairs if verdicts(a, b) != {expected}] == []


@pytest.mark.parametrize(
    ("completion", "gold", "right"),
    [
        (r"$x=\boxed{1}$ or $x=\boxed{5}$", "5, 1", True),
        (r"\boxed{1}, \quad \boxed{5}", "5", False),
        ("\\boxed{1}\n\n\\boxed{5}", "5", True),
        (r"\boxed{\textbf{(H)}\ 12}", "H", True),
        (r"\boxed{18}", "She sells 9 for 2 each.\n#### 18", True),
    ],
)
def test_which_boxes_are_the_answer(completion, gold, right):
    assert grade(completion, gold) is right


def test_the_equality_of_votes_is_transitive():
    same = {(a, b) for a in SPELLINGS for b in SPELLINGS if compare(a, b, strict=True) == "equal"}
    assert all((a, d) in same for a, b in same for c, d in same if b == c)
    assert {("40", r"40\%"), ("40", "n=40"), ("x<4", r"(-\infty,4)")} <= same


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=9),
    st.sampled_from(SPELLINGS),
    st.data(),
)
def test_permuting_the_branches_changes_no_vote_but_a_tie(answers, gold, data):
    def graded(order):
        branches = [
            BranchResult(text=rf"\boxed{{{a}}}", tokens=1, finish_reason="stop") for a in order
        ]
        return grade_result(Graded(id="p", repeat=0, question="", gold=gold, branches=branches))

    def groups(result):
        return [sorted(result.branches[b].answer for b in vote.branches) for vote in result.votes]

    first, other = graded(answers), graded(data.draw(st.permutations(answers)))
    assert sorted(groups(first)) == sorted(groups(other))
    if [vote.weight for vote in first.votes].count(first.votes[0].weight) == 1:
        assert (groups(first)[0], first.correct) == (groups(other)[0], other.correct)


@pytest.mark.parametrize("reason", ["budget_exceeded", "round_limit", "length"])
def test_the_authors_cut_off_branches_have_no_vote(tmp_path, reason):
    cut_off = {"text": r"maybe \boxed{1}", "finish_reason": reason}
    finished = {"text": r"so</think>\boxed{2}", "finish_reason": "stop"}
    (tmp_path / "0.json").write_text(
        json.dumps({"answer": 2, "completions": [cut_off, cut_off, finished]})
    )
    (score,) = score_folder(tmp_path)
    assert score.correct is True
    assert score.cut_off == 2


def test_every_collected_case(cases):
    rows = json_lines((cases / "grading.jsonl").read_text())
    wrong = [row for row in rows if grade(row["completion"], row["gold"]) != list(row.values())[-1]]
    assert len(rows) > 30
    assert wrong == []
