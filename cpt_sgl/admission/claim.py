"""A claim is room in the KV pool, and a ticket is one request's turn in that room."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto


class Status(Enum):
    """Where a claim stands. Only the scheduler changes it."""

    QUEUED = auto()
    ADMITTED = auto()
    # It gave its room back, and is queued again if it has another request.
    RELEASED = auto()
    CLOSED = auto()


class Activity(Enum):
    """What a claim's branch is doing. The branch reports it, and only ever moves down this list."""

    WRITING = auto()
    # It has ended, and other branches decide whether its notes are taken.
    WAITING = auto()
    # It writes no more in this round, and waits for its own notes.
    FINISHING = auto()


@dataclass(eq=False)
class Claim:
    """Room for one branch in one round, or for one request that continues no branch."""

    problem: int
    # Tokens after the head: the most that its requests have asked for, and the round's limit.
    reach: int
    limit: int
    branch: int | None = None
    # Extra room for an extraction on a fork.
    aside: int = 0
    # The prompt and the sources of grafted notes count once for all claims with one key.
    head_key: Hashable = None
    head: int = 0
    grafted: int = 0
    # How much of `reach` the branch did not write itself, and how much it will likely write.
    inserted: int = 0
    likely_length: int = 0

    status: Status = Status.RELEASED
    activity: Activity = Activity.WRITING
    # Lower goes first.
    rank: tuple[int, ...] = ()
    # The number of its unanswered requests, and how many of them are in flight.
    tickets: int = 0
    in_flight: int = 0


class Verdict(Enum):
    PENDING = auto()
    STARTED = auto()
    # Its claim was closed first.
    REFUSED = auto()


@dataclass(eq=False)
class Ticket:
    claim: Claim
    reach: int
    verdict: Verdict = Verdict.PENDING
