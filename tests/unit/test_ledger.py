"""What the ledger records of a request, and what it expects the cache to hold."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpt_sgl.client import ledger as module
from cpt_sgl.client.engine import Grafts, Prompt, Reply
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.records import Request

TOKENS = tuple(range(20))
SPANS = ((2, 5), (8, 12))
intervals = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 6)), max_size=4)


def reply(cached=0, **fields):
    return Reply((), "", False, len(TOKENS), cached, **fields)


@given(intervals, intervals, intervals, st.integers(0, 3))
def test_latency_gives_each_tick_to_the_first_thing_that_ran_in_it(sampling, notes, merging, idle):
    def ticks(own):
        return {tick for start, length in own for tick in range(start, start + length)}

    def requests(purpose, own):
        counts = dict.fromkeys(("step", "prompt_tokens", "cached_tokens", "completion_tokens"), 0)
        times = [{"started": start / 4, "ended": (start + length) / 4} for start, length in own]
        return [Request(purpose=purpose, branch=0, **counts, **each) for each in times]

    end = max((start + length for start, length in sampling + notes + merging), default=0) + idle
    ledger = Ledger()
    ledger.requests = requests("sampling", sampling) + requests("extraction", notes)
    ledger.deduplication = [(start / 4, (start + length) / 4) for start, length in merging]
    ledger.now = lambda: end / 4
    sets = [set(), ticks(sampling), ticks(sampling + notes), ticks(sampling + notes + merging)]
    parts = [len(b) - len(a) for a, b in pairwise([*sets, set(range(end))])]
    assert list(ledger.latency().model_dump().values()) == [n / 4 for n in (end, *parts)]


def test_times_count_from_the_problem_s_start_and_go_on_after_a_shared_probe(monkeypatch):
    clock = iter([100, 101.123456, 200, 203])
    monkeypatch.setattr(module.time, "perf_counter", clock.__next__)
    ledger, prompt = Ledger(), Prompt(TOKENS, "sampling", branch=0)
    ledger.note_wait(prompt, 0.123456)
    ledger.record(prompt, reply(), 0, started=0.654321)
    (request,) = ledger.requests
    ledger.continue_from([], [], seconds=7)
    assert (request.waited, request.started, request.ended) == (0.1235, 0.6543, 1.1235)
    assert (ledger.now(), request.aborted) == (10, False)


def test_grafted_notes_are_expected_to_be_cached_up_to_the_last_one_s_end():
    ledger = Ledger()
    prompts = [Prompt(TOKENS, "sampling", grafts=g) for g in (Grafts(1, SPANS), Grafts(1), None)]
    assert list(map(ledger.expected_hit, prompts)) == [12, 0, 0]


@pytest.mark.parametrize(
    ("strict", "fields", "aborted", "fallbacks"),
    [
        (False, {"cached": 12}, False, 0),
        (False, {"cached": 11}, False, 1),
        (False, {"cached": 4}, False, 2),
        (False, {"cached": 12, "retractions": 1}, False, 2),
        (True, {"cached": 12, "retractions": 1}, False, 0),
        (False, {"cached": 0}, True, 0),
    ],
)
def test_a_graft_that_may_have_been_prefilled_is_a_fallback(strict, fields, aborted, fallbacks):
    ledger, prompt = Ledger(), Prompt(TOKENS, "sampling", grafts=Grafts(1, SPANS, strict))
    ledger.record(prompt, reply(**fields), 0, 0, aborted=aborted)
    assert ledger.requests[0].graft_fallbacks == fallbacks


def test_an_earlier_warm_up_is_held_for_another_warm_up_on_its_replica():
    ledger, first, second = Ledger(), Prompt(TOKENS, "warmup"), Prompt((99, 98), "warmup")
    ledger.record(Prompt((7, 7), "sampling", branch=3), reply(), 0, 0)
    for prompt in (first, second):
        ledger.record(prompt, reply(), 0, 0)
    others = [Prompt(TOKENS, "warmup", replica=1), Prompt((7, 7), "warmup")]
    assert list(map(ledger.held, [first, *others])) == [20, 0, 0]
    assert ledger.held(Prompt(TOKENS, "sampling", branch=0)) == 0
    assert ledger.held(Prompt((99, 98, 5), "sampling", branch=0)) == 2
