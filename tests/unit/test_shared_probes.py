"""Jobs of a sweep that go on from one probe phase."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from random import Random

import pytest

from cpt_sgl.client.engine import Reply
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.folder.probes import ProbeFolder
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import Origin, Problem
from cpt_sgl.runs.probe_plan import describe_sharing
from cpt_sgl.text.tokens import common_prefix
from tests.support.command import fork, lines_in, results_in, wait_for
from tests.support.proxy import is_a_problem_s, proxy
from tests.support.scripted import THINKING, chat_for, settings_for, solver_for

BASE = ("branches=4", "max_tokens=80", "method.step_tokens=10", "share_probe=true")
FIXED = ("method.schedule.start_step=2", "method.schedule.stop_step=5")
ADAPTIVE = ("method.schedule.window=1", "method.schedule.tau_start=0.9")
SILENT = "method.schedule.enabled=false"
ARMS = [SILENT, *(f"method.layout={name}" for name in ("per_branch", "prefix", "append", "hybrid"))]
PROBLEM = Problem(id="p", question="Q?", answer="1")


class CachingModel:
    """Its reply follows from the prompt and the seed alone, and it has a cache for each scope."""

    def __init__(self):
        self.calls, self._cached, self._lock = [], [], threading.Lock()

    def open(self, scope): ...

    def interrupt(self, scope): ...

    def close(self, scope): ...

    def generate(self, call):
        prompt, most = call.prompt, call.decoding.max_tokens
        random = Random(hash((call.seed, prompt.tokens)))
        text, stopped = "".join(random.choices("abcdefgh", k=most)), False
        if most and prompt.purpose == "extraction":
            notes = (random.randrange(12) for _ in range(2))
            text, stopped = "".join(f"- (type=insight) n{note}x\n" for note in notes), True
        elif most and random.random() < 0.15:
            text, stopped = text[:4], True
        tokens = chat_for().encode(text) + chat_for().encode_markup("<|im_end|>" * stopped)
        with self._lock:
            self.calls.append(call)
            # Hits across branches would depend on the order of threads.
            owners = {(call.scope, prompt.branch), (call.scope, None)}
            hits = [common_prefix(prompt.tokens, s) for o, s in self._cached if o in owners]
            self._cached.append(((call.scope, prompt.branch), prompt.tokens + tokens[:-1]))
        hit = min(max(hits, default=0), len(prompt.tokens) - 1)
        return Reply(tokens, text, stopped, len(prompt.tokens), hit)


def solved(folder, *keys, seed=0, model=None, **options):
    settings, model = settings_for(*BASE, *keys).replace(seed=seed), model or CachingModel()
    solver = solver_for(model, settings, template=THINKING, **options)
    solver = replace(solver, probes=folder and ProbeFolder.of(folder, settings, Origin()))
    return *solver.solve(solver.begin(PROBLEM, 0)), model


def story(result, trace, _model):
    return result.branches, trace.steps, trace.notes, trace.insertions, result.warnings


@pytest.mark.parametrize("schedule", [FIXED, ADAPTIVE])
@pytest.mark.parametrize("extractor", ["transcript", "fork", "cue"])
@pytest.mark.parametrize("seed", range(len(ARMS)))
@pytest.mark.slow
def test_an_arm_has_the_text_and_the_costs_that_it_has_alone(tmp_path, schedule, extractor, seed):
    keys = (*schedule, f"method.extractor={extractor}", "method.overlap=false")
    for at, arm in enumerate(ARMS[seed:] + ARMS[:seed]):
        shared, alone = solved(tmp_path, *keys, arm, seed=seed), solved(None, *keys, arm, seed=seed)
        (result, trace, model), (expected, _, _) = shared, alone
        assert story(*shared) == story(*alone)
        assert (result.usage, result.kv_read_bytes) == (expected.usage, expected.kv_read_bytes)
        assert result.flops.exact.computed == pytest.approx(expected.flops.exact.computed)
        assert (result.probe.was_reused, expected.probe) == (at > 0, None)
        assert result.probe.has_joined_latency == (at > 0 or arm == SILENT)
        if at > 0:
            steps = {call.prompt.step for call in model.calls if call.decoding.max_tokens}
            assert all(step >= result.probe.steps for step in steps)
            before = sum(request.step < result.probe.steps for request in trace.requests)
            assert len(model.calls) == len(trace.requests) - before + len(trace.restoration)


def test_only_the_kv_that_the_layout_keeps_is_restored(tmp_path):
    _, first, _ = solved(tmp_path, *FIXED, SILENT)
    head, running = first.requests[0].prompt_tokens, first.steps[2].running

    def restored(layout):
        result, trace, _ = solved(tmp_path, *FIXED, f"method.layout={layout}")
        assert result.probe.restore_flops > 0
        return sum(r.prompt_tokens - r.cached_tokens for r in trace.restoration)

    # A repeated prompt computes its last token again.
    assert restored("prefix") == head + running
    # No thought has ended, so the notes go before both chunks, and their KV is of no use.
    assert restored("append") == head + running


def test_the_latency_is_the_probe_s_and_the_rest_without_the_restoration(tmp_path):
    solved(tmp_path, *FIXED)
    (file,) = tmp_path.glob("probes/*/*.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"seconds": 1000}))
    result, trace, _ = solved(tmp_path, *FIXED, "method.layout=append")
    assert result.probe.seconds == 1000 < result.latency.total < 1100
    assert all((request.started >= 1000) == (request.step >= 2) for request in trace.requests)


def test_a_torn_probe_is_made_again_and_one_of_other_requests_is_refused(tmp_path):
    first = solved(tmp_path, *FIXED)
    (file,) = tmp_path.glob("probes/*/*.json")
    file.write_bytes(file.read_bytes()[:100])
    again = solved(tmp_path, *FIXED)
    assert (story(*again), again[0].probe.was_reused) == (story(*first), False)
    saved = json.loads(file.read_text())
    for replies in ({}, saved["replies"] | {"one more": next(iter(saved["replies"].values()))}):
        file.write_text(json.dumps(saved | {"replies": replies}))
        with pytest.raises(CptError, match=f"not those in the shared probe {file}"):
            solved(tmp_path, *FIXED)


@pytest.mark.parametrize("seed", range(6))
def test_arms_that_start_together_make_the_probe_once(tmp_path, seed):
    """The pool holds about one branch, and pytest's watchdog ends a hang."""

    def arm(key):
        return solved(tmp_path, *FIXED, key, seed=seed, replicas=Replicas(1, 6000))

    for key in ARMS:
        settings_for(*BASE, *FIXED, key)
    with ThreadPoolExecutor(len(ARMS)) as threads:
        found = list(threads.map(arm, Random(seed).sample(ARMS, len(ARMS))))
    assert sorted(result.probe.was_reused for result, _, _ in found) == [False] + [True] * 4
    assert len({repr(trace.steps[:2]) for _, trace, _ in found}) == 1


