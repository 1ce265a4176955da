"""The model of the cache, the replay of small rounds, and their time, each worked out by hand."""

from dataclasses import astuple
from types import SimpleNamespace

import pytest
from pytest import approx

from cpt_sgl.client.engine import Grafts
from cpt_sgl.cost.formulas import Work
from cpt_sgl.cost.timing import Timing
from cpt_sgl.forecast.cache import CacheModel, TieredCache
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.duration import Deployment, duration, forecast_reads
from cpt_sgl.forecast.forecast import Cache
from cpt_sgl.forecast.replay import Replay
from tests.support.rounds import HEAD, WARM_UP, chunk, extraction, own, replayed, round_of
from tests.support.toy import GPU, model_of, server_with

TWO = round_of(WARM_UP, chunk(0, 5), chunk(1, 3), growth=5)
NOTES, CUE = (50,) * 4, (60,) * 3
TIMING = Timing(GPU, model_of(), server_with())


def counts(replay):
    return [
        (r.purpose, r.branch, r.prompt_tokens, r.cached_tokens, r.completion_tokens)
        for r in replay.requests
    ]


def hits(cache, *uses):
    return [cache.use(tuple(tokens), time) for time, tokens in enumerate(uses, 1)]


def test_the_cache_evicts_only_when_it_is_over_full():
    assert hits(CacheModel(6), "abc", "xyz", "abc") == [0, 0, 3]
    assert hits(CacheModel(5), "abc", "xyz", "abc") == [0, 0, 0]


def test_a_shared_start_is_stored_once_and_outlives_its_ends():
    assert hits(CacheModel(6), "abcd", "abxy", "abcd", "abxy") == [0, 2, 4, 4]
    assert hits(CacheModel(6), "abcd", "abxy", "pqrs", "abxy") == [0, 2, 0, 2]
    assert hits(CacheModel(6), "abcd", "abxy", "pqrstu", "abxy") == [0, 2, 0, 0]


def test_a_start_counts_as_used_when_its_last_end_was():
    cache = CacheModel(8)
    assert hits(cache, "abcd", "abxy", "pq", "abxy", "pq", "12", "345") == [0, 2, 0, 4, 2, 0, 0]
    assert [cache.touch(tuple(text), 0, len(text)) for text in ("abxy", "pq")] == [0, 2]


def test_what_is_in_use_for_longer_stays_however_early_it_came():
    cache = CacheModel(6)
    cache.use(tuple("abc"), until=9)
    cache.use(tuple("xyz"), until=2)
    cache.use(tuple("abc"), until=1)
    cache.use(tuple("pqr"), until=3)
    assert [cache.touch(tuple(text), 0, 3) for text in ("abc", "xyz", "pqr")] == [3, 0, 3]


def test_a_touch_keeps_an_entry_and_adds_nothing():
    cache = TieredCache(pool=6, host=0)
    hits(cache, "abc", "xyz")
    assert cache.touch(tuple("abcde"), 3, 5) == 3
    cache.use(tuple("pqrs"), 4, length=3)
    assert [cache.touch(tuple(text), 0, 4) for text in ("abcd", "xyz!", "pqrs")] == [3, 0, 3]


def test_naming_a_writer_changes_no_hit_after_an_eviction_or_another_text():
    cache = CacheModel(6)
    uses = [("abcd", 4), ("abcdef", 6), ("abcdef", 3), ("xyzxyz", 6), ("xyzxyz", 6), ("abcdef", 6)]
    found = [cache.use(tuple(text), time, n, "writer") for time, (text, n) in enumerate(uses)]
    assert found == [0, 4, 3, 0, 6, 0]
    cache.use(tuple("pqrstu"), 9)
    assert cache.use(tuple("abcdef"), 10, 6, "writer") == 0


