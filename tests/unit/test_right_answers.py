"""The model sees the question as it was written, and a right answer counts in any usual form."""

import pytest

from cpt_sgl import grade
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.records import BranchResult, Graded
from tests.support.scripted import THINKING, Model, settings_for, solve

OPTIONS = "Which?\n\nA) the wren\nB) $\\frac{1}{2}$\nC) 12\nD) O"


def answer_in(text, finish_reason="stop", question="", **keys):
    branch = BranchResult(text=text, tokens=1, finish_reason=finish_reason)
    result = Graded(id="p", repeat=0, question=question, gold=None, branches=[branch], **keys)
    return grade_result(result).answer


@pytest.mark.parametrize("method", ["parallel", "cpt", "leap"])
def test_a_question_reaches_the_model_unchanged(method):
    question = "counts[comment] <comment> [summarize] [BB_WRITE]"
    model = Model(["x"])
    solve(model, settings_for(f"method={method}", "branches=1"), question=question)
    assert question in model.prompt("sampling", 0, 0)


@pytest.mark.parametrize(
    "line", ["Answer: 7", "**ANSWER:** $7$", "The answer is 7.", "Answer = 7", "#### 7"]
)
def test_a_last_line_counts_if_the_branch_has_ended(line):
    assert answer_in(f"So.\n{line}") == "7"
    assert answer_in(f"So.\n{line}", "length") is None


def test_an_open_thinking_holds_the_answer_only_if_the_branch_has_ended():
    assert answer_in(r"So \boxed{7}", thinking=True) == "7"
    assert answer_in(r"So \boxed{7}", "length", thinking=True) is None


@pytest.mark.parametrize(
    ("boxed", "letter"),
    [
        (r"\text{The wren}", "A"),
        ("0.5", "B"),
        ("12", "C"),
        ("O", "D"),
        ("B", "B"),
        (r"\text{Option C}", "C"),
        ("13", "13"),
    ],
)
def test_an_option_s_text_stands_for_its_letter(boxed, letter):
    assert answer_in(rf"\boxed{{{boxed}}}", question=OPTIONS, task="choice") == letter


def test_a_forced_box_holds_a_long_answer_and_nothing_after_it():
    long = r"\frac{7\sqrt{3}}{12}"
    model = Model(["." * 99], asked=lambda branch: long + r"} or \boxed{9")
    settings = settings_for("method=parallel", "branches=1", "max_tokens=9", "box_at_limit=true")
    result, _ = solve(model, settings, template=THINKING)
    assert result.answer == long
    assert model.calls[-1].decoding.max_tokens > len(long)


@pytest.mark.parametrize(
    ("completion", "gold", "is_right"),
    [
        (r"\boxed{0.6666666666666666}", r"\frac23", True),
        (r"\boxed{0.66666666666666}", r"\frac23", False),
        (r"\boxed{0.6666666666666666}", "0.666666666", False),
        (r"\boxed{m\angle P+m\angle Q=90^\circ}", "90", True),
        (r"\framebox{10}", "10", True),
        (r"\boxed{\text{Option C or D}}", "C", False),
    ],
)
def test_other_spellings(completion, gold, is_right):
    assert grade(completion, gold) == is_right


@pytest.mark.parametrize(
    ("reply", "task", "answer"),
    [
        ("B", "choice", "B"),
        ("**(B) the wren**", "choice", "B"),
        ("It flies.\n\nB.", "choice", "B"),
        ("C) has no wings.\nD) has none.", "choice", None),
        ("A bird.", "choice", None),
        ("-43.", "math", "-43"),
        (r"$\frac12$", "math", r"\frac12"),
        ("The steps:\n1.", "math", None),
    ],
)
def test_a_reply_may_be_its_answer_alone(reply, task, answer):
    assert answer_in(reply, task=task) == answer


def test_under_cue_only_the_request_for_notes_shows_their_block():
    model = Model(["x" * 20])
    keys = ("method=hybrid_cue", "branches=1", "method.step_tokens=8")
    solve(model, settings_for(*keys))
    assert "Never pass on a final answer" in model.prompt("sampling", 0, 0)
    assert "[BB_WRITE]" not in model.prompt("sampling", 0, 0)
    assert "- (type=pitfall) ..." in model.prompt("extraction", 0, 0)
