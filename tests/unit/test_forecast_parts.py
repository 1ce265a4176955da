"""A forecast's sizes and FLOPs for small even workloads, its drafts, and its preview of prompts."""

from types import SimpleNamespace

import pytest
from pytest import approx

from cpt_sgl.errors import CptError
from cpt_sgl.forecast.drafts import Drafts, usual_tokens_per_step
from cpt_sgl.forecast.forecast import Cache, Forecast, _peak, forecast
from cpt_sgl.forecast.preview import preview_requests
from cpt_sgl.forecast.recording import record
from cpt_sgl.forecast.workers import in_parallel
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.records import Problem
from experiments.support.tiny import CHATML
from tests.support.rounds import HEAD, chunk, extraction, own, round_of
from tests.support.scripted import THINKING, chat_for, settings_for
from tests.support.toy import model_of

MODEL = model_of()


def even(branches=4, max_tokens=1000, method="parallel"):
    settings = settings_for(f"method={method}", "sampling.ignore_eos=true")
    return settings.replace(branches=branches, max_tokens=max_tokens)


def stepped(step_tokens, schedule=None, workload=None, **keys):
    settings = even(method="cpt", **keys)
    plan = settings.method.schedule.replace(**schedule or {})
    method = settings.method.replace(step_tokens=step_tokens, schedule=plan)
    return settings.replace(method=method, workload=settings.workload.replace(**workload or {}))


def flops(start, end, logits):
    return 2 * (3000 * (end - start) + 90 * sum(range(start + 1, end + 1)) + 143 * logits)


@pytest.mark.parametrize(("branches", "tokens"), [(4, 1000), (4, 8000), (160, 8000)])
def test_sizes_and_flops_at_any_scale_and_weight(branches, tokens):
    plan = forecast(even(branches, tokens))
    assert (plan.shared_tokens, plan.longest_request) == (520, 520 + tokens)
    assert plan.peak_kv_tokens == 520 + branches * tokens
    cost = plan.flops(MODEL, Cache()).exact
    assert cost.prefill == approx(flops(0, 520, 0) + branches * flops(519, 520, 1))
    assert cost.decode == approx(branches * flops(520, 519 + tokens, tokens - 1))
    assert cost.estimator == approx(branches * flops(0, 520 + tokens, tokens))
    assert (cost.lost_to_eviction, cost.lost_in_extraction) == (0, 0)


def test_a_workload_can_be_priced_as_it_is_played():
    assert Forecast(Workload(even(2, 8000), 4), as_played=True).peak_kv_tokens == 130 + 2 * 2000


@pytest.mark.parametrize(
    ("problems", "replicas", "tokens"),
    [(1, 1, 4520), (3, 1, 3 * 4520), (3, 2, 2 * 4520), (1, 4, 1520), (2, 4, 2 * 1520)],
)
def test_what_each_replica_must_hold(problems, replicas, tokens):
    assert forecast(even()).needed_kv_tokens(problems, replicas) == tokens


def test_branches_are_dealt_to_the_replicas_in_turn():
    def dealt(replicas):
        replays = forecast(even(branches=3)).replay(Cache(replicas=replicas))
        return [sorted({r.branch for r in each.requests} - {None}) for each in replays]

    assert dealt(2) == [[0, 2], [1]]
    assert dealt(5) == [[0], [1], [2]]


def test_a_played_pool_keeps_the_head_whole_and_shrinks_with_the_branches():
    plan = Forecast(Workload(even(2, 8000), 4), weight=3)

    def played(tokens):
        return plan.replay(Cache(tokens))[0]._scheduler.capacity.tokens

    assert (played(520 + 3 * 4000), played(400)) == (130 + 1000, 100)


@pytest.mark.parametrize(
    ("step", "branches", "played"), [(2048, 100, 64), (2048, 9, 9), (400, 64, 25), (64, 64, 16)]
)
def test_fewer_branches_are_played_where_there_are_many_steps(step, branches, played):
    plan = forecast(stepped(step, branches=branches, max_tokens=39_600))
    assert (plan.workload.settings.branches, plan.weight) == (played, branches / played)


@pytest.mark.parametrize(
    ("own_steps", "assumed", "steps"),
    [
        ((None, None), (2, 5), (2, 5)),
        ((1, 3), (2, 5), (1, 3)),
        ((7, None), (2, 5), (7, 8)),
        ((None, None), (2, None), (2, None)),
        ((None, 4), (None, None), (None, 4)),
    ],
)
def test_the_schedule_s_own_steps_win_over_the_assumed_ones(own_steps, assumed, steps):
    names = ("start_step", "stop_step")
    settings = stepped(100, *(dict(zip(names, each, strict=True)) for each in (own_steps, assumed)))
    schedule = forecast(settings).workload.settings.method.schedule
    assert (schedule.start_step, schedule.stop_step) == steps


def test_what_a_small_pool_loses_is_the_gap_to_a_roomy_one():
    settings = stepped(500, {"start_step": 1, "stop_step": 2}, {"first_notes": 8}, max_tokens=1500)
    plan = forecast(
        settings.replace(method=settings.method.replace(extractor="transcript", layout="append"))
    )
    roomy, tight = (plan.flops(MODEL, Cache(pool)).paper for pool in (None, 2500))
    assert tight.computed > 1.05 * roomy.computed
    assert tight.lost_to_eviction == approx(tight.computed - roomy.computed)
    assert tight.lost_in_extraction == approx(tight.extraction - roomy.extraction)
    # The paper's estimator prefills every chunk anew, and so exceeds that of whole traces.
    assert roomy.estimator > 1.5 * forecast(even(4, 1500)).flops(MODEL, Cache()).paper.estimator


