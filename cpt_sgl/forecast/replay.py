"""Recorded requests, sent through the real admission policy to a model of one replica's cache.

Time is counted in decode steps, and prefills and extractions take none.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

from cpt_sgl.client.bookings import place_for
from cpt_sgl.client.budget import Budget, Place
from cpt_sgl.client.engine import Grafts, Prompt
from cpt_sgl.client.lanes import Lane
from cpt_sgl.forecast.cache import CacheModel
from cpt_sgl.forecast.recording import Exchange, RecordedRound
from cpt_sgl.records import Purpose, Request
from cpt_sgl.tokens import Tokens

# A lane yields the reach that it needs, and once it has that, the steps that it then takes.
Process = Iterator[int]


class Replay:
    def __init__(self, pool: int, cache: int, scale: int) -> None:
        """`cache` is the larger of pool and host cache. Requests are given `scale` times larger."""
        self.requests: list[Request] = []
        self.steps = 0
        self._budget, self._cache, self._scale = Budget(pool), CacheModel(cache), scale
        self._last_used: dict[int, int] = {}
        self._order = count(1)

    def play(self, recorded: RecordedRound, lanes: Sequence[Lane]) -> None:
        for exchange in recorded.exchanges[None]:
            self._send(exchange.prompt, exchange.prompt.tokens, ())
        budget, processes = self._budget, dict[Place, Process]()
        for turn, lane in enumerate(sorted(lanes, key=lambda x: -self._last_used.get(x.branch, 0))):
            place = place_for(lane, budget, (0, turn))
            processes[place] = self._lane(lane, recorded.exchanges[lane.branch])
            budget.enqueue(place)
        due: list[tuple[int, int, Place]] = []
        paused: set[Place] = set()

        def run(place: Place) -> None:
            heapq.heappush(due, (self.steps + next(processes[place]), next(self._order), place))

        def go_on(place: Place) -> None:
            reach = next(processes[place], None)
            if reach is not None and budget.grow(place, reach):
                return run(place)
            budget.remove(place)
            if reach is not None:
                place.reach = reach
                paused.add(place)
                budget.enqueue(place, first=True)

        while budget.waiting or due:
            while entered := budget.admit():
                for place in entered:
                    resume = run if place in paused else go_on
                    paused.discard(place)
                    resume(place)
            self.steps = due[0][0] if due else self.steps
            while due and due[0][0] == self.steps:
                go_on(heapq.heappop(due)[2])

    def _lane(self, lane: Lane, exchanges: Sequence[Exchange]) -> Process:
        for prompt, asked, reply in exchanges:
            if prompt.purpose != "sampling":
                self._send(prompt, prompt.tokens, reply.tokens)
                continue
            tokens, left = prompt.tokens, reply.tokens
            while left:
                size = self._budget.slice_of(asked)
                yield len(tokens) - len(lane.head) + size
                part, left, asked = left[:size], left[size:], asked - size
                self._send(prompt, tokens, part)
                tokens += part
                yield len(part)
            if reply.stopped:
                self._budget.note_end(
                    lane.needs.written + len(tokens) - len(lane.head + lane.history)
                )
        self._last_used[lane.branch] = next(self._order)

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
