"""The arithmetic of admission, at the exact size at which a KV pool begins to hold its claims."""

import pytest

from cpt_sgl.admission.capacity import Capacity
from cpt_sgl.admission.claim import Claim


def claim(reach, limit, likely=10**6, problem=0, **sizes):
    return Claim(problem, reach, limit, likely_length=likely, **sizes)


def least_pool(*claims, ended=(), **options):
    def holds(pool):
        capacity = Capacity(pool, **options)
        for length in ended:
            capacity.note_end(length)
        return capacity.will_hold(claims)

    return next(filter(holds, range(5000)))


@pytest.mark.parametrize(
    ("pool", "tokens", "first"),
    [(25_600, 200, 200), (25_600, 201, 100), (25_599, 300, 99), (256, 32, 32), (256, 33, 16)],
)
def test_a_request_of_more_than_two_slices_is_sent_a_slice_at_a_time(pool, tokens, first):
    assert Capacity(pool).slice_of(tokens) == first


def test_free_room_counts_a_head_once_for_each_problem_and_a_part_page_for_each_fork():
    shared = {"head_key": "a", "head": 100, "grafted": 20}
    claims = [
        claim(10, 99, aside=5, **shared),
        claim(30, 99, **shared),
        claim(1, 99, problem=1, **shared),
        claim(2, 99, head_key="b", head=7),
    ]
    own, heads = 10 + 5 + 30 + 1 + 2, 120 + 120 + 7
    assert Capacity(1000).free(claims) == 1000 - own - heads - 4 * 2 * 2
    assert Capacity(1000, 16, 3).free(claims) == 1000 - own - heads - 4 * 2 * 20


def test_a_claim_that_cannot_grow_needs_only_what_it_holds():
    assert least_pool(claim(100, 100, aside=7)) == 100 + 7 + 4


def test_a_claim_needs_room_up_to_its_limit():
    assert least_pool(claim(100, 150)) == 150 + 4


def test_the_pool_is_fullest_just_before_a_branch_leaves():
    # When the first leaves, all three have grown by 10.
    assert least_pool(claim(500, 510), claim(20, 120), claim(30, 230)) == 550 + 3 * 10 + 12
    # When the second leaves, the first has gone, and two have grown by 100.
    assert least_pool(claim(5, 15), claim(200, 300), claim(30, 180)) == 230 + 2 * 100 + 8
    # The last is alone at its limit.
    assert least_pool(claim(5, 15, aside=3), claim(20, 30), claim(30, 900)) == 900 + 4


@pytest.mark.parametrize(
    ("sizes", "growth"),
    [
        ({"likely": 260}, 60),
        # Only 150 of its 200 tokens count toward its likely length.
        ({"likely": 260, "inserted": 50}, 110),
        # Past that length, it is taken to write a tenth more.
        ({"likely": 100}, 20),
        ({"likely": 100, "inserted": 50}, 15),
    ],
)
def test_a_branch_is_expected_to_stop_at_its_likely_length(sizes, growth):
    assert least_pool(claim(200, 1000, **sizes)) == 200 + growth + 4


def test_no_branch_is_likely_to_exceed_twice_the_median_of_those_that_ended():
    assert least_pool(claim(200, 1000), ended=[100, 150, 900]) == 300 + 4
    assert least_pool(claim(200, 1000, likely=250), ended=[100, 150, 900]) == 250 + 4


def test_only_the_latest_64_lengths_count():
    lengths = [1000] * 500 + [120] * 32 + [200] * 32
    assert least_pool(claim(200, 3000), ended=lengths) == 2 * 160 + 4


def test_with_drafts_the_others_may_be_half_as_far_again():
    overhead = 2 * (1 + 1 + 5)
    # While the first writes 100, the second ends after 120, and the third writes 150.
    claims = claim(900, 1000), claim(10, 130), claim(10, 200)
    assert least_pool(*claims, draft_slots=5) == 920 + 100 + 120 + 150 + 3 * overhead


def test_each_retraction_takes_a_tenth_of_the_room_until_half_is_left():
    capacity, sizes = Capacity(1001), []
    for _ in range(8):
        capacity.back_off()
        sizes.append(capacity.free([]))
    assert sizes == [900, 810, 729, 656, 590, 531, 500, 500]
    capacity.recover()
    assert capacity.free([]) == 1001


def test_claims_that_are_too_large_now_are_refused_whatever_they_may_become():
    assert least_pool(claim(100, 0), claim(50, 0)) == 150 + 8


def test_a_claim_needs_only_the_room_that_it_names():
    assert Capacity(100).free([Claim(0, reach=10, limit=99)]) == 100 - 10 - 4
    assert least_pool(Claim(0, reach=100, limit=999)) == 100 + 10 + 4
