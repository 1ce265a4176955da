"""The doctor's choice among plain decoding, drafts, `cpt_shared` and both."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from cpt_sgl.doctor import decoding
from cpt_sgl.doctor.decoding import (
    BOTH,
    DRAFTS,
    FASTEST,
    FLAGS,
    PLAIN,
    SHARED,
    SHARED_READS,
    TOKENS,
    WAYS,
    Comparison,
)
from cpt_sgl.doctor.drafts import DraftTrial
from cpt_sgl.doctor.mean_step import MeanStep
from cpt_sgl.errors import ServerError
from cpt_sgl.runs.servers import Servers
from tests.support.scripted import settings_for

BACKEND = "server.attention_backend=cpt_shared"
KEYS = {
    PLAIN: (),
    DRAFTS: ("server.drafts=8",),
    SHARED_READS: (BACKEND,),
    BOTH: ("server.drafts=8", BACKEND),
}
TRIAL = DraftTrial(2.0, 16, 4096, shared_trie=False)


def compared(monkeypatch, configured, others, unsteady=None, methods=("cpt",)):
    """A plain step takes 10 ms. The others' are given, or the errors of their launches."""
    steps = dict(zip(WAYS, (10, *others), strict=True))

    @contextmanager
    def launch(settings, *_):
        server = settings.server
        way = WAYS[bool(server.drafts) + 2 * bool(server.attention_backend)]
        assert way != configured
        if isinstance(steps[way], str):
            raise ServerError(steps[way])
        yield SimpleNamespace(way=way, searcher=None)

    def step(way):
        return MeanStep(steps[way] / 1000, is_steady=way != unsteady)

    monkeypatch.setattr(decoding, "set_up", launch)
    monkeypatch.setattr(decoding, "mean_step", lambda setup, _: step(setup.way))
    monkeypatch.setattr(decoding, "try_drafts", lambda *_: TRIAL)
    jobs = [settings_for(f"method={m}", "server.device=cuda", *KEYS[configured]) for m in methods]
    trial = TRIAL if configured.has_drafts else None
    comparison = Comparison(jobs[0], jobs, [], configured, step(configured), trial)
    checks = dict(comparison.finish(Servers(None), []))
    assert list(checks)[-1] == FLAGS
    return checks


@pytest.mark.parametrize(
    ("configured", "others", "fastest", "status", "flags"),
    [
        (PLAIN, (14, 8, 11), BOTH, "ok", ["server.drafts=4", BACKEND]),
        (PLAIN, (14, 8, 13.8), DRAFTS, "ok", ["server.drafts=4"]),
        (PLAIN, (18, 8, 17), SHARED_READS, "ok", [BACKEND]),
        (PLAIN, (19.8, 9.9, 19.6), PLAIN, "ok", []),
        (DRAFTS, (14, 8, 11), BOTH, "ok", ["server.drafts=8", BACKEND]),
        (DRAFTS, (24, 12, 26), PLAIN, "warning", ["server.drafts=0"]),
        (
            BOTH,
            (14, 8, 15),
            DRAFTS,
            "warning",
            ["server.drafts=8", "server.attention_backend=null"],
        ),
    ],
)
def test_the_doctor_ends_with_the_flags_of_the_fastest_way(
    monkeypatch, configured, others, fastest, status, flags
):
    checks = compared(monkeypatch, configured, others)
    verdict = checks[FASTEST]
    assert (verdict.details["fastest"], verdict.status) == (fastest.name, status)
    assert verdict.details["seconds"]["drafts"] == pytest.approx(others[0] / 2000)
    assert checks[FLAGS].details["flags"] == flags
    assert checks[SHARED].details["recommended"] == fastest.shares
    assert (TOKENS in checks) != configured.has_drafts
    pasted = settings_for(*KEYS[configured], *flags).server
    assert (bool(pasted.drafts), bool(pasted.attention_backend)) == fastest[1:3]


def test_a_way_that_a_job_cannot_use_or_that_is_wrong_is_left_out_with_its_cause(monkeypatch):
    checks = compared(monkeypatch, PLAIN, (5, "it differs", 1), methods=("cpt", "leap"))
    assert checks[TOKENS].status == "skipped"
    assert "sampling.min_p" in checks[TOKENS].advice
    assert (checks[SHARED].status, checks[SHARED].advice) == ("warning", "it differs")
    assert checks[FLAGS].details["flags"] == []


@pytest.mark.parametrize("unsteady", WAYS)
def test_disturbed_timings_recommend_nothing(monkeypatch, unsteady):
    checks = compared(monkeypatch, PLAIN, (10, 4, 4), unsteady)
    assert (checks[FASTEST].status, checks[FASTEST].advice) == ("warning", decoding.UNSTEADY)
    assert not checks[SHARED].details["recommended"]
    assert checks[FLAGS].status == "skipped"
