"""No part of an answer is dropped: whatever changes its value makes it another answer."""

import re
from pathlib import Path

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cpt_sgl import grade
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.records import BranchResult, Graded
from tests.support.command import json_lines

SECTIONS = re.findall(
    r"^\[([a-z, ]+)\]\n(.*?)(?:\n\n|\Z)",
    Path(__file__).with_name("answer_pairs.txt").read_text(),
    re.DOTALL | re.MULTILINE,
)


def graded(answers, gold=None):
    branches = [
        BranchResult(text=rf"\boxed{{{a}}}", tokens=1, finish_reason="stop") for a in answers
    ]
    return grade_result(Graded(id="p", repeat=0, question="", gold=gold, branches=branches))


def verdicts(a, b):
    """With either as the gold, and in a vote."""
    as_gold = [grade(rf"\boxed{{{x}}}", y) for x, y in ((a, b), (b, a))]
    return [*as_gold, len(graded([a, b]).votes) == 1]


@pytest.mark.slow
@pytest.mark.parametrize("lines", [lines for _, lines in SECTIONS], ids=[n for n, _ in SECTIONS])
def test_pairs_of_answers(lines):
    pairs = [re.split(" (==|~~|!=) ", line) for line in lines.splitlines()]
    wrong = [(a, b) for a, is_, b in pairs if verdicts(a, b) != [is_ != "!="] * 2 + [is_ == "=="]]
    assert wrong == []


# What may stand in each kind of gap. No two of a kind have the same value.
FILLINGS = {
    "V": [*"abcdghklmstABMNRT", r"\mathrm{i}", r"\mathrm{e}", r"\pi ", r"\omega ", r"\Omega ", ""],
    "D": list("23456789"),
    "S": ["+", "-"],
    "L": ["<", r"\le ", ">", "="],
    "W": [*(rf"\text{{ {w} }}" for w in ("odd", "even", "prime", "million", "or more")), ""],
    "U": [rf"\text{{ {unit}}}" for unit in ("m", "cm", "mm", "s", "kg", "hours", "m/s")],
    "T": ["1, 2, 4", "4, 2, 1", "2, 1, 4", "1, 2, 2, 4", "1, 2"],
}
# The gaps stand so that another filling always gives another value.
FORMS = [
    "<D><V>",
    "<D> <V>",
    "1<D> <S> <D><V>",
    "<D>x <S> <D><V>",
    r"\frac{<D><V>}{x <S> <D>}",
    r"\frac{1}{<D>} x^<D> <V>",
    r"\sqrt{<D><V> + x} <S> y_<D>",
    r"f(x) = <D>x <S> <D><V>",
    r"x <L> <D><V>",
    r"x^2 <S> <D>y^2 <L> <D><V>",
    r"(<T>)",
    r"[<T>, <D><V>]",
    r"\{(<T>), (0, <D>)\}",
    r"\begin{pmatrix} <D> & <S>x \\ 0 & <D><V> \end{pmatrix}",
    r"(-\infty, -<D>] \cup \{<D>\}",
    r"<D> <W>",
    r"n \text{ is } <W> \text{ and } n <L> <D>",
    r"<D>.<D> \times 10^{<S>1<D>} <U>",
    r"<D> <U> \ 1<D> \text{ minutes}",
    r"<D> \pm \sqrt{<D>} x",
    r"<D>^\circ <D>'",
]


@pytest.mark.slow
@settings(max_examples=150, derandomize=True)
@given(st.sampled_from(FORMS), st.data())
def test_one_change_of_value_makes_another_answer(form, data):
    parts = re.split("<([A-Z])>", form)
    fillings = {at: st.sampled_from(FILLINGS[parts[at]]) for at in range(1, len(parts), 2)}
    answer = [data.draw(fillings[at]) if at in fillings else x for at, x in enumerate(parts)]
    at = data.draw(st.sampled_from(list(fillings)))
    changed = [*answer[:at], data.draw(fillings[at]), *answer[at + 1 :]]
    assume(changed != answer)
    answer, changed = "".join(answer), "".join(changed)
    assert verdicts(answer, changed) == [False] * 3
    assert verdicts(answer, f"{{{answer}}}") == [True] * 3


def test_a_bare_number_joins_no_two_units_into_one_vote():
    answers = ["12", *[r"12\text{ m}"] * 2, r"12\text{ cm}", *["7"] * 2]
    for order in (answers, answers[::-1]):
        result = graded(order, r"12\text{ cm}")
        assert [vote.weight for vote in result.votes] == [3, 2, 1]
        assert result.correct is False


@pytest.mark.parametrize(
    ("completion", "gold", "right"),
    [
        (r"\boxed{2}, \boxed{2} and \boxed{5}", "2, 5", False),
        (r"\boxed{2}, \boxed{2} and \boxed{5}", "2, 5, 2", True),
        (r"\boxed{7}, \boxed{7}", "7", True),
        (r"So \boxed 12.", "12", True),
        (r"$\boxed 2 + 3$", "2", False),
        (r"\boxed{4}, in a \boxed as asked", "4", True),
    ],
)
def test_boxes(completion, gold, right):
    assert grade(completion, gold) is right


def test_every_collected_case_that_was_graded_wrongly(cases):
    rows = json_lines((cases / "open" / "grading.jsonl").read_text())
    assert rows and [r for r in rows if grade(r["completion"], r["gold"]) != r["equal"]] == []


@pytest.mark.slow
def test_the_collected_formulas_and_their_near_misses(cases):
    rows = json_lines((cases / "wanted" / "grading.jsonl").read_text())
    assert len(rows) > 40
    assert [row for row in rows if grade(row["completion"], row["gold"]) != row["correct"]] == []


@pytest.mark.slow
def test_no_wrong_answer_of_a_real_model_is_accepted(real_problems):
    rows = json_lines((real_problems / "graded_answers.jsonl").read_text())
    accepted = [row["correct"] for row in rows if grade(rf"\boxed{{{row['answer']}}}", row["gold"])]
    assert all(accepted)
    assert len(accepted) >= sum(row["correct"] for row in rows) - 40
