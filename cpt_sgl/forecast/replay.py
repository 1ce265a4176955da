"""Recorded requests, sent through the real scheduler to a model of one replica's cache.

Time is counted in the tokens that a request writes, which without drafts are decode steps. A
prefill takes none.
"""

import heapq
import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from cpt_sgl.admission.claim import Activity, Claim, Ticket
from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.backend.dry_run import Exchange, RecordedRound
from cpt_sgl.client.engine import Grafts, Prompt
from cpt_sgl.client.lanes import Lane
from cpt_sgl.forecast.cache import TieredCache
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.records import Purpose
from cpt_sgl.runtime.graft_key import source_of
from cpt_sgl.text.tokens import Tokens


class Sharing(NamedTuple):
    """Requests of one decode step that have one head.

    Their grafted notes follow thoughts of different lengths, so they cannot be read together.
    """

    requests: int
    head: int


@dataclass(slots=True)
class Replayed:
    """The counts of a request, without all else that a ledger has to check and keep."""

    purpose: Purpose
    step: int
    branch: int | None
    prompt_tokens: int
    cached_tokens: int
    completion_tokens: int
    decode_steps: int
    expected_cached_tokens: int = 0
    verify_steps: int = 0
    drafts: int = 0
    aborted: bool = False


class _Part(NamedTuple):
    """A request, or a slice of a long one."""

    prompt: Prompt
    # The whole request's prompt and output. This part generates `tokens[start:end]`.
    tokens: Tokens
    start: int
    end: int
    asked: int
    # Whether it continues the branch's context, and is not a chat of its own.
    is_on_branch: bool = True

    @staticmethod
    def whole(exchange: Exchange, *, is_on_branch: bool = True) -> "_Part":
        prompt, tokens = exchange.prompt, exchange.prompt.tokens + exchange.reply.tokens
        return _Part(prompt, tokens, len(prompt.tokens), len(tokens), exchange.asked, is_on_branch)


@dataclass(eq=False)
class _Branch:
    """One branch in a replay.

    As in a real round, its notes are taken in order, beside its next chunks.
    """

    claim: Claim
    chunks: Iterator[_Part] = field(init=False)
    notes: deque[_Part] = field(default_factory=deque)
    is_extracting: bool = False


