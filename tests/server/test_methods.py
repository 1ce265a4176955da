"""Each method through the command, on the real server."""

import signal

import pytest

from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.prompts import Prompts
from tests.support.command import json_lines, spawn, wait_for
from tests.support.own_methods import keys_for
from tests.support.real import A_WHOLE_NOTE, listening_addresses

pytestmark = pytest.mark.usefixtures("short_notes")


@pytest.fixture
def solve(cpt, qwen, tmp_path_factory):
    def run(*overrides):
        folder = tmp_path_factory.mktemp("run")
        done = cpt("solve", "Why?", *qwen.overrides, f"output_dir={folder}", *overrides)
        assert done.code == 0, done.err
        (result,) = RunReader(folder).results()
        assert result.warnings == []
        assert min(result.flops.exact.computed, result.flops.paper.estimator) > 0
        return result, RunReader(folder).trace(result.id, 0)

    return run


def texts(result):
    return [branch.text for branch in result.branches]


def test_parallel_computes_its_prompt_once_and_starts_cold_each_time(solve):
    for _ in range(2):
        result, trace = solve("method=parallel")
        warmup, *branches = trace.requests
        assert warmup.cached_tokens == 0
        assert [r.prompt_tokens - r.cached_tokens for r in branches] == [1] * 4
        assert result.usage.completion_tokens == 4 * 256


@pytest.mark.parametrize("method", ["parallel", "cpt", "leap"])
def test_a_seed_fixes_the_run_and_branches_differ(solve, method):
    keys = [f"method={method}"]
    if method == "cpt":
        keys += [A_WHOLE_NOTE, "max_tokens=64", "method.step_tokens=32"]
    first, again, other = (solve(*keys, f"seed={seed}")[0] for seed in (1, 1, 2))
    assert texts(first) == texts(again)
    assert len({*texts(first), *texts(other)}) == 8


def test_the_authors_cut_costs_no_prefill_of_the_thought(solve):
    # This model writes random bytes, so one letter serves as the tag that ends its thinking.
    thinking = "model.thinking={open:'<think>',close:'F'}"
    keys = ("method=authors", "method.schedule.enabled=false", "max_tokens=256", "branches=8")
    result, trace = solve(*keys, thinking, A_WHOLE_NOTE)
    chunks = [request for request in trace.requests if request.purpose == "sampling"]
    rewritten = [request for request in chunks if request.completion_tokens > 32]
    assert rewritten
    assert all(request.prompt_tokens - request.cached_tokens == 1 for request in chunks)
    prompt = chunks[0].prompt_tokens
    assert {r.prompt_tokens + r.completion_tokens - prompt for r in rewritten} == {256}
    assert {branch.tokens for branch in result.branches} == {256}
    assert sum(request.completion_tokens for request in chunks) > 8 * 256


def test_offline_deepconf_measures_every_trace(solve):
    result, _ = solve("method=deepconf", "method.mode=offline")
    assert all(0 < b.confidence.lowest <= b.confidence.mean for b in result.branches)
    assert len(result.ballots) == 7


def test_an_early_stop_ends_generation_on_the_server(solve, qwen):
    result, trace = solve(
        "method=deepconf", "branches=8", "max_tokens=256", "method.keep_percent=1"
    )
    stopped = [branch for branch in result.branches if branch.finish_reason == "low_confidence"]
    assert stopped
    assert all(branch.tokens < 256 for branch in stopped)
    assert result.usage.completion_tokens == sum(branch.tokens for branch in result.branches)
    assert max(r.prompt_tokens - r.cached_tokens for r in trace.requests[1:]) == 1
    wait_for(lambda: not qwen.busy(), 3)


@pytest.mark.parametrize("router", ["dispersed", "clustered", "hybrid", "random"])
def test_leap_prefills_only_what_it_inserts(solve, router):
    result, trace = solve("method=leap", f"method.router={router}", "max_tokens=128")
    purposes = [request.purpose for request in trace.requests]
    assert [purposes.count(name) for name in ("sampling", "summary", "answer")] == [8, 4, 4]
    assert all(r.cached_tokens >= r.expected_cached_tokens > 0 for r in trace.requests[1:])
    assert sum("Peer 2:" in insertion.text for insertion in trace.insertions) == 4
    assert all(r"\boxed{" in text for text in texts(result))


def test_a_branch_that_fills_the_server_s_context_says_so(solve):
    result, _ = solve("method=parallel", "model.context_length=200")
    assert {branch.finish_reason for branch in result.branches} == {"context"}


def test_ctrl_c_stops_our_requests_on_the_user_s_server(qwen, tmp_path):
    long = ["method=parallel", "max_tokens=7000", "branches=6", f"output_dir={tmp_path}"]
    with spawn("run", *qwen.overrides, *long) as process:
        wait_for(lambda: qwen.busy() == 6)
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    assert process.returncode == 130
    assert "Traceback" not in output
    wait_for(lambda: not qwen.busy(), 3)


def test_every_listener_is_on_loopback(qwen):
    assert listening_addresses(qwen.process.pid) == {"127.0.0.1"}


