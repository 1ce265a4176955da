"""What the launcher, the doctor and the report make of `cpt_shared`."""

import json
import shutil
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from cpt_sgl.doctor import mean_step
from cpt_sgl.doctor.mean_step import Batch
from cpt_sgl.doctor.stopwatch import Steps
from cpt_sgl.errors import CptError
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import launch_of, plan_server
from cpt_sgl.server.handshake import _check_shared_reads
from cpt_sgl.server.machine import Machine
from cpt_sgl.server.needs import Needs
from tests.support.command import FORMAT_1
from tests.support.scripted import settings_for

SHARED = "server.attention_backend=cpt_shared"


@pytest.mark.parametrize(("device", "prefill"), [("cuda", None), ("cpu", "cpt_cpu")])
def test_it_decodes_and_leaves_prefills_alone(device, prefill):
    plan = plan_server(settings_for(SHARED, f"server.device={device}"), Needs())
    assert plan.flags["attention_backend"] == prefill
    assert "--decode-attention-backend=cpt_shared" in plan.arguments("model", 1)
    assert "cpt_shared" not in str(plan_server(settings_for(f"server.device={device}"), Needs()))


@pytest.mark.parametrize("key", [SHARED, "+server.args.decode_attention_backend=cpt_shared"])
def test_it_checks_the_drafts_too(key):
    plan = plan_server(settings_for(key, "server.drafts=4", "server.device=cuda"), Needs())
    assert "--speculative-attention-mode=decode" in plan.arguments("model", 1)


@pytest.mark.parametrize(
    ("capability", "is_refused"), [(7.5, True), (8.0, False), (8.9, False), (10.0, True)]
)
def test_a_gpu_without_fa3_is_refused_before_the_model_is_known(capability, is_refused):
    launch = launch_of(settings_for(SHARED), Needs(), Machine("cuda", 80, capability), None)
    refusal = f"cpt_shared cannot work with a GPU of compute capability {capability}"
    assert any(str(each).startswith(refusal) for each in launch.obstacles()) == is_refused


@pytest.mark.parametrize("state", [{}, {"cpt_shared": {"checks": 3, "has_graphs": True}}])
def test_a_server_that_has_not_checked_it_in_its_graphs_is_refused(state):
    info = {"decode_attention_backend": "cpt_shared", "internal_states": [state]}
    with pytest.raises(CptError, match="has not checked"):
        _check_shared_reads(info, settings_for())


def test_the_mean_step_weighs_its_batches_and_is_unsteady_if_one_is(monkeypatch):
    timed = iter([Steps([0.01], False), Steps([0.05], True)])
    watch = SimpleNamespace(prefill=lambda *_: 0, steps=lambda _: next(timed))
    monkeypatch.setattr(mean_step, "stopwatch", lambda _: nullcontext(watch))
    step = mean_step.mean_step(None, [Batch(2, 5, 5, weight=3), Batch(2, 9, 5, weight=1)])
    assert step.seconds == pytest.approx(0.02)
    assert step.is_steady is False


def test_the_doctor_times_the_run_s_own_shapes(monkeypatch):
    watch = SimpleNamespace(affordable_tokens=lambda context, pool: 10**6)
    monkeypatch.setattr(mean_step, "stopwatch", lambda _: nullcontext(watch))
    keys = ("branches=4", "sampling.ignore_eos=true", "max_tokens=8192", "method.board_size=100")
    settings = settings_for(
        *keys, "workload.start_step=2", "workload.stop_step=3", "workload.first_notes=200"
    )
    searcher = SimpleNamespace(settings=settings, context_length=40_000)
    setup = SimpleNamespace(searcher=searcher, facts=ServerFacts())
    before, after = mean_step.batches_of_the_run(setup)
    assert (before.requests, before.shared, after.requests) == (4, 520, 4)
    assert (after.shared, after.own) == pytest.approx((520 + 100 * 28, 4096), rel=0.05)
    watch.affordable_tokens = lambda context, pool: (after.shared + 4 * after.own) / 2
    halved = mean_step.batches_of_the_run(setup)[1]
    assert (halved.shared, halved.own) == (after.shared // 2, after.own // 2)


def test_the_report_warns_of_latencies_from_two_backends(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    assert not any("backend" in text for text in cautions(load_runs([FORMAT_1, folder])))
    summary = json.loads((folder / "summary.json").read_text())
    summary["environments"][0]["server_flags"]["decode_attention_backend"] = "cpt_shared"
    (folder / "summary.json").write_text(json.dumps(summary))
    assert any("cpt_cpu; cpt_shared" in text for text in cautions(load_runs([FORMAT_1, folder])))
