"""Every order of events in small rounds of CPT, on the real scheduler: each must come to an end.

A branch has two threads, as in `programs/cpt.py`. Each is a list of moves here, and any move
that is not blocked may come next.
"""

import pickle
from dataclasses import astuple, dataclass, field
from itertools import product

import pytest

from cpt_sgl.admission import scheduler as rules
from cpt_sgl.admission.claim import Activity, Claim, Verdict
from cpt_sgl.admission.scheduler import Scheduler

CHUNK, ASIDE, CHAT = 10, 6, 30
# With room for no whole branch, for one, and for two that cannot both grow.
POOLS = (1, 35, 47)


@dataclass(frozen=True)
class Case:
    pool: int
    # For each branch, how many steps it writes, and whether it outlives the last of them.
    branches: tuple
    # How the notes of each step are asked for, and the room that is kept for a fork.
    extractions: tuple
    aside: int
    # What may happen at any moment, once.
    accident: str | None = None


@dataclass
class Thread:
    branch: int
    moves: list
    ticket: object = None


@dataclass
class World:
    scheduler: Scheduler
    claims: list
    threads: list
    writing: set
    accident: str | None
    last_outlived: int = -1
    log: list = field(default_factory=list)

    def key(self):
        scheduler, tickets = self.scheduler, [thread.ticket for thread in self.threads]
        claims = [*self.claims, *(ticket.claim for ticket in tickets if ticket)]
        return (
            tuple((c.status, c.activity, c.reach, c.rank) for c in claims),
            tuple((tuple(t.moves), t.ticket and t.ticket.verdict) for t in self.threads),
            tuple(map(claims.index, scheduler.queue)),
            tuple(map(tickets.index, scheduler.pending)),
            (frozenset(self.writing), self.last_outlived, self.accident),
        )


def begin(case):
    scheduler, threads, steps = Scheduler(case.pool), [], len(case.extractions)
    claims = [Claim(0, 0, CHUNK, b, aside=case.aside) for b in range(len(case.branches))]
    for branch, (written, outlives) in enumerate(case.branches):
        moves = []
        for step in range(written):
            moves += [("chunk", step), ("reply", step)]
            survives = outlives or step < written - 1
            moves += [("outlive", step)] if survives else [("end", step), ("wait", step)]
        assert written == steps or not outlives
        threads += [Thread(branch, [*moves, ("retire", 0), ("join", 0)]), Thread(branch, [])]
    scheduler.begin(0)
    scheduler.open(claims)
    scheduler.schedule()
    return World(scheduler, claims, threads, set(range(len(claims))), case.accident)


def can_move(world, index):
    thread = world.threads[index]
    move, step = thread.moves[0] if thread.moves else (None, 0)
    if move == "reply":
        return thread.ticket.verdict is not Verdict.PENDING
    if move == "wait":
        return world.last_outlived >= step or not world.writing
    if move == "join":
        return not world.threads[index + 1].moves
    return move is not None


def make_move(case, world, index):
    thread, scheduler = world.threads[index], world.scheduler
    (move, step), claim = thread.moves.pop(0), world.claims[thread.branch]
    if move == "chunk":
        thread.ticket = scheduler.ask(claim, (step + 1) * CHUNK)
    elif move == "fork":
        thread.ticket = scheduler.ask(claim, (step + 1) * CHUNK + ASIDE, is_chunk=False)
    elif move == "chat":
        thread.ticket = scheduler.ask(Claim(0, CHAT, CHAT), CHAT, is_chunk=False)
    elif move == "reply":
        ticket, thread.ticket = thread.ticket, None
        if ticket.verdict is Verdict.STARTED:
            scheduler.finish(ticket)
            scheduler.schedule()
        if ticket.claim is not claim:
            scheduler.close(ticket.claim)
    elif move == "outlive":
        world.last_outlived = max(world.last_outlived, step)
    elif move == "end":
        world.writing.discard(thread.branch)
        if world.last_outlived < step:
            claim.activity = Activity.WAITING
    elif move == "retire":
        world.writing.discard(thread.branch)
        claim.activity = Activity.FINISHING
    elif move == "join":
        scheduler.close(claim)
    if move in ("outlive", "wait") and world.last_outlived >= step:
        world.threads[index + 1].moves += [(case.extractions[step], step), ("reply", step)]
    world.log.append((thread.branch, move, step))


def have_the_accident(world):
    if world.accident == "stop":
        world.scheduler.end(0)
    else:
        world.scheduler.capacity.back_off()
    world.log.append(world.accident)
    world.accident = None


def explore(case):
    """The number of states, and the moves that lead to one with no way on, if there is one."""
    stack, seen = [begin(case)], set()
    while stack:
        world = stack.pop()
        scheduler = world.scheduler
        choices = [index for index in range(len(world.threads)) if can_move(world, index)]
        has_ended = not any(thread.moves for thread in world.threads)
        if not choices and (not has_ended or scheduler.admitted or scheduler.queue):
            return len(seen), world.log
        is_alone = len(scheduler.admitted) <= 1
        assert is_alone or case.accident or scheduler.capacity.free(scheduler.admitted) >= 0
        frozen = pickle.dumps(world)
        for choice in [*choices, None] if world.accident else choices:
            after = pickle.loads(frozen)
            have_the_accident(after) if choice is None else make_move(case, after, choice)
            after.scheduler.schedule()
            if (key := after.key()) not in seen:
                seen.add(key)
                stack.append(after)
    return len(seen), None


SHORT, ENDS, GOES_ON = (1, False), (2, False), (2, True)
EXTRACTORS = [
    (("fork", "fork"), ASIDE),
    (("chat", "chat"), 0),
    *product([("fork", "chat"), ("chat", "fork")], (ASIDE, 0)),
]
CASES = [
    *(
        Case(pool, branches, *extractor)
        for pool in POOLS
        for branches in [(ENDS, GOES_ON), (GOES_ON, SHORT), (ENDS, ENDS)]
        for extractor in EXTRACTORS
    ),
    *(
        Case(47, (SHORT, SHORT, (1, True)), (kind,), aside)
        for kind, aside in product(("fork", "chat"), (ASIDE, 0))
    ),
    *(Case(47, (ENDS, GOES_ON), ("fork", "chat"), ASIDE, event) for event in ("stop", "retract")),
]


@pytest.mark.slow
@pytest.mark.parametrize("pool", POOLS)
def test_every_order_of_events_ends(pool):
    for case in (case for case in CASES if case.pool == pool):
        states, dead_end = explore(case)
        assert dead_end is None, astuple(case)
        assert states > 20, astuple(case)


@pytest.mark.parametrize("activity", [Activity.WAITING, Activity.FINISHING])
def test_the_search_finds_the_hang_of_a_branch_that_never_gives_way(monkeypatch, activity):
    sound = rules.Scheduler._may_wait_for_the_queue
    monkeypatch.setattr(
        rules.Scheduler,
        "_may_wait_for_the_queue",
        lambda self, claim: claim.activity is not activity and sound(self, claim),
    )
    assert explore(Case(1, (ENDS, GOES_ON), ("fork", "chat"), ASIDE))[1] is not None
