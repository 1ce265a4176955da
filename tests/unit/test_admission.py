"""Who may use the KV pool when. What the cache then keeps is tested on the real server."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from cpt_sgl import programs
from cpt_sgl.admission.claim import Claim
from cpt_sgl.client.connection import TransientError
from cpt_sgl.client.deadlines import Deadlines
from cpt_sgl.client.engine import Decoding, GraftMissError, Prompt, Reply
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.client.session import Session
from cpt_sgl.errors import ServerError
from cpt_sgl.records import Problem
from cpt_sgl.runtime.graft_key import Miss
from cpt_sgl.search.heads import start_on_question
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.text.tokens import common_prefix
from tests.support.command import wait_for
from tests.support.scripted import Model, settings_for, solve, solver_for

CPT = ("branches=6", "max_tokens=700", "method.step_tokens=100", "method.extraction.max_tokens=60")
CPT += ("method.schedule.start_step=2", "method.schedule.stop_step=4", "method.board_size=4")
IGNORE_EOS = "sampling.ignore_eos=true"
LENGTHS = (30, 650, 250, 999, 420, 150)


class Watched(Model):
    """Notes the most KV that its requests in flight could take, shared beginnings once."""

    def __init__(self, lengths=LENGTHS):
        texts = ["abcdef"[i] * length for i, length in enumerate(lengths)]
        super().__init__(texts, lambda branch, step: [f"N{step}{branch}"])
        self.flying, self.most, self.lock = [], 0, threading.Lock()

    def generate(self, call):
        with self.lock:
            self.flying.append(call)
            prompts = sorted((hash(c.scope), *c.prompt.tokens) for c in self.flying)
            shared = sum(map(common_prefix, prompts, prompts[1:]))
            asked = sum(c.decoding.max_tokens for c in self.flying)
            self.most = max(self.most, sum(map(len, prompts)) - shared + asked)
        time.sleep(0.001)
        with self.lock:
            self.flying.remove(call)
        return super().generate(call)


def is_empty(replicas):
    with replicas.schedulers[0].event() as scheduler:
        return not (scheduler.admitted or scheduler.queue or scheduler.pending)


def outcome(result, trace):
    return result.branches, trace.steps, trace.notes, trace.insertions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "pool"),
    [
        ((*CPT, "method.layout=per_branch", "method.extractor=transcript"), 3000),
        (CPT, 4500),
        ((*CPT, "method.layout=hybrid", "method.extractor=cue"), 4200),
        ((*CPT, "method.layout=splice", "method.extractor=cue"), 4600),
        (("method=parallel", *CPT[:2]), 1100),
        (("method=leap", *CPT[:3], "method.summary_tokens=30", "method.peers=1"), 4500),
        (("method=deepconf", *CPT[:2], "method.mode=offline"), 1100),
    ],
    ids=["yardstick", "default", "hybrid", "splice", "parallel", "leap", "deepconf"],
)
def test_a_small_pool_is_never_overfilled_and_changes_no_result(keys, pool):
    roomy, tight = Watched(), Watched()
    expected, trace = solve(roomy, settings_for(*keys), replicas=Replicas(1, 10**6))
    result, tight_trace = solve(tight, settings_for(*keys), replicas=Replicas(1, pool))
    assert outcome(result, tight_trace) == outcome(expected, trace)
    assert result.flops.paper.estimator == expected.flops.paper.estimator
    assert expected.usage.waits == 0
    assert result.usage.waits > 0
    assert tight.most <= pool


def test_with_room_for_one_branch_probing_is_depth_first_and_a_round_begins_with_the_last():
    model = Watched([30, 999, 999])
    solve(model, settings_for(*CPT, "branches=3"), replicas=Replicas(1, 10))
    turns = [
        (c.prompt.step, c.prompt.branch) for c in model.calls if c.prompt.purpose == "sampling"
    ]
    turns = list(dict.fromkeys(turns))
    assert turns[:9] == [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (2, 1), (3, 1), (3, 2)]


def test_an_extraction_follows_its_chunk_before_another_branch_starts():
    model = Watched([999] * 3)
    solve(model, settings_for(*CPT, "branches=3"), replicas=Replicas(1, 10))
    step = [(c.prompt.branch, c.prompt.purpose) for c in model.calls if c.prompt.step == 3]
    assert list(dict.fromkeys(step[1:])) == [
        (branch, purpose) for branch in (0, 1, 2) for purpose in ("sampling", "extraction")
    ]


def test_after_a_pause_a_chunk_and_an_extraction_compute_their_history_once():
    class Batching(Model):
        """As in SGLang, requests that land in one batch share nothing."""

        def generate(self, call):
            tokens, count = call.prompt.tokens, call.decoding.max_tokens
            hit = min(len(tokens) - 1, max(common_prefix(tokens, known) for known in cache))
            if count:
                side_by_side.wait(20)
            time.sleep(0.05)
            cache.append(tokens)
            return Reply((7,) * count, "", False, len(tokens), hit)

    def waiting():
        with session.scheduler(0) as scheduler:
            return len(scheduler.pending)

    cache, side_by_side, history = [()], threading.Barrier(2), tuple(range(400))
    prompts = [Prompt(history, "sampling", 1, 0), Prompt((*history, 1, 2, 3), "extraction", 0, 0)]
    holder, paused = Claim(0, 900, 900, 1), Claim(0, 400, 410, 0, aside=13)
    with Session(Batching([]), replicas=Replicas(1, 1000)) as session, ThreadPoolExecutor() as pool:
        with session.scheduler(0) as scheduler:
            scheduler.open([holder, paused])
        replies = [pool.submit(session.generate, each, Decoding(10), paused) for each in prompts]
        wait_for(lambda: waiting() == 2, 20)
        time.sleep(0.05)
        with session.scheduler(0) as scheduler:
            scheduler.close(holder)
        assert [len(reply.result().tokens) for reply in replies] == [10, 10]
    # The history and the cue, and a last token for each request that finds all of its prompt.
    assert sum(r.prompt_tokens - r.cached_tokens for r in session.ledger.requests) in (405, 406)


@pytest.mark.slow
def test_concurrent_problems_share_one_pool():
    replicas, watcher = Replicas(1, 1100, problems=3), Watched()
    settings = settings_for("method=parallel", *CPT[:2], IGNORE_EOS)
    watcher.texts = ["a" * 9999] * 6
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda _: solve(watcher, settings, replicas=replicas), range(3)))
    assert 700 < watcher.most <= 1100
    assert is_empty(replicas)


def test_a_failure_frees_the_branches_that_wait():
    class Failing(Model):
        def generate(self, call):
            if call.prompt.purpose == "sampling":
                raise ServerError("injected")
            return super().generate(call)

    replicas = Replicas(1, 10)
    with pytest.raises(ServerError, match="injected"):
        solve(Failing(["a" * 99] * 6), settings_for(*CPT), replicas=replicas)
    assert is_empty(replicas)


def test_a_retraction_lets_fewer_branches_in_until_the_next_problem():
    def someone_waits(retracts):
        class EndingTogether(Model):
            """Or a quick branch could leave its room before a slow one asks for it."""

            def generate(self, call):
                if len(call.prompt.tokens) + call.decoding.max_tokens == prompt + 500:
                    at_the_end.add(call.prompt.branch)
                    wait_for(lambda: was_full() or len(at_the_end) == 4)
                retractions = int(retracts and call.prompt.branch is None)
                return replace(super().generate(call), retractions=retractions)

        def was_full():
            with replicas.schedulers[0].event() as scheduler:
                waiting.update(scheduler.pending)
            return bool(waiting)

        at_the_end, waiting = set(), set()
        _, trace = solve(EndingTogether(["a" * 999] * 4), settings, replicas=replicas)
        return bool(waiting) or any(request.waited for request in trace.requests)

    settings = settings_for("method=parallel", "branches=4", "max_tokens=500", IGNORE_EOS)
    prompt = solve(Watched([999] * 4), settings)[1].requests[0].prompt_tokens
    # Exactly four branches of 500 tokens, with 4 more each for pages that are filled in part.
    replicas = Replicas(1, prompt + 4 * 504)
    assert not someone_waits(False)
    assert someone_waits(True)
    assert not someone_waits(False)


def test_the_source_of_grafted_notes_takes_room_once_for_all_branches():
    def free_in_the_last_step(layout):
        class Looking(Model):
            def generate(self, call):
                if call.prompt.purpose == "sampling" and call.prompt.step == 3:
                    with replicas.schedulers[0].event() as scheduler:
                        seen.append(scheduler.capacity.free(scheduler.admitted))
                    spans.update(getattr(call.prompt.grafts, "spans", ()))
                    everyone_has_looked.wait(20)
                return super().generate(call)

        replicas, seen, everyone_has_looked = Replicas(1, 10**6), [], threading.Barrier(2)
        model = Looking(["a" * 999] * 2, lambda branch, step: [f"N{step}{branch}"])
        keys = (*CPT, "branches=2", f"method.layout={layout}")
        solve(model, settings_for(*keys), replicas=replicas)
        return min(seen)

    spans = set()
    lost = free_in_the_last_step("append") - free_in_the_last_step("splice")
    assert (len(spans), lost) == (2, sum(end - start for start, end in spans))


def test_a_branch_that_holds_room_and_never_goes_on_loses_it_and_the_run_says_so(monkeypatch):
    monkeypatch.setattr("cpt_sgl.client.admission.STALL_SECONDS", 0.05)
    solver = solver_for(
        Model(["ab"] * 2), settings_for("method=parallel", "branches=2"), replicas=Replicas(1, 10)
    )
    second_has_written = threading.Event()

    def run(search):
        def work(s, branch):
            assert branch.index == 1 or second_has_written.wait(20)
            programs.write_chunk(s, search, branch, 0, None)
            second_has_written.set()

        start_on_question(search)
        programs.for_each_branch(Lanes(search, search.branches, 0), work)

    solver = replace(solver, coordinator=run)
    result, _ = solver.solve(solver.begin(Problem(id="p", question="?"), 0))
    assert [branch.text for branch in result.branches] == ["ab", "ab"]
    assert ["while none was in flight" in warning for warning in result.warnings] == [True]


@pytest.mark.slow
def test_a_slow_reply_is_no_stall(monkeypatch):
    class Slow(Model):
        def generate(self, call):
            time.sleep(0.6 * (call.prompt.branch == 0))
            return super().generate(call)

    monkeypatch.setattr("cpt_sgl.client.admission.STALL_SECONDS", 0.25)
    settings = settings_for("method=parallel", "branches=2")
    result, _ = solve(Slow(["ab"] * 2), settings, replicas=Replicas(1, 10))
    assert (result.usage.waits, result.warnings) == (1, [])


@pytest.mark.parametrize(("problems", "expected"), [(1, {0, 1}), (2, {0})])
def test_branches_spread_only_over_replicas_that_no_other_problem_needs(problems, expected):
    keys = (*CPT, "method.layout=splice", "method.extractor=cue")
    _, trace = solve(
        Watched([999] * 6), settings_for(*keys), replicas=Replicas(2, problems=problems)
    )
    homes = {(r.branch, r.replica) for r in trace.requests if r.branch is not None}
    assert (len(homes), {replica for _, replica in homes}) == (6, expected)
    shared = sorted((r.step, r.replica) for r in trace.requests if r.branch is None)
    assert shared == [(step, replica) for step in (0, 2, 3) for replica in sorted(expected)]


def test_a_graft_that_keeps_missing_is_given_up_and_reported():
    class Forgetful(Watched):
        def generate(self, call):
            grafts = call.prompt.grafts
            if grafts.spans and grafts.strict:
                raise GraftMissError(Miss(span=0, notes=True))
            return replace(super().generate(call), cached_tokens=1)

    result, _ = solve(Forgetful(), settings_for(*CPT, "method.layout=splice"))
    assert any("fell back to ordinary prefill" in warning for warning in result.warnings)


@pytest.mark.slow
def test_time_in_the_server_s_queue_is_no_time_out_but_a_stall_is():
    async def race(*requests):
        deadlines = Deadlines()
        work = [deadlines.within(allowed, asyncio.sleep(takes)) for allowed, takes in requests]
        return await asyncio.gather(*work, return_exceptions=True)

    chunk, queued, stalled = asyncio.run(race((0.9, 0.7), (0.5, 0.95), (0.1, 60)))
    assert (chunk, queued, type(stalled)) == (None, None, TransientError)
