"""The record of a problem's requests, with the server's counts."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpt_sgl.client.cache_rules import CacheRules
from cpt_sgl.client.engine import Grafts, Prompt, Reply
from cpt_sgl.records import EXTRACTION, Latency, Purpose, Request
from cpt_sgl.text.tokens import Tokens

Interval = tuple[float, float]


class Ledger:
    def __init__(self, rules: CacheRules | None = None) -> None:
        self.requests: list[Request] = []
        self._rules = rules or CacheRules()
        self._start = time.perf_counter()
        self.deduplication: list[Interval] = []
        self._lock = threading.Lock()
        # By replica and branch (None: all of them), the last sequence left in the cache for each
        # purpose.
        self._held: dict[tuple[int, int | None], dict[Purpose, Tokens]] = {}
        self._shared: set[tuple[int, Tokens]] = set()
        self._waits: dict[int | None, float] = {}

    def now(self) -> float:
        return time.perf_counter() - self._start

    def continue_from(
        self, requests: Iterable[Request], deduplication: Iterable[Interval], seconds: float
    ) -> None:
        """Replaces the record with that of work done elsewhere, and sets the clock to its end."""
        self.requests, self.deduplication = list(requests), list(deduplication)
        self._start = time.perf_counter() - seconds

    def held(self, prompt: Prompt) -> int:
        """Returns how many of the prompt's tokens a cache that never evicts would at least hold."""
        owners = {(prompt.replica, prompt.branch), (prompt.replica, None)}
        with self._lock:
            if prompt.branch is None and (prompt.replica, prompt.tokens) in self._shared:
                return self._rules.reusable(prompt.tokens, prompt.tokens)
            known = [tokens for owner in owners for tokens in self._held.get(owner, {}).values()]
        return max((self._rules.reusable(prompt.tokens, sequence) for sequence in known), default=0)

    def expected_hit(self, prompt: Prompt) -> int:
        grafted = prompt.grafts.spans[-1][1] if prompt.grafts and prompt.grafts.spans else 0
        return self._rules.hit(max(self.held(prompt), grafted), len(prompt.tokens))

    def note_fork(self, replica: int, parent: int, child: int) -> None:
        """Notes that a new branch finds its parent's sequences in the cache."""
        with self._lock:
            self._held[replica, child] = dict(self._held.get((replica, parent), {}))

    def note_wait(self, prompt: Prompt, seconds: float) -> None:
        """Notes a wait for room in the KV pool. It is recorded with the branch's next request."""
        with self._lock:
            self._waits[prompt.branch] = self._waits.get(prompt.branch, 0.0) + seconds

    def record(
        self, prompt: Prompt, reply: Reply, expected: int, started: float, *, aborted: bool = False
    ) -> None:
        grafts = Grafts(0) if aborted else prompt.grafts or Grafts(0)
        # After a retraction, the notes may have been prefilled, unless the graft was strict.
        is_unsure = reply.retractions > 0 and not grafts.strict
        # The last output token has no KV yet.
        sequence = prompt.tokens + reply.tokens[:-1]
        with self._lock:
            request = Request(
                purpose=prompt.purpose,
                step=prompt.step,
                branch=prompt.branch,
                replica=prompt.replica,
                prompt_tokens=reply.prompt_tokens,
                cached_tokens=reply.cached_tokens,
                host_tokens=reply.host_tokens,
                completion_tokens=len(reply.tokens),
                verify_steps=reply.verify_steps,
                drafts=reply.drafts,
                expected_cached_tokens=expected,
                retractions=reply.retractions,
                aborted=aborted,
                retries=list(reply.retries),
                graft_fallbacks=sum(is_unsure or e > reply.cached_tokens for _, e in grafts.spans),
                waited=round(self._waits.pop(prompt.branch, 0.0), 4),
                started=round(started, 4),
                ended=round(self.now(), 4),
            )
            self.requests.append(request)
            self._held.setdefault((prompt.replica, prompt.branch), {})[prompt.purpose] = sequence
            if prompt.branch is None:
                self._shared.add((prompt.replica, sequence))

    @contextmanager
    def deduplicating(self) -> Iterator[None]:
        started = self.now()
        yield
        self.deduplication.append((started, self.now()))

    def latency(self) -> Latency:
        total = self.now()
        sampling = [(r.started, r.ended) for r in self.requests if r.purpose not in EXTRACTION]
        requests = [(r.started, r.ended) for r in self.requests]
        in_sampling, in_requests = _covered(sampling), _covered(requests)
        in_either = _covered(requests + self.deduplication)
        return Latency(
            total=total,
            sampling=in_sampling,
            extraction=max(0.0, in_requests - in_sampling),
            deduplication=max(0.0, in_either - in_requests),
            other=max(0.0, total - in_either),
        )


def _covered(intervals: Iterable[Interval]) -> float:
    total = reached = 0.0
    for start, end in sorted(intervals):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
