"""Recorded requests, sent through the real scheduler to a model of one replica's cache.

Time is counted in decode steps, and a prefill takes none.
"""

import heapq
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from cpt_sgl.admission.claim import Activity, Claim, Ticket
from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.client.engine import Grafts, Prompt
from cpt_sgl.client.lanes import Lane
from cpt_sgl.forecast.cache import TieredCache
from cpt_sgl.forecast.recording import Exchange, RecordedRound
from cpt_sgl.records import Purpose, Request
from cpt_sgl.runtime.graft_key import source_of
from cpt_sgl.text.tokens import Tokens


class Sharing(NamedTuple):
    """Requests of one decode step that have one head, and the same grafted notes."""

    requests: int
    head: int
    grafted: int


class _Part(NamedTuple):
    """A request, or a slice of a long one."""

    prompt: Prompt
    tokens: Tokens
    output: Tokens
    asked: int
    # Whether it continues the branch's context, and is not a chat of its own.
    is_on_branch: bool = True


@dataclass(eq=False)
class _Branch:
    """As in a real round, its notes are taken in order, beside its next chunks."""

    claim: Claim
    chunks: Iterator[_Part] = field(init=False)
    notes: deque[_Part] = field(default_factory=deque)
    is_extracting: bool = False


class Replay:
    def __init__(self, pool: int, host: int, scale: int) -> None:
        """The sizes are in tokens as played. Results are given `scale` times larger."""
        self.requests: list[Request] = []
        # How many decode steps had each size of batch, and each group of requests.
        self.batches, self.sharing = Counter[int](), Counter[Sharing]()
        self._scheduler, self._cache, self._scale = Scheduler(pool), TieredCache(pool, host), scale
        self._scheduler.begin(0)
        self._now, self._order = 0, count(1)
        self._asked: dict[Ticket, tuple[_Branch, _Part]] = {}
        self._flying: list[tuple[int, int, Ticket]] = []
        self._groups = Counter[tuple[object, int, int]]()

    @property
    def steps(self) -> int:
        return self._now * self._scale

    @property
    def host_tokens(self) -> int:
        return self._cache.loaded * self._scale

    def play(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        for exchange in recorded.exchanges[None]:
            self._send(exchange.prompt, exchange.prompt.tokens, ())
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
                self._send(part.prompt, part.tokens, part.output)
                self._count_in(ticket.claim, 1)
                heapq.heappush(flying, (self._now + len(part.output), next(self._order), ticket))
            self._decode_until(flying[0][0])
            while flying and flying[0][0] == self._now:
                self._finish(heapq.heappop(flying)[2])

    def play_without_time(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        """Quicker, and it gives the same hits if nothing is evicted."""
        for branch in (None, *(lane.branch for lane in lanes)):
            # A branch's next chunk goes out before its notes are asked for.
            in_order = sorted(
                recorded.exchanges[branch], key=lambda e: e.prompt.purpose != "sampling"
            )
            for prompt, _, reply in in_order:
                self._send(prompt, prompt.tokens, reply.tokens)

    def _chunks(
        self, lane: Lane, exchanges: Sequence[Exchange], notes: deque[_Part]
    ) -> Iterator[_Part]:
        capacity = self._scheduler.capacity
        for prompt, asked, reply in exchanges:
            tokens, left = prompt.tokens, reply.tokens
            if prompt.purpose != "sampling":
                is_fork = tokens[: len(lane.head)] == lane.head
                notes.append(_Part(prompt, tokens, left, asked, is_fork))
                continue
            while left:
                size = capacity.slice_of(asked)
                output, left, asked = left[:size], left[size:], asked - size
                yield _Part(prompt, tokens, output, size)
                tokens += output
            if reply.stopped:
                capacity.note_end(lane.needs.written + len(tokens) - len(lane.head + lane.history))

    def _finish(self, ticket: Ticket) -> None:
        branch, part = self._asked.pop(ticket)
        self._scheduler.finish(ticket)
        self._count_in(ticket.claim, -1)
        if not part.is_on_branch:
            self._scheduler.close(ticket.claim)
        is_chunk = part.prompt.purpose == "sampling"
        branch.is_extracting &= is_chunk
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
        length = len(part.tokens) + part.asked
        claim = branch.claim if part.is_on_branch else Claim(0, length, length)
        ticket = self._scheduler.ask(claim, length, is_chunk=part.prompt.purpose == "sampling")
        self._asked[ticket] = branch, part

    def _count_in(self, claim: Claim, change: int) -> None:
        group = (claim.head_key, claim.head, claim.grafted)
        self._groups[group] += change
        if not self._groups[group]:
            del self._groups[group]

    def _decode_until(self, end: int) -> None:
        scale, steps, self._now = self._scale, end - self._now, end
        self.batches[len(self._flying)] += steps * scale
        for (_, head, grafted), requests in self._groups.items():
            if requests > 1:
                self.sharing[Sharing(requests, head * scale, grafted * scale)] += steps * scale

    def _send(self, prompt: Prompt, tokens: Tokens, output: Tokens) -> None:
        until = self._now + len(output) + next(self._order) * 1e-9
        if prompt.grafts is not None and prompt.grafts.spans:
            self._graft(prompt, prompt.grafts, tokens, until)
        hit = min(self._cache.use(tokens + output[:-1], until), len(tokens) - 1)
        self._add(prompt.purpose, prompt.step, prompt.branch, len(tokens), hit, len(output))

    def _graft(self, prompt: Prompt, grafts: Grafts, tokens: Tokens, until: float) -> None:
        """Span by span, as the client does: a graft takes its room only once its notes are held."""
        hit = self._cache.touch(tokens, until)
        for start, end in grafts.spans:
            if hit >= end:
                continue
            notes = source_of(tokens, grafts.source, (start, end))
            self._cache.touch(notes, until)
            if hit < start:
                self._cache.use(tokens[:start], until)
                self._add("warmup", prompt.step, prompt.branch, start, hit, 0)
            if (known := self._cache.use(notes, until)) < len(notes):
                self._add("warmup", prompt.step, None, len(notes), known, 0)
            self._cache.use(tokens[:end], until)
            hit = end

    def _add(
        self, purpose: Purpose, step: int, branch: int | None, prompt: int, hit: int, output: int
    ) -> None:
        request = Request(
            purpose=purpose,
            step=step,
            branch=branch,
            prompt_tokens=prompt * self._scale,
            # A hit ends before a last token, which is one token at any scale.
            cached_tokens=(hit + 1) * self._scale - 1 if hit else 0,
            completion_tokens=output * self._scale,
            retries=[],
            started=0,
            ended=0,
        )
        self.requests.append(request)