def test_only_a_host_cache_that_is_larger_than_the_pool_gives_anything_back():
    larger, equal = TieredCache(pool=4, host=8), TieredCache(pool=4, host=4)
    assert hits(larger, "abc", "xyz", "abc", "abc") == [0, 0, 3, 3]
    assert hits(equal, "abc", "xyz", "abc", "abc") == [0, 0, 0, 3]
    assert (larger.loaded, equal.loaded) == (3, 0)


def test_a_touch_also_keeps_an_entry_in_the_pool():
    cache = TieredCache(pool=6, host=20)
    hits(cache, "abc", "xyz")
    cache.touch(tuple("abc"), 3, 3)
    cache.use(tuple("pqr"), 4)
    assert (cache.use(tuple("abc"), 5), cache.loaded) == (3, 0)


def test_two_branches_decode_together_until_the_shorter_ends():
    replay = replayed(TWO)
    assert counts(replay) == [
        ("warmup", None, 10, 0, 0),
        ("sampling", 0, 10, 9, 5),
        ("sampling", 1, 10, 9, 3),
    ]
    assert [(r.decode_steps, r.verify_steps, r.drafts) for r in replay.requests] == [
        (0, 0, 0),
        (4, 0, 0),
        (2, 0, 0),
    ]
    assert {(r.expected_cached_tokens, r.aborted) for r in replay.requests} == {(0, False)}
    assert (replay.steps, replay.batches) == (5, {2: 3, 1: 2})
    assert replay.sharing == {(2, 10): 3}
    assert replay.context_tokens == 5 * 12.5 + 3 * 11.5


def test_a_scale_multiplies_all_but_the_one_token_that_a_hit_leaves():
    replay = replayed(TWO, scale=4)
    assert counts(replay)[:2] == [("warmup", None, 40, 0, 0), ("sampling", 0, 40, 39, 20)]
    assert replay.requests[1].decode_steps == 19
    assert (replay.steps, replay.batches, replay.sharing) == (20, {2: 12, 1: 8}, {(2, 40): 12})


def test_drafts_make_fewer_steps_of_more_positions_and_take_room():
    replay = replayed(TWO, scale=4, drafts=Drafts(positions=3, tokens_per_step=2.1, reserve=9))
    first = replay.requests[1]
    assert (first.decode_steps, first.verify_steps, first.drafts) == (9, 9, 18)
    assert replayed(TWO, drafts=Drafts(2, 2)).requests[1].drafts == 2
    # Each claim takes 2 × (2 + 3) beside its 5 tokens.
    assert replayed(TWO, pool=40, scale=4, drafts=Drafts(3, 2, 9)).steps == 20
    assert replayed(TWO, pool=39, scale=4, drafts=Drafts(3, 2, 9)).steps == 32


FORKED = round_of(
    chunk(0, 5),
    extraction(0, HEAD + own(0, 5) + CUE, 2),
    chunk(0, 4, after=own(0, 5), step=1),
    growth=9,
    aside=5,
)


def test_notes_are_taken_beside_the_next_chunk_and_find_its_prompt_cached():
    replay = replayed(FORKED)
    assert counts(replay) == [
        ("sampling", 0, 10, 0, 5),
        ("sampling", 0, 15, 14, 4),
        ("extraction", 0, 18, 15, 2),
    ]
    assert (replay.batches, replay.sharing) == ({1: 7, 2: 2}, {(2, 10): 2})


def test_playing_without_time_gives_the_same_counts():
    for recorded in (TWO, FORKED):
        quick = Replay(100_000, 0, 1, Drafts())
        quick.play_without_time(recorded, recorded.lanes)
        assert counts(quick) == counts(replayed(recorded))


def test_a_branch_s_notes_wait_for_each_other_and_a_separate_chat_shares_no_head():
    replay = replayed(
        round_of(
            chunk(0, 1),
            extraction(0, (9,) * 6, 5),
            chunk(0, 2, after=own(0, 1), step=1),
            extraction(0, (9,) * 8, 4, step=1),
            growth=3,
        )
    )
    assert (replay.steps, replay.batches, replay.sharing) == (10, {1: 8, 2: 2}, {})
    assert counts(replay)[-1] == ("extraction", 0, 8, 6, 4)


