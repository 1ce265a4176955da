"""When branches give and get notes: our rules and the authors', each alone."""

import pytest

from cpt_sgl.blackboard.schedule import Schedule
from tests.support.scripted import THINKING, Model, settings_for, solve

BASE = ("branches=2", "max_tokens=60", "method.step_tokens=10")
FIXED = (*BASE, "method.schedule.start_step=1", "method.schedule.stop_step=4")


def played(texts, *keys):
    model = Model(texts, lambda branch, step: [f"N{step}{branch}"])
    return model, *solve(model, settings_for(*keys), template=THINKING)


def steps_of(model, purpose, branch):
    prompts = [call.prompt for call in model.calls]
    return sorted(p.step for p in prompts if (p.purpose, p.branch) == (purpose, branch))


def test_a_branch_s_last_notes_are_from_the_step_in_which_it_closes_its_thinking():
    model, _, _ = played(["a" * 11 + "</think>" + "r" * 99, "b" * 99], *FIXED)
    assert steps_of(model, "extraction", 0) == [0, 1]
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


@pytest.mark.parametrize(("last_step", "steps"), [(False, [0, 1]), (True, [0, 1, 2])])
def test_whether_the_step_in_which_the_last_branch_ends_is_extracted(last_step, steps):
    model, _, trace = played(
        ["a" * 25, "b" * 5], *FIXED, f"method.extraction.last_step={last_step}"
    )
    assert steps_of(model, "extraction", 0) == steps
    assert [note.step for note in trace.notes if note.branch == 0] == steps


@pytest.mark.parametrize("layout", ["per_branch", "append"])
@pytest.mark.parametrize("last_board", [False, True])
def test_the_free_run_may_begin_with_one_more_broadcast(layout, last_board):
    keys = (f"method.layout={layout}", f"method.schedule.last_board={last_board}")
    model, result, _ = played(["a" * 99] * 2, *FIXED, *keys)
    assert ("N31" in model.prompt("sampling", 4, 0)) == last_board
    assert result.broadcasts == 3 + last_board


def test_the_last_board_follows_broadcasts_that_began_late():
    keys = ("start_step=3", "stop_step=4", "last_board=true")
    model, result, _ = played(["a" * 99] * 2, *BASE, *(f"method.schedule.{key}" for key in keys))
    assert "N31" in model.prompt("sampling", 4, 0)
    assert result.broadcasts == 2


def test_the_last_board_needs_a_broadcast_before_it():
    keys = ("method.schedule.last_board=true", "method.schedule.stop_step=2")
    model, result, trace = played(["a" * 99] * 2, *BASE, *keys)
    assert [step.phase for step in trace.steps] == ["probe", "probe", "free_run"]
    assert "N11" not in model.prompt("sampling", 2, 0)
    assert result.broadcasts == 0


def first_broadcast(gains, **changes):
    schedule = Schedule(settings_for().method.schedule.replace(rolling=True, **changes), 2048)
    for step, gain in enumerate(gains, 1):
        schedule.observe(gain)
        if schedule.phase == "broadcast":
            return step
    return None


def test_a_plain_ratio_that_equals_the_threshold_is_not_below_it():
    gains = [10, 10, 10, 4, 4, 4, 3]
    assert first_broadcast(gains) == 6
    assert first_broadcast(gains, plain_ratio=True) == 7


def test_a_plain_ratio_has_no_shortcut_for_a_threshold_of_1():
    gains = [5, 5, 5, 5, 4]
    assert first_broadcast(gains, tau_start=1.0) == 1
    assert first_broadcast([0, *gains], tau_start=1.0) == 2
    assert first_broadcast(gains, tau_start=1.0, plain_ratio=True) == 5


def test_an_extraction_may_have_a_top_p_and_top_k_of_its_own():
    keys = ("sampling.top_p=0.8", "sampling.top_k=7", "method.extraction.top_k=20")
    model, _, _ = played(["a" * 99] * 2, *FIXED, *keys)
    sent = {(c.prompt.purpose, c.decoding.top_p, c.decoding.top_k) for c in model.calls}
    assert sent == {("warmup", 1, -1), ("sampling", 0.8, 7), ("extraction", 0.8, 20)}
