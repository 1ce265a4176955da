"""The plan of shared reads, and its division among a GPU's programs."""

from collections import Counter

import numpy as np
import pytest
import torch
from cpt_sgl.runtime.gpu.work import TO_ITS_END, divide

from cpt_sgl.runtime.sharing.plan import TOKEN, Graft, Member, Plan, Planner, Span
from tests.support.batches import random_batch


def member(*runs, namespace="", grafts=()):
    """Each run is a token and its count."""
    tokens = [token for token, count in runs for _ in range(count)]
    return Member(namespace, np.array(tokens, TOKEN).tobytes(), grafts)


def test_nested_and_separate_groups_and_grafts():
    board, notes = (1, 200), (Graft(300, 450, "notes"),)
    plan = Planner().plan(
        [
            member(board, (2, 100), (9, 150), (5, 120), (6, 9), grafts=notes),
            member(board, (3, 100), namespace="another problem"),
            member(board, (3, 100), (9, 150), grafts=notes),
            member(board, (2, 100), (9, 150), (5, 120), (7, 9), grafts=notes),
            member(board, (4, 100), (9, 150), grafts=(Graft(300, 450, "prefilled"),)),
        ]
    )
    assert sorted(plan.spans) == [
        Span((0, 2, 3), 300, 450, is_graft=True),
        Span((0, 2, 3, 4), 0, 200),
        Span((0, 3), 200, 300),
        Span((0, 3), 450, 570),
    ]
    assert (plan.gaps, plan.tails) == ([[], [], [(200, 300)], [], []], [570, 0, 450, 570, 200])


def test_a_short_common_start_goes_to_the_groups_below_it():
    members = [member((1, 5), (kind, 200), (row, 1)) for row, kind in enumerate((7, 7, 8, 8))]
    assert sorted(Planner().plan(members).spans) == [Span((0, 1), 0, 205), Span((2, 3), 0, 205)]


def test_a_plan_stays_while_the_members_do_and_follows_them_otherwise():
    planner, (a, b, c) = Planner(), (member((1, 200), (row, 200)) for row in (2, 2, 3))
    first = planner.plan([a, b, c])
    assert planner.plan([a, b, c]) is first
    assert sorted(planner.plan([c, b, a]).spans) == [
        Span((0, 1, 2), 0, 200),
        Span((1, 2), 200, 400),
    ]
    assert planner.plan([a, c]).spans == [Span((0, 1), 0, 200)]


@pytest.mark.parametrize("seed", range(25))
def test_every_position_is_read_once_and_from_equal_kv(seed):
    batch = random_batch(seed, 1, 1, 1, requests=2 + seed)
    work = divide(Planner().plan(batch.members), batch.lengths, 1 + seed % 8, (7, 3))
    seen, loaded = [Counter() for _ in batch.members], 0
    for start, end, first, count in np.reshape(work.items, (-1, 4)).tolist():
        owner, *others = rows = work.readers[first : first + count]
        end = batch.lengths[owner] if end == TO_ITS_END else end
        loaded += end - start
        for row in rows:
            seen[row].update(range(start, end))
        keys = [batch.keys[batch.context(row)[start:end]] for row in (owner, *others)]
        assert all(torch.equal(keys[0], each) for each in keys)
    assert seen == [Counter(range(length)) for length in batch.lengths]
    assert loaded == sum(batch.lengths) - work.saved


@pytest.mark.parametrize(
    ("requests", "programs"), [(1, (528, 264)), (2, (66, 33)), (64, (528, 264))]
)
def test_long_contexts_are_split_evenly_over_a_gpu(requests, programs):
    spans = [Span(tuple(range(requests)), 0, 14_000)] if requests > 1 else []
    work = divide(Plan.of(spans, requests), [38_912] * requests, 4, programs)
    items = np.reshape(work.items, (-1, 4))
    sizes = np.where(items[:, 1] == TO_ITS_END, 38_912, items[:, 1]) - items[:, 0]
    for shares, count in list(zip(work.shares, programs, strict=True))[: 1 + (requests > 4)]:
        loads = np.diff(np.concatenate([[0], sizes.cumsum()])[shares])
        assert (loads > 0).sum() >= count / 2
        assert loads.max() <= max(128, loads.sum() / count + 80)


def test_a_span_ends_with_the_last_whole_page_that_its_requests_have_in_common():
    members = [member((1, 205), (own, 51)) for own in (2, 3)]
    assert Planner(page_size=16).plan(members).spans == [Span((0, 1), 0, 192)]