def test_the_peak_is_just_before_a_branch_leaves():
    # The long history counts until its branch ends, after 2 tokens.
    assert _peak(round_of(chunk(0, 2, own(0, 50)), chunk(1, 9))) == 10 + 50 + 2 * 2
    assert _peak(round_of(chunk(0, 2, own(0, 3)), chunk(1, 90, own(1, 4)))) == 10 + 4 + 90
    assert _peak(round_of()) == 0


def test_extractions_add_to_the_peak_and_a_separate_chat_adds_all_its_tokens():
    chunks = chunk(0, 5), chunk(1, 5)
    forks = [extraction(b, HEAD + own(b, 5) + (9,) * 3, 2) for b in (0, 1)]
    assert _peak(round_of(*chunks, *forks)) == 10 + 2 * (5 + 3 + 2)
    chats = [extraction(b, (9,) * 30, 2) for b in (0, 1)]
    assert _peak(round_of(*chunks, *chats)) == 10 + 2 * (5 + 30 + 2)


def sent(settings, lengths):
    rounds = record(Workload(settings, 1, lengths))
    return [
        (prompt.purpose, prompt.step, prompt.branch, len(prompt.tokens))
        for each in rounds
        for own_exchanges in each.exchanges.values()
        for prompt, _, _ in own_exchanges
    ]


def test_a_recording_has_the_coordinator_s_requests():
    settings = stepped(10, {"enabled": False}, branches=2, max_tokens=100)
    assert sent(settings, [10, 15]) == [
        ("warmup", 0, None, 520),
        ("sampling", 0, 0, 520),
        ("extraction", 0, 0, 520 + 9 + 600),
        ("sampling", 0, 1, 520),
        ("extraction", 0, 1, 520 + 10 + 600),
        ("sampling", 1, 1, 530),
    ]
    extraction_keys = settings.method.extraction.replace(last_step=True)
    to_the_end = settings.replace(method=settings.method.replace(extraction=extraction_keys))
    assert sent(to_the_end, [10, 15])[-1] == ("extraction", 1, 1, 520 + 14 + 600)
    assert sent(even(branches=1), [7]) == [("sampling", 0, 0, 520)]


def test_the_usual_tokens_a_step_are_those_of_the_docs_and_lie_on_lines_between():
    measured = {1: 1, 2: 1.51, 3: 1.80, 4: 1.98, 6: 2.21, 8: 2.35, 12: 2.53, 16: 2.64}
    expected = measured | {5: 2.095, 7: 2.28, 10: 2.44, 14: 2.585}
    assert {drafts: usual_tokens_per_step(drafts) for drafts in expected} == approx(expected)


def drafting(drafts=0, rate=None, **args):
    settings = settings_for()
    server = settings.server.replace(drafts=drafts, args=args)
    return Drafts.of(SimpleNamespace(server=server, workload=SimpleNamespace(tokens_per_step=rate)))


def test_drafts_follow_the_server_s_flags_and_the_user_s_rate():
    assert drafting() == drafting(speculative_algorithm="EAGLE") == Drafts(1, 1, 0)
    assert drafting(4) == Drafts(4, 1.98, 20)
    assert drafting(4, rate=4).tokens_per_step == 4
    with pytest.raises(CptError, match="more than a step can give"):
        drafting(4, rate=4.01)
    assert [Drafts(4, 4).steps_for(tokens) for tokens in (0, 1, 7, 12)] == [0, 1, 2, 3]


def preview(*keys, template=THINKING):
    problem = Problem(id="p", question="Q?")
    return dict(preview_requests(settings_for(*keys), problem, chat_for(template)))


def test_a_preview_has_each_kind_of_request_before_and_after_a_broadcast():
    shown = preview("method=yardstick")
    assert shown.keys() == {"worker", "extraction", "worker_later", "extraction_later"}
    assert "(a note of" not in shown["worker"]
    assert "- (type=insight) (a note of extraction by branch 1 in step 0)" in shown["worker_later"]
    assert "branch 2" not in shown["worker_later"]
    assert shown["worker_later"].endswith("<think>\n(sampling by branch 0 in step 0)")
    assert "(a note of extraction by branch 0 in step 0)" in shown["extraction_later"]
    assert preview("method=parallel").keys() == {"worker"}
    assert preview("method=deepconf").keys() == {"worker", "worker_later"}
    assert preview("method=leap").keys() >= {"summary", "worker_later", "summary_later"}


@pytest.mark.parametrize("method", ["cpt", "leap"])
def test_in_a_preview_the_thinking_is_opened_once(method):
    later = preview(f"method={method}", template=CHATML + "{# <think></think> #}")["worker_later"]
    assert later.count("<think>") == 1
    assert "<think>" not in preview(f"method={method}", template=CHATML)["worker_later"]


def test_work_in_other_processes_keeps_its_order():
    assert in_parallel(lambda number: number * number, [3, 1, 2]) == [9, 1, 4]
