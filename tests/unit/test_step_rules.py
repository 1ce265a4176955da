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
