"""The rules of admission, one by one, on the state machine alone."""

import pytest

from cpt_sgl.admission.claim import Activity, Claim, Status, Verdict
from cpt_sgl.admission.scheduler import Scheduler

# Each claim takes 4 tokens more, for pages that are filled in part.
POOL = 1000


def scheduler_for(problems=1):
    scheduler = Scheduler(POOL)
    for problem in range(problems):
        scheduler.begin(problem)
    return scheduler


def branch(reach, limit=None, number=0, problem=0, **sizes):
    return Claim(problem, reach, limit or reach, number, **sizes)


def admitted(*claims, scheduler=None):
    scheduler = scheduler or scheduler_for()
    scheduler.open(claims)
    scheduler.schedule()
    return [claim.status is Status.ADMITTED for claim in claims]


def test_a_newcomer_may_use_what_another_will_free_before_it_grows():
    def count(*sizes):
        return sum(admitted(*(branch(*each, head=100, likely_length=999) for each in sizes)))

    assert count((10, 440), (10, 440), (10, 440)) == 2
    assert count((700, 720), (10, 800)) == 2
    assert count((700, 800), (10, 800)) == 1


def test_a_head_and_its_grafted_notes_count_once_within_a_problem():
    def pair(grafted, second_problem=0):
        claims = [branch(196, problem=p, head=400, grafted=grafted) for p in (0, second_problem)]
        return admitted(*claims, scheduler=scheduler_for(2))

    assert pair(200) == [True, True]
    assert pair(201) == [True, False]
    assert pair(0, second_problem=1) == [True, False]


def test_nobody_overtakes_the_head_of_the_queue():
    assert admitted(branch(600), branch(600), branch(10)) == [True, False, False]


def test_backing_off_takes_a_tenth_each_time_but_never_more_than_half():
    capacity, seen = scheduler_for().capacity, []
    for _ in range(8):
        capacity.back_off()
        seen.append(capacity.tokens)
    capacity.recover()
    assert [*seen, capacity.tokens] == [900, 810, 729, 656, 590, 531, 500, 500, 1000]


def test_an_earlier_problem_goes_first_even_if_it_came_to_the_queue_later():
    scheduler = scheduler_for(3)
    holder, later, earlier = (branch(900, problem=problem) for problem in (2, 1, 0))
    for claim in (holder, later, earlier):
        admitted(claim, scheduler=scheduler)
    scheduler.close(holder)
    scheduler.schedule()
    assert (earlier.status, later.status) == (Status.ADMITTED, Status.QUEUED)


def test_a_branch_that_cannot_grow_pauses_and_goes_before_all_that_have_not_begun():
    scheduler = scheduler_for(2)
    staying, growing, fresh = branch(500, problem=1), branch(400, problem=1), branch(600)
    admitted(staying, growing, scheduler=scheduler)
    admitted(fresh, scheduler=scheduler)
    ticket = scheduler.ask(growing, 493)
    assert (scheduler.schedule(), scheduler.queue) == ([], [growing, fresh])
    scheduler.close(staying)
    assert (scheduler.schedule(), fresh.status) == ([ticket], Status.QUEUED)


def test_a_branch_keeps_its_room_while_a_request_of_its_own_is_in_flight():
    scheduler = scheduler_for()
    other, growing = branch(500), branch(300, aside=100)
    admitted(other, growing, scheduler=scheduler)
    notes = scheduler.ask(growing, 400, is_chunk=False)
    scheduler.ask(growing, 393)
    assert (scheduler.schedule(), growing.status) == ([notes], Status.ADMITTED)
    scheduler.finish(notes)
    assert (scheduler.schedule(), growing.status) == ([], Status.QUEUED)


