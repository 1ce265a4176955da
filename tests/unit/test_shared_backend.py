"""What the launcher, the doctor and the report make of `cpt_shared`."""

import json
import shutil
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest

from cpt_sgl.doctor import shared_reads
from cpt_sgl.doctor.shared_reads import Batch, Comparison, MeanStep
from cpt_sgl.doctor.stopwatch import Steps
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.report.runs import cautions, load_runs
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.handshake import _check_shared_reads
from cpt_sgl.server.needs import Needs
from tests.support.command import FORMAT_1
from tests.support.scripted import settings_for

SHARED = "server.attention_backend=cpt_shared"


@pytest.mark.parametrize(
    ("device", "prefill", "interpreted"), [("cuda", None, "0"), ("cpu", "cpt_cpu", "1")]
)
def test_it_decodes_and_leaves_prefills_alone(device, prefill, interpreted):
    plan = plan_server(settings_for(SHARED, f"server.device={device}"), Needs())
    assert (plan.flags["attention_backend"], plan.environment["TRITON_INTERPRET"]) == (
        prefill,
        interpreted,
    )
    assert "--decode-attention-backend=cpt_shared" in plan.arguments("model", 1)
    assert "cpt_shared" not in str(plan_server(settings_for(f"server.device={device}"), Needs()))


@pytest.mark.parametrize("state", [{}, {"cpt_shared": {"checks": 3, "has_graphs": True}}])
def test_a_server_that_has_not_checked_it_in_its_graphs_is_refused(state):
    info = {"decode_attention_backend": "cpt_shared", "internal_states": [state]}
    with pytest.raises(CptError, match="has not checked"):
        _check_shared_reads(info, settings_for())


def compared(monkeypatch, is_shared, other, steady=(True, True)):
    """The configured server's step took 10 ms. `other` is the second's, or its launch's error."""

    @contextmanager
    def launch(settings, *_):
        assert (settings.server.attention_backend == "cpt_shared") != is_shared
        if isinstance(other, str):
            raise ServerError(other)
        yield

    monkeypatch.setattr(shared_reads, "set_up", launch)
    monkeypatch.setattr(shared_reads, "_mean_step", lambda *_: MeanStep(other / 1000, steady[1]))
    first = Comparison(
        settings_for(*[SHARED] * is_shared), [], is_shared, MeanStep(0.01, steady[0])
    )
    check = first.finish(None, [])
    return check.status, check.details.get("recommended"), check.advice


@pytest.mark.parametrize(
    ("is_shared", "other", "expected"),
    [
        (False, 8, ("ok", True, f"Add {SHARED} to the run.")),
        (False, 9.9, ("ok", False, "It is not worth using here.")),
        (True, 12, ("ok", True, "")),
        (True, 8, ("warning", False, f"Leave {SHARED} out.")),
        (False, "it differs", ("warning", None, "it differs")),
        (False, "it cannot work with sinks", ("skipped", None, "it cannot work with sinks")),
    ],
)
def test_the_doctor_recommends_it_only_if_right_and_faster(monkeypatch, is_shared, other, expected):
    assert compared(monkeypatch, is_shared, other) == expected


@pytest.mark.parametrize("steady", [(False, True), (True, False)])
def test_disturbed_timings_recommend_nothing(monkeypatch, steady):
    assert compared(monkeypatch, False, 5, steady) == ("warning", False, shared_reads.UNSTEADY)


def test_the_mean_step_weighs_its_batches_and_is_unsteady_if_one_is(monkeypatch):
    timed = iter([Steps([0.01], False), Steps([0.05], True)])
    watch = SimpleNamespace(prefill=lambda *_: 0, steps=lambda _: next(timed))
    monkeypatch.setattr(shared_reads, "stopwatch", lambda _: nullcontext(watch))
    step = shared_reads._mean_step(None, [Batch(2, 5, 5, weight=3), Batch(2, 9, 5, weight=1)])
    assert (step.seconds, step.is_steady) == (pytest.approx(0.02), False)


def test_the_doctor_times_the_run_s_own_shapes(monkeypatch):
    watch = SimpleNamespace(affordable_tokens=lambda context, pool: 10**6)
    monkeypatch.setattr(shared_reads, "stopwatch", lambda _: nullcontext(watch))
    keys = ("branches=4", "sampling.ignore_eos=true", "max_tokens=8192", "method.board_size=100")
    settings = settings_for(*keys, "workload.start_step=2", "workload.stop_step=3")
    searcher = SimpleNamespace(settings=settings, context_length=40_000)
    setup = SimpleNamespace(searcher=searcher, facts=ServerFacts())
    before, after = shared_reads._batches(setup)
    assert (before.requests, before.shared, after.requests) == (4, 520, 4)
    assert (after.shared, after.own) == pytest.approx((520 + 100 * 28, 4096), rel=0.05)
    watch.affordable_tokens = lambda context, pool: (after.shared + 4 * after.own) / 2
    halved = shared_reads._batches(setup)[1]
    assert (halved.shared, halved.own) == (after.shared // 2, after.own // 2)


def test_the_report_warns_of_latencies_from_two_backends(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    assert not any("backend" in text for text in cautions(load_runs([FORMAT_1, folder])))
    summary = json.loads((folder / "summary.json").read_text())
    summary["environments"][0]["server_flags"]["decode_attention_backend"] = "cpt_shared"
    (folder / "summary.json").write_text(json.dumps(summary))
    assert any("cpt_cpu; cpt_shared" in text for text in cautions(load_runs([FORMAT_1, folder])))
