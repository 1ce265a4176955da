"""The record of a problem's requests, with the server's counts."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpt_sgl.client.engine import Prompt, Reply
from cpt_sgl.records import EXTRACTION, Latency, Purpose, Request
from cpt_sgl.tokens import Tokens, common_prefix

Interval = tuple[float, float]


class Ledger:
    def __init__(self) -> None:
        self.requests: list[Request] = []
        self._start = time.perf_counter()
        self._deduplication: list[Interval] = []
        self._lock = threading.Lock()
        # The last sequence that each branch (None: all of them) left in the cache, by purpose.
        self._held: dict[int | None, dict[Purpose, Tokens]] = {}

    def now(self) -> float:
        return time.perf_counter() - self._start

    def held(self, tokens: Tokens, branch: int | None) -> int:
        """How many of `tokens` a cache that never evicts holds, at least."""
        with self._lock:
            known = [t for owner in {branch, None} for t in self._held.get(owner, {}).values()]
        return max((common_prefix(tokens, sequence) for sequence in known), default=0)

    def expected_hit(self, prompt: Prompt) -> int:
        grafted = prompt.grafts.spans[-1][1] if prompt.grafts and prompt.grafts.spans else 0
        # The server always computes a prompt's last token.
        return min(max(self.held(prompt.tokens, prompt.branch), grafted), len(prompt.tokens) - 1)

    def record(self, prompt: Prompt, reply: Reply, expected: int, started: float) -> None:
        spans = prompt.grafts.spans if prompt.grafts else ()
        request = Request(
            purpose=prompt.purpose,
            step=prompt.step,
            branch=prompt.branch,
            prompt_tokens=reply.prompt_tokens,
            cached_tokens=reply.cached_tokens,
            completion_tokens=len(reply.tokens),
            expected_cached_tokens=expected,
            retractions=reply.retractions,
            retries=list(reply.retries),
            # A retraction hides what it recomputed, so it counts against every span.
            graft_fallbacks=sum(reply.retractions > 0 or e > reply.cached_tokens for _, e in spans),
            started=round(started, 4),
            ended=round(self.now(), 4),
        )
        # The last output token has no KV yet.
        sequence = prompt.tokens + reply.tokens[:-1]
        with self._lock:
            self.requests.append(request)
            self._held.setdefault(prompt.branch, {})[prompt.purpose] = sequence

    @contextmanager
    def deduplicating(self) -> Iterator[None]:
        started = self.now()
        yield
        self._deduplication.append((started, self.now()))

    def latency(self) -> Latency:
        total = self.now()
        sampling = [(r.started, r.ended) for r in self.requests if r.purpose not in EXTRACTION]
        requests = [(r.started, r.ended) for r in self.requests]
        first, second = _covered(sampling), _covered(requests)
        third = _covered(requests + self._deduplication)
        return Latency(
            total=total,
            sampling=first,
            extraction=max(0.0, second - first),
            deduplication=max(0.0, third - second),
            other=max(0.0, total - third),
        )


def _covered(intervals: Iterable[Interval]) -> float:
    total = reached = 0.0
    for start, end in sorted(intervals):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