class Replay:
    def __init__(self, pool: int, host: int, scale: int, drafts: Drafts) -> None:
        """The sizes are in tokens as played. Results are given `scale` times larger."""
        self.requests: list[Replayed] = []
        # How many decode steps had each size of batch, and each group of requests.
        self.batches, self.sharing = Counter[int](), Counter[Sharing]()
        self._scheduler = Scheduler(pool, draft_slots=math.ceil(drafts.reserve / scale))
        self._cache, self._scale, self.drafts = TieredCache(pool, host), scale, drafts
        self._scheduler.begin(0)
        self._now, self._order = 0, count(1)
        self._asked: dict[Ticket, tuple[_Branch, _Part]] = {}
        self._flying: list[tuple[int, int, Ticket]] = []
        self._groups = Counter[tuple[object, int]]()

    @property
    def steps(self) -> int:
        return self._now * self._scale

    @property
    def host_tokens(self) -> int:
        return self._cache.loaded * self._scale

    @property
    def context_tokens(self) -> float:
        """Returns the lengths of the requests in flight, summed over all steps."""
        return sum(
            r.completion_tokens * (r.prompt_tokens + r.completion_tokens / 2) for r in self.requests
        )

    def play(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        for exchange in recorded.exchanges[None]:
            self._send(_Part.whole(exchange))
        scheduler, flying, branches = self._scheduler, self._flying, dict[Claim, _Branch]()
        for lane in lanes:
            branch = _Branch(lane.claim(0))
            branch.chunks = self._chunks(lane, recorded.exchanges[lane.branch], branch.notes)
            branches[branch.claim] = branch
        scheduler.open(list(branches))
        for claim in list(scheduler.queue):
            self._go_on(branches[claim], after_a_chunk=True)
        while scheduler.pending or flying:
            for ticket in scheduler.schedule():
                part = self._asked[ticket][1]
                self._send(part)
                self._count_in(ticket.claim, 1)
                end = self._now + part.end - part.start
                heapq.heappush(flying, (end, next(self._order), ticket))
            self._decode_until(flying[0][0])
            while flying and flying[0][0] == self._now:
                self._finish(heapq.heappop(flying)[2])

    def play_without_time(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        """Plays a round without admission.

        That is quicker, and gives the same hits if nothing is evicted.
        """
        for branch in (None, *(lane.branch for lane in lanes)):
            # A branch's next chunk goes out before its notes are asked for.
            in_order = sorted(
                recorded.exchanges[branch], key=lambda e: e.prompt.purpose != "sampling"
            )
            for exchange in in_order:
                self._send(_Part.whole(exchange))

    def _chunks(
        self, lane: Lane, exchanges: Sequence[Exchange], notes: deque[_Part]
    ) -> Iterator[_Part]:
        capacity = self._scheduler.capacity
        for exchange in exchanges:
            prompt, asked, reply = exchange
            if prompt.purpose != "sampling":
                is_fork = prompt.tokens[: len(lane.head)] == lane.head
                notes.append(_Part.whole(exchange, is_on_branch=is_fork))
                continue
            tokens, at = prompt.tokens + reply.tokens, len(prompt.tokens)
            while at < len(tokens):
                size = capacity.slice_of(asked)
                yield _Part(prompt, tokens, at, min(len(tokens), at + size), size)
                at, asked = at + size, asked - size
            if reply.stopped:
                written = len(tokens) - len(lane.head) - len(lane.history)
                capacity.note_end(lane.written + written)

    def _finish(self, ticket: Ticket) -> None:
        branch, part = self._asked.pop(ticket)
        self._scheduler.finish(ticket)
        self._count_in(ticket.claim, -1)
        if not part.is_on_branch:
            self._scheduler.close(ticket.claim)
        is_chunk = part.prompt.purpose == "sampling"
        if not is_chunk:
            branch.is_extracting = False
        self._go_on(branch, after_a_chunk=is_chunk)

    def _go_on(self, branch: _Branch, *, after_a_chunk: bool) -> None:
        if after_a_chunk and (chunk := next(branch.chunks, None)):
            self._ask(branch, chunk)
        elif after_a_chunk:
            branch.claim.activity = Activity.FINISHING
        if branch.notes and not branch.is_extracting:
            branch.is_extracting = True
            self._ask(branch, branch.notes.popleft())
        if branch.claim.activity is Activity.FINISHING and not branch.is_extracting:
            self._scheduler.close(branch.claim)

    def _ask(self, branch: _Branch, part: _Part) -> None:
        length = part.start + part.asked
        claim = branch.claim if part.is_on_branch else Claim(0, length, length)
        ticket = self._scheduler.ask(claim, length, is_chunk=part.prompt.purpose == "sampling")
        self._asked[ticket] = branch, part

    def _count_in(self, claim: Claim, change: int) -> None:
        group = (claim.head_key, claim.head)
        self._groups[group] += change
        if not self._groups[group]:
            del self._groups[group]

    def _decode_until(self, end: int) -> None:
        scale, steps, self._now = self._scale, end - self._now, end
        self.batches[len(self._flying)] += steps * scale
        for (_, head), requests in self._groups.items():
            if requests > 1:
                self.sharing[Sharing(requests, head * scale)] += steps * scale

    def _send(self, part: _Part) -> None:
        prompt, output = part.prompt, part.end - part.start
        until = self._now + output + next(self._order) * 1e-9
        writer = prompt.branch if prompt.purpose == "sampling" else None
        if prompt.grafts is not None and prompt.grafts.spans:
            self._graft(part, prompt.grafts, until, writer)
        # The last output token is never fed back.
        hit = self._cache.use(part.tokens, until, max(part.start, part.end - 1), writer)
        hit = min(hit, part.start - 1)
        self._add(prompt.purpose, prompt.step, prompt.branch, part.start, hit, output)

    def _graft(self, part: _Part, grafts: Grafts, until: float, writer: int | None) -> None:
        """Caches grafts span by span, as the client does: first the notes, then the copy."""
        prompt, tokens = part.prompt, part.tokens
        hit = self._cache.touch(tokens, until, part.start, writer)
        for start, end in grafts.spans:
            if hit >= end:
                continue
            notes = source_of(tokens, grafts.source, (start, end))
            self._cache.touch(notes, until, len(notes))
            if hit < start:
                self._cache.use(tokens, until, start)
                self._add("warmup", prompt.step, prompt.branch, start, hit, 0)
            if (known := self._cache.use(notes, until)) < len(notes):
                self._add("warmup", prompt.step, None, len(notes), known, 0)
            self._cache.use(tokens, until, end)
            hit = end

    def _add(
        self, purpose: Purpose, step: int, branch: int | None, prompt: int, hit: int, output: int
    ) -> None:
        scale = self._scale
        # A hit ends before a last token, which is one token at any scale.
        counts = prompt * scale, (hit + 1) * scale - 1 if hit else 0, output * scale
        steps = self.drafts.steps_for(max(0, output * scale - 1))
        request = Replayed(purpose, step, branch, *counts, steps)
        if self.drafts.positions > 1:
            request.verify_steps, request.drafts = steps, steps * (self.drafts.positions - 1)
        self.requests.append(request)