def test_a_separate_chat_gives_its_room_back():
    chats = [extraction(branch, (9 + branch,) * 30, 2) for branch in (0, 1)]
    replay = replayed(round_of(chunk(0, 3), chunk(1, 3), *chats, growth=3), pool=50)
    assert replay.steps == 3 + 2 + 2


@pytest.mark.parametrize(("pool", "steps"), [(140, 3 + 20), (100, 3 + 20 + 20)])
def test_a_separate_chat_needs_room_for_its_prompt_and_its_reply(pool, steps):
    # Each chat takes 30 + 20 + 4 tokens, and the two branches 10 + 2 × (3 + 4).
    chats = [extraction(branch, (9 + branch,) * 30, 20) for branch in (0, 1)]
    assert replayed(round_of(chunk(0, 3), chunk(1, 3), *chats, growth=3), pool=pool).steps == steps


def test_on_a_small_pool_branches_take_turns_in_slices():
    recorded = round_of(WARM_UP, chunk(0, 40), chunk(1, 30, asked=40), growth=40, likely_length=40)
    replay = replayed(recorded, pool=60)
    assert counts(replay)[1:] == [
        ("sampling", 0, 10, 9, 16),
        ("sampling", 0, 26, 25, 24),
        ("sampling", 1, 10, 9, 16),
        ("sampling", 1, 26, 25, 14),
    ]
    assert replay.batches == {1: 70}


@pytest.mark.parametrize(("written", "steps"), [(0, 4 + 20), (30, 4 + 20 + 20)])
def test_a_branch_that_has_ended_short_lets_the_others_in_together(written, steps):
    first = round_of(
        chunk(0, 4, after=own(0, 6), stopped=True),
        history=lambda b: own(b, 6),
        growth=4,
        written=written,
    )
    rest = round_of(chunk(1, 20), chunk(2, 20), growth=100, likely_length=100)
    assert replayed(first, rest, pool=10 + 2 * (20 + 4 + 2)).steps == steps


def grafting(branch, step=1):
    return chunk(branch, 2, own(branch, 5) + NOTES + (8,), step, grafts=Grafts(10, ((15, 19),)))


def test_notes_that_are_grafted_are_computed_once_after_each_branch_s_last_token():
    first = round_of(chunk(0, 5), chunk(1, 5), growth=5)
    second = round_of(grafting(0), grafting(1), growth=2, grafted=4)
    replay = replayed(first, second, round_of(grafting(0, step=2), growth=2), scale=2)
    assert counts(replay)[2:] == [
        ("warmup", 1, 30, 29, 0),
        ("warmup", None, 28, 21, 0),
        ("sampling", 1, 40, 39, 4),
        ("warmup", 0, 30, 29, 0),
        ("sampling", 0, 40, 39, 4),
        ("sampling", 0, 40, 39, 4),
    ]
    assert replay.sharing == {(2, 20): 14}


@pytest.mark.parametrize("known", [15, 19])
def test_a_graft_warms_only_what_the_cache_lacks(known):
    tokens = (HEAD + own(0, 5) + NOTES)[:known]
    replay = replayed(round_of(extraction(0, tokens, 1)), round_of(grafting(0), growth=2))
    notes = [("warmup", None, 14, 10, 0)] if known == 15 else []
    assert counts(replay)[1:] == [*notes, ("sampling", 0, 20, 19, 2)]


def back_from_the_host(scale=1):
    turns = [round_of(chunk(branch, 9), growth=9) for branch in (0, 1)]
    again = round_of(chunk(0, 1, after=own(0, 9)), growth=1)
    return replayed(*turns, again, pool=20, host=100, scale=scale)


def test_an_evicted_history_comes_back_from_the_host():
    assert back_from_the_host(scale=3).host_tokens == 3 * 8


def seconds(*replays, weight=1, timing=TIMING, **deployment):
    plan = SimpleNamespace(replay=lambda cache: replays, weight=weight)
    return duration(plan, Deployment(**deployment), timing)


