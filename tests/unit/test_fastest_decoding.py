"""The doctor's choice among plain decoding, drafts and `cpt_shared`."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from cpt_sgl.doctor import decoding
from cpt_sgl.doctor.decoding import FASTEST, SHARED, TOKENS, Comparison, Timed
from cpt_sgl.doctor.drafts import DraftTrial
from cpt_sgl.doctor.mean_step import MeanStep
from cpt_sgl.errors import ServerError
from tests.support.scripted import settings_for

PLAIN, DRAFTS, CPT_SHARED = "plain decoding", "drafts", "cpt_shared"
KEYS = {
    PLAIN: (),
    DRAFTS: ("server.drafts=8",),
    CPT_SHARED: ("server.attention_backend=cpt_shared",),
}
TRIAL = DraftTrial(2.0, 16, 4096, shared_trie=False)


def compared(monkeypatch, configured, drafts, shared, unsteady=None):
    """A plain step takes 10 ms. The others' are given, or the errors of their launches."""
    steps, launched = {PLAIN: 10, DRAFTS: drafts, CPT_SHARED: shared}, []

    @contextmanager
    def launch(settings, *_):
        server = settings.server
        way = {(0, None): PLAIN, (4, None): DRAFTS, (0, CPT_SHARED): CPT_SHARED}[
            server.drafts, server.attention_backend
        ]
        launched.append(way)
        if isinstance(steps[way], str):
            raise ServerError(steps[way])
        yield SimpleNamespace(way=way, searcher=None)

    def step(way):
        return MeanStep(steps[way] / 1000, is_steady=way != unsteady)

    monkeypatch.setattr(decoding, "set_up", launch)
    monkeypatch.setattr(decoding, "mean_step", lambda setup, _: step(setup.way))
    monkeypatch.setattr(decoding, "try_drafts", lambda *_: TRIAL)
    first = Timed(step(configured), TRIAL if configured == DRAFTS else None)
    checks = dict(
        Comparison(settings_for(*KEYS[configured]), [], configured, first).finish(None, [])
    )
    assert sorted([configured, *launched]) == sorted(steps)
    return checks


@pytest.mark.parametrize(
    ("configured", "drafts", "shared", "fastest", "status", "advice"),
    [
        (PLAIN, 14, 8, DRAFTS, "ok", "Add server.drafts=4 to the run."),
        (PLAIN, 18, 8, CPT_SHARED, "ok", "Add server.attention_backend=cpt_shared to the run."),
        (PLAIN, 19.8, 9.9, PLAIN, "ok", ""),
        (DRAFTS, 14, 8, DRAFTS, "ok", ""),
        (DRAFTS, 24, 12, PLAIN, "warning", "Leave server.drafts out."),
        (
            *(CPT_SHARED, 14, 8, DRAFTS, "warning"),
            "Leave server.attention_backend out. Add server.drafts=4 to the run.",
        ),
    ],
)
def test_the_doctor_names_the_fastest_for_a_token(
    monkeypatch, configured, drafts, shared, fastest, status, advice
):
    checks = compared(monkeypatch, configured, drafts, shared)
    verdict = checks[FASTEST]
    assert (verdict.details["fastest"], verdict.status, verdict.advice) == (fastest, status, advice)
    assert verdict.details["seconds"][DRAFTS] == pytest.approx(drafts / 2000)
    assert checks[SHARED].details["recommended"] == (fastest == CPT_SHARED)
    assert (TOKENS in checks) == (configured != DRAFTS)


def test_a_way_that_cannot_work_or_is_wrong_is_left_out_with_its_cause(monkeypatch):
    checks = compared(monkeypatch, PLAIN, "it cannot work with grafts", "it differs")
    assert (checks[TOKENS].status, checks[TOKENS].advice) == (
        "skipped",
        "it cannot work with grafts",
    )
    assert (checks[SHARED].status, checks[SHARED].advice) == ("warning", "it differs")
    assert checks[FASTEST].details["fastest"] == PLAIN


@pytest.mark.parametrize("unsteady", KEYS)
def test_disturbed_timings_recommend_nothing(monkeypatch, unsteady):
    checks = compared(monkeypatch, PLAIN, 10, 4, unsteady)
    assert (checks[FASTEST].status, checks[FASTEST].advice) == ("warning", decoding.UNSTEADY)
    assert not checks[SHARED].details["recommended"]
