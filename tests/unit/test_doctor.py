"""The doctor's checks of what a model writes, and its arithmetic. tests/server has the rest."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from cpt_sgl.client.engine import Decoding
from cpt_sgl.doctor import mean_step, stopwatch
from cpt_sgl.doctor.drafts import DraftTrial
from cpt_sgl.doctor.mean_step import Batch, _within
from cpt_sgl.doctor.model import check_notes, check_thinking
from cpt_sgl.doctor.serving import Serving, _distance
from experiments.support.tiny import CHATML
from tests.support.scripted import THINKING, Model, settings_for, solver_for
from tests.support.toy import request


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


@pytest.fixture
def timed(monkeypatch):
    """A stopwatch on a server that takes these seconds for each request and for each token."""

    def stopwatch_on(for_a_request, for_a_token):
        spent = []
        monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))

        def generate(prompt, decoding):
            spent.append(for_a_request + for_a_token * decoding.max_tokens)

        return stopwatch.Stopwatch(SimpleNamespace(generate=generate), Decoding(1))

    return stopwatch_on


def test_a_step_s_time_leaves_out_the_time_of_sending(timed):
    assert timed(0.05, 0.02).step([(1, 2), (3, 4), (5, 6)]) == pytest.approx(3 * 0.02)


def test_a_slow_start_does_not_make_a_step_look_free(timed):
    # Half of the run's 8 seconds, over its four steps.
    assert timed(8, 0).step([(1, 2)]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("rounds", "expected"),
    [
        ([10, 12, 13], (12, True)),
        ([20, 20, 10, 10, 12], (12, True)),
        ([10, *[14] * 8], (14, False)),
    ],
)
def test_steps_are_timed_until_the_median_is_near_the_quickest(monkeypatch, rounds, expected):
    times = iter(rounds)
    monkeypatch.setattr(stopwatch.Stopwatch, "step", lambda *_: next(times))
    (seconds,), is_steady = stopwatch.Stopwatch(None, Decoding(1)).steps([[(1, 2)]])
    assert ((seconds, is_steady), list(times)) == (expected, [])


def test_the_mean_step_weighs_each_batch_by_its_share_of_the_steps(monkeypatch):
    def steps(batches):
        """A second for each token. Only the small batch is steady."""
        (prompts,) = batches
        return stopwatch.Steps([sum(map(len, set(prompts)))], len(prompts) == 2)

    watch = SimpleNamespace(prefill=lambda *_: 0, steps=steps)
    monkeypatch.setattr(mean_step, "stopwatch", lambda _: nullcontext(watch))
    small, large = Batch(2, 3, 7, weight=3), Batch(4, 20, 5, weight=1)
    assert mean_step.mean_step(None, [small]) == (20, True)
    assert mean_step.mean_step(None, [large, small]) == ((3 * 20 + 100) / 4, False)


def test_the_affordable_tokens_follow_from_a_trial_prefill(timed):
    assert timed(2, 0).affordable_tokens(context=4096, pool=200) == pytest.approx(20 * 100 / 2)


@pytest.mark.parametrize(
    ("most", "context", "sizes"),
    [(10**6, 10**6, (400, 600)), (1400, 10**6, (200, 300)), (10**6, 500, (180, 270))],
)
def test_a_timed_batch_shrinks_to_the_pool_and_the_context(most, context, sizes):
    assert _within(Batch(4, 400, 600, 7), most, context) == Batch(4, *sizes, 7)


@pytest.mark.parametrize(
    ("cached", "expected", "status"), [(8, 8, "ok"), (7, 8, "failure"), (0, 0, "failure")]
)
def test_a_cache_passes_with_every_hit_after_the_first_request(cached, expected, status):
    requests = [
        request(100, hit, 0, expected_cached_tokens=possible)
        for hit, possible in ((0, 99), (cached, expected))
    ]
    check = Serving._hits(SimpleNamespace(ledger=SimpleNamespace(requests=requests)))
    assert check.status == status
    assert check.value == f"{cached} tokens cached, of {expected} that can be"


def test_a_token_that_left_the_likeliest_has_moved_at_least_to_the_last_of_them():
    before = SimpleNamespace(top_logprobs=[[(1, -1.0), (2, -2.0)]])
    after = SimpleNamespace(top_logprobs=[[(1, -0.5), (3, -5.0)]])
    assert _distance(before, after) == (0.5 + 3) / 2


def test_a_trial_of_drafts_gives_its_rate_as_a_key_and_says_when_to_doubt_it():
    own, shared = (DraftTrial(1.25, 4, 2000, shared_trie).check() for shared_trie in (False, True))
    assert (own.status, own.value) == ("ok", "1.25, from 4 branches of up to 2,000 tokens")
    assert own.advice.endswith("workload.tokens_per_step=1.25.")
    assert ("too high" in own.advice, "too high" in shared.advice) == (False, True)
    assert DraftTrial(None, 4, 1, False).check().status == "warning"