# The keys that TWO's decode steps see, at 120 bytes each.
READ = 120 * (11 + 12 + 13 + 14 + 11 + 12)


def test_the_time_of_a_replay_part_by_part():
    steps = 3 * TIMING.step(2) + 2 * TIMING.step(1)
    expected = (READ / 2, steps, TIMING.prefill(Work([(1, 10)])), 0)
    assert astuple(seconds(replayed(TWO))) == approx(expected)


def test_a_replay_without_decode_steps_takes_only_its_prefill():
    found = seconds(replayed(round_of(WARM_UP)))
    assert astuple(found) == approx((0, 0, TIMING.prefill(Work([(1, 10)])), 0))


def test_each_played_branch_stands_for_several_but_their_warm_up_for_one():
    cold = replayed(round_of(WARM_UP, chunk(0, 5, after=CUE), growth=5))
    found = seconds(cold, weight=3)
    assert found.kv_reads == approx(3 * 120 * (14 + 15 + 16 + 17) / 2)
    assert found.steps == approx(5 * TIMING.step(3))
    assert found.prefill == approx(TIMING.prefill(Work([(1, 10), *[(11, 13)] * 3])))
    assert seconds(back_from_the_host(), weight=3).host_loads == approx(3 * 8 * 120 / 5)
    plan = SimpleNamespace(replay=lambda cache: [replayed(TWO)] * 2, weight=3)
    assert forecast_reads(plan, Cache(), model_of(), server_with()) == 6 * READ


def test_a_problem_takes_as_long_as_its_slowest_replica():
    slow, fast = replayed(TWO), replayed(round_of(chunk(0, 2), growth=2))
    assert seconds(fast, slow, replicas=2) == seconds(slow)
    assert seconds(slow, fast, replicas=2) == seconds(slow)


def test_replicas_with_problems_of_their_own_divide_the_time():
    assert Deployment(5, 6, replicas=4, concurrency=3).cache == Cache(5, 6, 4)
    assert Deployment(5, 6, replicas=4, concurrency=4).cache == Cache(5, 6, 1)
    found = seconds(replayed(TWO), replicas=2, concurrency=6)
    assert found.kv_reads == approx(READ / 2 / 2)
    assert found.steps == approx((3 * TIMING.step(6) + 2 * TIMING.step(3)) / 3 / 2)


# In 5 steps, two copies of TWO's contexts sum to 2 × 97 tokens. For 3 steps, all 4 share a head.
MEAN_TOKENS = (2 * 97 - 3 * (4 - 1) * 10) / 5


@pytest.mark.parametrize(("room_for", "problems"), [(50, 8), (3, 3), (1.5, 1.5), (0.2, 1)])
def test_problems_share_steps_as_far_as_the_pool_holds_them(room_for, problems):
    found = seconds(replayed(TWO), weight=2, concurrency=8, pool=room_for * MEAN_TOKENS)
    steps = 3 * TIMING.step(4 * problems) + 2 * TIMING.step(2 * problems)
    assert found.steps == approx(steps / problems)


def test_a_backend_that_shares_saves_the_reads_of_the_head_alone():
    shared = Timing(GPU, model_of(), server_with(attention_backend="cpt_shared"))
    replay = replayed(round_of(WARM_UP, chunk(0, 5), chunk(1, 3), growth=5, grafted=1))
    saved = 3 * (4 - 1 / 0.8) * 10 * 120
    assert seconds(replay, weight=2, timing=shared).kv_reads == approx((2 * READ - saved) / 2)


def test_with_drafts_there_are_fewer_steps_to_pay_for():
    replay = replayed(TWO, drafts=Drafts(positions=3, tokens_per_step=2))
    found = seconds(replay)
    assert found.steps == approx((3 * TIMING.step(2) + 2 * TIMING.step(1)) / 2)
    assert found.kv_reads == approx(READ / 2 / 2)
