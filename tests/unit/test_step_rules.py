"""When branches give and get notes: our rules and the authors', each alone."""

import pytest

from tests.support.scripted import THINKING, Model, settings_for, solve

BASE = ("branches=2", "max_tokens=60", "method.step_tokens=10")
FIXED = (*BASE, "method.schedule.start_step=1", "method.schedule.stop_step=4")


def played(texts, *keys):
    model = Model(texts, lambda branch, step: [f"N{step}{branch}"])
    return model, *solve(model, settings_for(*keys), template=THINKING)


def steps_of(model, purpose, branch):
    prompts = [call.prompt for call in model.calls]
    return sorted(p.step for p in prompts if (p.purpose, p.branch) == (purpose, branch))


@pytest.mark.parametrize(("after", "steps"), [(False, [0, 1]), (True, [0, 1, 2, 3])])
def test_a_branch_s_last_notes_are_from_the_step_in_which_it_closes_its_thinking(after, steps):
    keys = ["method.extraction.after_thinking=true"] if after else []
    model, _, _ = played(["a" * 11 + "</think>" + "r" * 99, "b" * 99], *FIXED, *keys)
    assert steps_of(model, "extraction", 0) == steps
    assert steps_of(model, "extraction", 1) == [0, 1, 2, 3]


@pytest.mark.parametrize("extractor", ["transcript", "fork"])
@pytest.mark.parametrize(("thought", "kept"), [("x", "x"), (" ", "")])
def test_a_reply_that_a_chunk_ends_in_is_cut_and_written_again(extractor, thought, kept):
    texts = ["a" * 10 + thought + "</think>!" + "again</think>" + "r" * 12, "b" * 99]
    keys = ("method.rewrite_reply=true", f"method.extractor={extractor}")
    model, result, trace = played(texts, *FIXED, *keys)
    history = "a" * 10 + kept
    closing = "\n</think>\n\n" if extractor == "fork" else ""
    assert f"{history}{closing}<|im_end|>" in model.prompt("extraction", 1, 0)
    # It keeps the board of step 1, and gets all of its budget that is left.
    assert model.prompt("sampling", 2, 0) == model.prompt("sampling", 1, 0) + kept
    asked = [c.decoding.max_tokens for c in model.calls if c.prompt.branch == 0]
    assert [most for most in asked if most != 500] == [10, 10, 60 - len(history)]
    assert steps_of(model, "extraction", 0) == [0, 1]
    assert result.branches[0].text == history + "again</think>" + "r" * 12
    assert [step.generated_tokens for step in trace.steps[:3]] == [20, 20, 10 + 26]


@pytest.mark.parametrize("text", ["a" * 10 + "</think>!", "a" * 50 + "</think>!!"])
def test_a_branch_that_ends_in_the_chunk_keeps_its_reply(text):
    _, result, _ = played([text, "b" * 99], *BASE, "method.rewrite_reply=true")
    assert result.branches[0].text == text