def test_a_branch_that_waits_for_others_keeps_its_room_only_while_another_can_run():
    scheduler = scheduler_for()
    ended, writing, queued = branch(400, aside=50), branch(400), branch(600)
    admitted(ended, writing, queued, scheduler=scheduler)
    ended.activity = Activity.WAITING
    scheduler.schedule()
    assert ended.status is Status.ADMITTED
    scheduler.close(writing)
    scheduler.schedule()
    assert (ended.status, queued.status) == (Status.RELEASED, Status.ADMITTED)


def test_the_end_of_a_problem_refuses_its_tickets_now_and_later():
    scheduler, first, second = scheduler_for(), branch(900), branch(900)
    admitted(first, second, scheduler=scheduler)
    tickets = [scheduler.ask(second, 900)]
    scheduler.end(0)
    late = branch(1)
    assert admitted(late, scheduler=scheduler) == [False]
    tickets += [scheduler.ask(first, 900), scheduler.ask(late, 1)]
    scheduler.schedule()
    assert [ticket.verdict for ticket in tickets] == [Verdict.REFUSED] * 3


@pytest.mark.parametrize(
    ("activity", "has_a_request", "separate_chat", "gives_way"),
    [
        (Activity.WRITING, False, True, False),
        (Activity.WAITING, True, False, False),
        (Activity.WAITING, False, False, True),
        (Activity.FINISHING, False, False, False),
        (Activity.FINISHING, False, True, True),
    ],
)
def test_who_gives_way_to_the_queue(activity, has_a_request, separate_chat, gives_way):
    scheduler, holder = scheduler_for(), branch(600, aside=10)
    admitted(holder, scheduler=scheduler)
    if has_a_request:
        scheduler.ask(holder, 600)
    holder.activity = activity
    newcomer = branch(600, number=None if separate_chat else 1)
    assert admitted(newcomer, scheduler=scheduler) == [gives_way]
    assert (holder.status is Status.ADMITTED) != gives_way


@pytest.mark.parametrize(
    ("length", "is_chunk", "starts"),
    [(632, True, True), (633, True, False), (682, False, True), (683, False, False)],
)
def test_a_branch_grows_up_to_the_last_free_token(length, is_chunk, starts):
    scheduler, first, second = (
        scheduler_for(),
        branch(300, head=10, aside=50),
        branch(310, number=1),
    )
    assert admitted(first, second, scheduler=scheduler) == [True, True]
    second.head_key = "other"
    ticket = scheduler.ask(first, length, is_chunk=is_chunk)
    scheduler.schedule()
    assert (ticket.verdict is Verdict.STARTED) == starts


def test_the_counts_of_requests_return_to_zero():
    scheduler, claim = scheduler_for(), branch(100)
    admitted(claim, scheduler=scheduler)
    tickets = [scheduler.ask(claim, 100) for _ in range(2)]
    assert scheduler.schedule() == tickets
    assert (claim.tickets, claim.in_flight, scheduler.in_flight) == (2, 2, 2)
    scheduler.finish(tickets[0])
    scheduler.close(claim)
    scheduler.ask(claim, 100)
    scheduler.schedule()
    assert (claim.tickets, claim.in_flight, scheduler.in_flight) == (1, 1, 1)


def test_the_branch_that_had_the_last_reply_goes_first_in_the_next_round():
    scheduler, claims = scheduler_for(), [branch(10, number=number) for number in range(3)]
    admitted(*claims, scheduler=scheduler)
    for claim in claims[1:]:
        ticket = scheduler.ask(claim, 10)
        scheduler.schedule()
        scheduler.finish(ticket)
    scheduler.open([branch(10, number=number) for number in range(3)])
    assert [claim.branch for claim in scheduler.queue] == [2, 1, 0]


def test_a_branch_that_is_alone_keeps_its_room_however_it_grows():
    scheduler, alone, waiting = scheduler_for(), branch(600), branch(600, number=1)
    assert admitted(alone, waiting, scheduler=scheduler) == [True, False]
    scheduler.ask(alone, 600)
    scheduler.schedule()
    ticket = scheduler.ask(alone, 2 * POOL)
    assert scheduler.schedule() == [ticket]