def test_a_wait_for_another_job_can_be_cancelled(tmp_path):
    file = ProbeFolder(tmp_path).file_for(PROBLEM, 0)
    with file.locked(lambda: False), ThreadPoolExecutor(1) as other:
        waiting = other.submit(file.locked(lambda: True).__enter__)
        assert isinstance(waiting.exception(), CancelledError)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("method.board_size=3", "One probe serves a; b; c."),
        (
            "method.extractor=cue",
            "c gets a probe of its own: it differs from the others in method.",
        ),
        ("server.drafts=4", "it differs from the others in server.drafts."),
        ("seed=1", "it differs from the others in seed."),
        ("method=parallel", "c shares no probe: only plain CPT has a probe phase"),
        ("early_stop=decided", "c shares no probe: early_stop"),
        ("method.schedule.start_step=0", "c shares no probe: it broadcasts from step 0"),
    ],
)
def test_the_output_says_who_shares(key, words):
    arms = {"a": SILENT, "b": "method.layout=hybrid", "c": key}
    jobs = [settings_for("share_probe=true", own, f"output_dir={n}") for n, own in arms.items()]
    assert words in " ".join(describe_sharing(jobs))


@pytest.mark.slow
def test_a_sweep_survives_kill_9_and_takes_a_later_arm(cpt, small, scripted_url, tmp_path):
    def sweep(layouts, url):
        keys = ("branches=2", "max_tokens=96", "share_probe=true", f"server.url={url}")
        return "run", "-m", *small, *keys, f"method.layout={layouts}"

    def stall_after_the_second_probe(body):
        return "stall" if len([f for f in probes() if f.stat().st_size]) == 2 else None

    def probes():
        return list((tmp_path / "run").glob("probes/*/*.json"))

    first, second, third = (
        tmp_path / "run" / f"method.layout={name}" for name in ("prefix", "append", "hybrid")
    )
    with proxy(scripted_url, stall_after_the_second_probe) as server:
        process = fork(*sweep("prefix,append", server.url))
        wait_for(lambda: stall_after_the_second_probe(None))
        os.kill(process.pid, signal.SIGKILL)
        process.join()
    assert lines_in(first) == 1
    assert cpt(*sweep("prefix,append", scripted_url)).code == 0
    with proxy(scripted_url) as server:
        done = cpt(*sweep("prefix,append,hybrid", server.url))
    reused = [[r["probe"]["was_reused"] for r in results_in(f)] for f in (first, second, third)]
    assert reused == [[False, True, False], [True] * 3, [True] * 3]
    assert len(probes()) == 3
    assert "3 results went on from a shared probe" in done.out
    assert "* The sum of two parts" in done.out
    traces = [RunReader(third).trace(result["id"], 0) for result in results_in(third)]
    sent = sum(len(t.restoration) + sum(r.step >= 1 for r in t.requests) for t in traces)
    assert sum(map(is_a_problem_s, server.bodies)) == sent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("info", "was_reused", "concurrency"), [({}, True, 2), ({"quantization": "fp8"}, False, 1)]
)
def test_a_later_arm_takes_a_probe_of_the_same_model_only(
    remote, tmp_path, info, was_reused, concurrency
):
    keys = ("-m", "method=cpt", "max_tokens=96", "share_probe=true", "dataset.limit=2")
    assert remote.run(*keys, "method.layout=prefix,append", "concurrency=2").code == 0
    remote.info = info
    assert remote.run(*keys, "method.layout=hybrid,blank").code == 0
    later = results_in(tmp_path / "run" / "method.layout=hybrid")[0]
    assert (later["probe"]["was_reused"], later["concurrency"]) == (was_reused, concurrency)