def test_penalties_and_stop_tokens_reach_the_server(solve):
    greedy = ("method=parallel", "branches=1", "sampling.temperature=0", "ask_for_box=false")
    plain, penalised = (solve(*greedy, f"sampling.frequency_penalty={p}")[0] for p in (0, 2))
    assert len(set(texts(penalised)[0])) > len(set(texts(plain)[0]))
    stopped, _ = solve(*greedy, f"sampling.stop_tokens=[{','.join(map(str, range(256)))}]")
    assert (stopped.branches[0].tokens, stopped.branches[0].finish_reason) == (1, "stop")


def test_one_run_tells_what_another_layout_costs(cpt, qwen, tmp_path):
    keys = [*qwen.overrides, "dataset.limit=1", "max_tokens=768", "method.step_tokens=192"]
    keys += ["sampling.ignore_eos=true", "branches=2", "method.extraction.max_tokens=300"]
    cpt("run", *keys, "method.layout=append", "method.extractor=fork", f"output_dir={tmp_path}")
    (result,) = RunReader(tmp_path).results()
    rows = json_lines(cpt("estimate", "--from", tmp_path, "--json").out)
    modelled = {row["name"]: row["flops"]["exact"]["computed"] for row in rows}
    assert modelled["append + fork"] == pytest.approx(result.flops.exact.computed, rel=0.1)
    assert modelled["parallel"] < modelled["splice + fork"] < modelled["append + fork"]


@pytest.mark.parametrize("extractor", ["transcript", "cue"])
def test_an_arm_on_a_shared_probe_has_the_text_and_the_counts_that_it_has_alone(
    cpt, qwen, tmp_path, extractor
):
    keys = [*qwen.overrides, "dataset.limit=1", "branches=2", "max_tokens=48"]
    keys += ["method.step_tokens=16", "method.schedule.start_step=1", "method.overlap=false"]
    keys += [f"method.extractor={extractor}", A_WHOLE_NOTE, "sampling.ignore_eos=true"]
    keys += ["method.layout=prefix,splice", "method.schedule.enabled=true,false"]

    def outcomes(share):
        folder = tmp_path / str(share)
        done = cpt("run", "-m", *keys, f"share_probe={share}", f"output_dir={folder}")
        assert done.code == 0, done.err
        for run in find_runs(folder):
            (result,) = run.results()
            yield result, run.trace(result.id, 0)

    def in_order(trace):
        return sorted(trace.requests, key=lambda r: (r.step, r.purpose, str(r.branch)))

    def lead_in(request, trace):
        # Random bytes end no sentence, so the notes come first in both branches. Whichever is
        # served later then finds the words after them cached.
        follows_notes = trace.insertions and request.purpose == "sampling" and request.step
        return len(f"\n{Prompts()['lead_in']}\n\n") if follows_notes else 0

    pairs = list(zip(outcomes(True), outcomes(False), strict=True))
    assert sum(result.probe.was_reused for (result, _), _ in pairs) == 3
    assert sorted(result.broadcasts for (result, _), _ in pairs) == [0, 0, 2, 2]
    for (result, trace), (alone, its_trace) in pairs:
        assert texts(result) == texts(alone)
        assert [note.text for note in trace.notes] == [note.text for note in its_trace.notes]
        assert result.warnings == alone.warnings
        assert result.usage.completion_tokens == alone.usage.completion_tokens
        assert result.usage.prompt_tokens == alone.usage.prompt_tokens
        for ours, theirs in zip(in_order(trace), in_order(its_trace), strict=True):
            assert ours.cached_tokens >= theirs.expected_cached_tokens
            # What separate chats share depends on their order, and on splice's own namespace.
            if extractor == "cue" or ours.purpose == "sampling":
                assert abs(ours.cached_tokens - theirs.cached_tokens) in (0, lead_in(ours, trace))


@pytest.mark.parametrize("layout", [None, "prefix", "splice"])
def test_a_fork_finds_its_history_in_the_cache_and_then_goes_its_own_way(solve, layout):
    sizes = ("branches=2", "max_tokens=48", "sampling.ignore_eos=true", "ask_for_box=false")
    code = "a.start(); a.advance(32); a.fork(max(a.branches, key=a.confidence)); a.advance()"
    keys = keys_for("Confident", code + "; a.conclude(1)")
    if layout is not None:
        code = "step == 1 and a.fork(a.branches[1]); step == 2 and a.conclude(1)"
        keys = [*keys_for("Between", code, "cpt"), f"method.layout={layout}", A_WHOLE_NOTE]
        keys += ["method.step_tokens=16", "method.board_size=8", "method.pool.embedder=demo:minilm"]
        keys += ["method.extraction.constrained=true", "method.schedule.start_step=1"]
        keys += ["method.schedule.stop_step=2"]
    result, trace = solve(*keys, *sizes)
    fork, (request,) = result.branches[2], (r for r in trace.requests if r.branch == 2)
    assert request.prompt_tokens - request.cached_tokens == 1
    assert (fork.tokens, fork.inherited_tokens, result.usage.graft_fallbacks) == (48, 32, 0)
    assert fork.text[:8] == result.branches[fork.forked_from].text[:8]
    assert len(set(texts(result))) == 3
