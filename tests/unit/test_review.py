"""A researcher's own rule for which notes enter the pool."""

import sys

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.extend import CptMethod
from tests.support.scripted import Model, settings_for, solve

HERE = "these_reviews"
SIZES = ("branches=2", "max_tokens=40", "method.step_tokens=10", "method.schedule.start_step=1")


class Asking(CptMethod):
    def review(self, attempt, notes):
        asked = attempt.ask("True?", 20, attempt.branches)
        return (note for note in reversed(notes) if f"result {note.branch}" in asked[0])


class Returning(CptMethod):
    code: str

    def review(self, attempt, notes):
        return eval(self.code)


@pytest.fixture(autouse=True)
def reviews(monkeypatch):
    monkeypatch.setitem(sys.modules, HERE, sys.modules[__name__])


def played(name, *keys):
    model = Model(["a" * 99, "b" * 99], lambda b, step: [f"N{step}{b}x", f"N{step}{b}y"])
    own = (f"+method._target_={HERE}.{name}", "method.name=own", *keys) if name else ()
    return model, *solve(model, settings_for(*SIZES, *own))


def test_a_refused_note_is_in_the_trace_and_on_no_board_and_the_review_is_priced():
    model, result, trace = played("Asking")
    assert [note.text for note in trace.notes] == [f"N{s}0{c}" for s in range(3) for c in "xy"]
    assert [(n.text, n.branch, n.step) for n in trace.refused] == [
        (f"N{s}1{c}", 1, s) for s in range(3) for c in "xy"
    ]
    assert [step.admitted for step in trace.steps] == [2, 2, 2, None]
    last = model.prompt("sampling", 3, 1)
    assert "N20y" in last and not any(note.text in last for note in trace.refused)
    asked = [request for request in trace.requests if request.purpose == "summary"]
    assert [request.step for request in asked] == [0, 0, 1, 1, 2, 2]
    unreviewed = played("Returning", "+method.code='notes[:2]'")[1]
    extra = sum(request.completion_tokens for request in asked)
    assert result.usage.completion_tokens == unreviewed.usage.completion_tokens + extra
    assert result.flops.exact.extraction > unreviewed.flops.exact.extraction


def test_a_review_that_passes_everything_changes_no_request():
    def sent(model):
        return sorted((call.prompt.tokens, call.seed) for call in model.calls)

    assert sent(played("Returning", "+method.code=notes")[0]) == sent(played(None)[0])


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("None", "some of the notes that it was given"),
        ("[notes[0].text]", "some of the notes that it was given"),
        ("[notes[0].replace(step=9)]", "some of the notes that it was given"),
        ("1/0", "Returning.review raised ZeroDivisionError"),
    ],
)
def test_a_faulty_review_fails_the_problem_and_says_why(code, cause):
    with pytest.raises(CptError, match=cause):
        played("Returning", f"+method.code='{code}'")
