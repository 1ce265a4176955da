"""Recorded requests, sent through the real scheduler to a model of one replica's cache.

Time is counted in decode steps, and prefills and extractions take none.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

from cpt_sgl.admission.claim import Claim, Ticket
from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.client.engine import Grafts, Prompt
from cpt_sgl.client.lanes import Lane
from cpt_sgl.forecast.cache import CacheModel
from cpt_sgl.forecast.recording import Exchange, RecordedRound
from cpt_sgl.records import Purpose, Request
from cpt_sgl.tokens import Tokens

# A lane yields the length of its next request, and once that has room, the steps that it takes.
Process = Iterator[int]


class Replay:
    def __init__(self, pool: int, cache: int, scale: int) -> None:
        """`cache` is the larger of pool and host cache. Requests are given `scale` times larger."""
        self.requests: list[Request] = []
        self.steps = 0
        self._scheduler, self._cache, self._scale = Scheduler(pool), CacheModel(cache), scale
        self._scheduler.begin(0)
        self._order = count(1)

    def play(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        for exchange in recorded.exchanges[None]:
            self._send(exchange.prompt, exchange.prompt.tokens, ())
        scheduler = self._scheduler
        processes = {x.claim(0): self._lane(x, recorded.exchanges[x.branch]) for x in lanes}
        due: list[tuple[int, int, Ticket]] = []

        def go_on(claim: Claim) -> None:
            if (length := next(processes[claim], None)) is None:
                scheduler.close(claim)
            else:
                scheduler.ask(claim, length)

        scheduler.open(list(processes))
        for claim in list(scheduler.queue):
            go_on(claim)
        while scheduler.pending or due:
            for ticket in scheduler.schedule():
                end = self.steps + next(processes[ticket.claim])
                heapq.heappush(due, (end, next(self._order), ticket))
            self.steps = due[0][0]
            while due and due[0][0] == self.steps:
                ticket = heapq.heappop(due)[2]
                scheduler.finish(ticket)
                go_on(ticket.claim)

    def _lane(self, lane: Lane, exchanges: Sequence[Exchange]) -> Process:
        for prompt, asked, reply in exchanges:
            if prompt.purpose != "sampling":
                self._send(prompt, prompt.tokens, reply.tokens)
                continue
            tokens, left = prompt.tokens, reply.tokens
            while left:
                size = self._scheduler.capacity.slice_of(asked)
                yield len(tokens) + size
                part, left, asked = left[:size], left[size:], asked - size
                self._send(prompt, tokens, part)
                tokens += part
                yield len(part)
            if reply.stopped:
                self._scheduler.capacity.note_end(
                    lane.needs.written + len(tokens) - len(lane.head + lane.history)
                )

    def _send(self, prompt: Prompt, tokens: Tokens, output: Tokens) -> None:
        until = self.steps + len(output) * (prompt.purpose == "sampling") + next(self._order) * 1e-9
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
            notes = tokens[: grafts.source] + tokens[start:end]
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
            started=0,
            ended=0,
        )
        self.requests.append(request)
