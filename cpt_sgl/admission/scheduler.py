"""The state machine of admission, for one replica's KV pool.

Its driver reports events, and then calls `schedule`, which decides from the state alone. After
that, a ticket is left waiting only if a request is in flight, or if an admitted branch can take
its next step without anyone's help. So every order of events comes to an end.
"""

from bisect import insort
from collections.abc import Sequence

from cpt_sgl.admission.capacity import Capacity
from cpt_sgl.admission.claim import Activity, Claim, Status, Ticket, Verdict


class Scheduler:
    def __init__(self, pool: int, page_size: int = 1, draft_slots: int = 0) -> None:
        self.capacity = Capacity(pool, page_size, draft_slots)
        self.queue: list[Claim] = []
        self.admitted: dict[Claim, None] = {}
        self.pending: list[Ticket] = []
        self.in_flight = 0
        # For each open problem, when each of its branches last had a reply.
        self._last_used: dict[int, dict[int | None, int]] = {}
        self._replies = 0

    def begin(self, problem: int) -> None:
        """Opens a problem. A problem with a lower number goes first."""
        self._last_used[problem] = {}

    def end(self, problem: int) -> None:
        """Closes its claims, also those that it opens later."""
        self._last_used.pop(problem, None)
        for claim in (*self.queue, *self.admitted):
            if claim.problem == problem:
                self.close(claim)

    def open(self, claims: Sequence[Claim]) -> None:
        """Queues the branches of a round. What ran last goes first: it may still be cached."""
        for claim in claims:
            if (last_used := self._last_used.get(claim.problem)) is not None:
                claim.reach += self.capacity.slice_of(claim.limit - claim.reach)
                self._enqueue(claim, (claim.problem, -last_used.get(claim.branch, 0)))

    def ask(self, claim: Claim, length: int, *, is_chunk: bool = True) -> Ticket:
        """Returns a ticket for a request of `length` tokens, output included.

        A request that is not the branch's next chunk may use the room that the claim has `aside`.
        """
        claim.tickets += 1
        self.pending.append(Ticket(claim, length - claim.head - (0 if is_chunk else claim.aside)))
        return self.pending[-1]

    def finish(self, ticket: Ticket) -> None:
        """Records that the request of a started ticket has left the server."""
        claim = ticket.claim
        claim.tickets -= 1
        claim.in_flight -= 1
        self.in_flight -= 1
        self._replies += 1
        self._last_used.get(claim.problem, {})[claim.branch] = self._replies

    def close(self, claim: Claim) -> None:
        self._remove(claim, Status.CLOSED)

    def release_all(self) -> None:
        """Ends a stall: every admitted claim gives its room back."""
        for claim in list(self.admitted):
            self._remove(claim, Status.RELEASED)

    def schedule(self) -> list[Ticket]:
        """Admits what fits, and returns the tickets that were started or refused."""
        decided: list[Ticket] = []
        while True:
            for claim in [claim for claim in self.admitted if _has_no_use_for_room(claim)]:
                self._remove(claim, Status.RELEASED)
            decided += self._decide()
            if not self._admit():
                return decided

    def _decide(self) -> list[Ticket]:
        tickets, self.pending, decided, queued = self.pending, [], [], Status.QUEUED
        for ticket in tickets:
            claim = ticket.claim
            # Most tickets wait in the queue, and the answer to them is known.
            if claim.status is not queued or ticket.reach > claim.reach:
                ticket.verdict = self._verdict(claim, ticket.reach)
                if ticket.verdict is Verdict.STARTED:
                    claim.in_flight += 1
                    self.in_flight += 1
                elif ticket.verdict is Verdict.REFUSED:
                    claim.tickets -= 1
                if ticket.verdict is not Verdict.PENDING:
                    decided.append(ticket)
                    continue
            self.pending.append(ticket)
        return decided

    def _verdict(self, claim: Claim, reach: int) -> Verdict:
        if claim.status is Status.CLOSED or claim.problem not in self._last_used:
            return Verdict.REFUSED
        if claim.status is Status.ADMITTED and not self._can_grow(reach - claim.reach):
            if claim.in_flight:
                return Verdict.PENDING
            self._remove(claim, Status.RELEASED)
        claim.reach = max(claim.reach, reach)
        if claim.status is Status.RELEASED:
            # Work that has begun goes first, since its cache entries fade while it waits.
            self._enqueue(claim, ())
        return Verdict.STARTED if claim.status is Status.ADMITTED else Verdict.PENDING

    def _can_grow(self, tokens: int) -> bool:
        """Tells whether an admitted claim may take `tokens` more.

        A claim that is alone always can, since waiting would not help it.
        """
        return tokens <= 0 or len(self.admitted) == 1 or tokens <= self.capacity.free(self.admitted)

    def _admit(self) -> bool:
        """Lets queued claims in, strictly in order. Returns whether there were any."""
        waiting = len(self.queue)
        while self.queue:
            if not self.capacity.will_hold([*self.admitted, self.queue[0]]):
                if not all(map(self._may_wait_for_the_queue, self.admitted)):
                    break
                self.release_all()
            claim = self.queue.pop(0)
            claim.status, self.admitted[claim] = Status.ADMITTED, None
        return len(self.queue) < waiting

    def _may_wait_for_the_queue(self, claim: Claim) -> bool:
        if claim.tickets or claim.activity is Activity.WRITING:
            return False
        # Its notes may be asked for in a separate chat, which has a claim of its own.
        return claim.activity is Activity.WAITING or any(c.branch is None for c in self.queue)

    def _enqueue(self, claim: Claim, rank: tuple[int, ...]) -> None:
        claim.status, claim.rank = Status.QUEUED, rank
        insort(self.queue, claim, key=lambda each: each.rank)

    def _remove(self, claim: Claim, status: Status) -> None:
        if claim.status is Status.QUEUED:
            self.queue.remove(claim)
        self.admitted.pop(claim, None)
        claim.status = status


def _has_no_use_for_room(claim: Claim) -> bool:
    """Tells whether its branch has stopped writing, and no fork is expected to take its notes."""
    return claim.activity is not Activity.WRITING and not claim.aside and not claim.tickets
