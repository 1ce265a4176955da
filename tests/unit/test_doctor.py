"""The doctor's checks of what a model writes. Those of a server are in tests/server."""

import pytest

from cpt_sgl.doctor.model import check_notes, check_thinking
from experiments.support.tiny import CHATML
from tests.support.scripted import THINKING, Model, settings_for, solver_for


@pytest.mark.parametrize(
    ("text", "template", "status"),
    [
        ("hm</think> 5", THINKING, "ok"),
        ("hm" * 999, THINKING, "warning"),
        ("5", CHATML, "warning"),
        ("hm, 5", THINKING, "failure"),
        ("<ponder>hm</ponder> 5", CHATML, "failure"),
    ],
)
def test_thinking(text, template, status):
    assert (
        check_thinking(solver_for(Model([text] * 2), settings_for(), template=template)).status
        == status
    )


@pytest.mark.parametrize(("notes", "status"), [(["n + 2 divides 10"], "ok"), ([], "warning")])
def test_notes(notes, status):
    solver = solver_for(Model([""] * 2, lambda branch, step: notes), settings_for())
    assert check_notes(solver).status == status
