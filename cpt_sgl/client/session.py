"""One attempt at one problem: its own part of the cache, its room, seeds and ledger."""

import hashlib
import sys
import threading
import uuid
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Self

from cpt_sgl.admission.claim import Activity, Claim
from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.client.engine import NOT_STARTED, WARM, Call, Decoding, Engine, Prompt, Reply
from cpt_sgl.client.grafts import GraftSender
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.client.tape import Player, Recorder
from cpt_sgl.errors import CancelledError, RefusedError, ServerError
from cpt_sgl.records import EXTRACTION, Purpose

LARGER_POOL = "Raise server.kv_tokens (--max-total-tokens), or lower max_tokens."
STALLED = (
    "Requests waited for room in the KV pool while none was in flight, so the branches that held "
    "the room lost it, and the run went on. Latency includes the wait. A slow extractor or method "
    "of your own can cause this; if you have none, please report it."
)


class Session:
    def __init__(
        self, engine: Engine, *identity: object, replicas: Replicas | None = None, name: str = ""
    ) -> None:
        """The seeds of its requests follow from `identity`.

        Its part of the cache always starts empty.
        """
        self.replicas = replicas or Replicas()
        self.ledger = Ledger(self.replicas.rules)
        self._number, self.own_replicas = self.replicas.begin()
        self.warnings: set[str] = set()
        # The room in the KV pool of each branch in the current round.
        self.claims: dict[int | None, Claim] = {}
        # Tasks wait for each other, so each needs a thread. Idle threads are reused.
        self.threads = ThreadPoolExecutor(max_workers=sys.maxsize)
        # Further clean-ups, for when its requests and tasks have ended.
        self.on_exit = ExitStack()
        # While a shared probe runs, replies are recorded here, or are taken from here.
        self.tape: Recorder | Player | None = None
        self._engine = engine
        self._identity = identity
        self.scope = name + uuid.uuid4().hex
        self.failure: BaseException | None = None
        self.has_stopped_early = self.is_closed = False
        # For a server that cannot abort, where a stop has to wait for requests to end.
        self.longest_request: int | None = None
        # The threads that wait for room or for a reply, and when one last stopped doing so.
        self._asking: set[int] = set()
        self._last_answered = monotonic()
        self._warming: dict[int | None, threading.Lock] = {}
        # A cycle would keep the ledger, with every prompt, until the next full garbage collection.
        self._grafts = GraftSender(self.ledger, partial(Session._request, weakref.proxy(self)))
        engine.open(self.scope)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._close()
        self.threads.shutdown()
        self.on_exit.close()
        if self.failure is not None and (error is None or isinstance(error, CancelledError)):
            raise self.failure

    def cancel(self, cause: BaseException | None = None) -> None:
        """Ends every request. Leaving the session then raises the first `cause`."""
        if self.failure is None and not isinstance(cause, CancelledError):
            self.failure = cause
        self._close()

    def stop_early(self) -> None:
        """Interrupts the requests in flight, which return what they have, and starts no more."""
        self.has_stopped_early = True
        self.replicas.end(self._number)
        self._engine.interrupt(self.scope)

    def seed(self, *use: object) -> int:
        digest = hashlib.sha256(repr((*self._identity, *use)).encode()).digest()
        return int.from_bytes(digest[:8]) >> 1

    def quiet_seconds(self) -> float:
        """Returns for how long no thread has waited for room or for a reply."""
        return 0 if self._asking or self.is_closed else monotonic() - self._last_answered

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Marks a wait for the server or for another job, which is no sign of a hang."""
        self._asking.add(threading.get_ident())
        try:
            yield
        finally:
            self._last_answered = monotonic()
            self._asking.discard(threading.get_ident())

    def scheduler(self, replica: int) -> AbstractContextManager[Scheduler]:
        """Gives access to a replica's scheduler, to report an event to it."""
        return self.replicas.schedulers[replica].event()

    def claim(self, lanes: Sequence[Lane]) -> list[Lane]:
        """Queues a round's lanes, and gives them in the order in which they will be admitted."""
        self.claims = {lane.branch: lane.claim(self._number) for lane in lanes}
        for replica in {lane.replica for lane in lanes}:
            with self.scheduler(replica) as scheduler:
                own = [lane for lane in lanes if lane.replica == replica]
                scheduler.open([self.claims[lane.branch] for lane in own])
        return sorted(lanes, key=lambda lane: self.claims[lane.branch].rank)

    def report(self, branch: int, replica: int, activity: Activity) -> None:
        """Tells admission what a branch does next. Call it before any wait but that for a reply."""
        with self.scheduler(replica):
            self.claims[branch].activity = activity

    def generate(self, prompt: Prompt, decoding: Decoding, claim: Claim | None = None) -> Reply:
        """Waits for room, and returns a reply that has stopped or has all the tokens asked for.

        Without the `claim` of its branch, the request gets one of its own.
        """
        send = partial(self._generate, prompt, decoding, claim)
        return send() if self.tape is None else self.tape.answer(prompt, decoding, send)

    def _generate(self, prompt: Prompt, decoding: Decoding, claim: Claim | None) -> Reply:
        slice_of = self.replicas.schedulers[prompt.replica].slice_of
        parts, missing, was_clipped = list[Reply](), decoding.max_tokens, False
        while True:
            count = missing
            if decoding.is_divisible:
                count = min(slice_of(missing), self.longest_request or missing)
            try:
                with self.waiting(), self._room(claim, prompt, count):
                    part = self._grafts.send(prompt, replace(decoding, max_tokens=count))
            except CancelledError:
                if not self._is_stopping():
                    raise
                part = NOT_STARTED
            except RefusedError as error:
                if not was_clipped:
                    # Where SGLang 0.5 clips, SGLang 1.0 refuses, and blames the model's context.
                    if error.is_too_long:
                        raise ServerError(f"{error}\n{_too_long(prompt, count)}") from None
                    raise
                raise ServerError(f"{_clipped(prompt, missing)} Going on failed: {error}") from None
            parts.append(part)
            missing -= len(part.tokens)
            if part.stopped or part.interrupted or missing <= 0:
                return _joined(parts)
            # A slice is done, or a full pool clipped the output and reported `length` for it.
            was_clipped = len(part.tokens) < count
            prompt = replace(prompt, tokens=prompt.tokens + part.tokens)
            if not part.tokens or not decoding.is_divisible:
                raise ServerError(_clipped(prompt, missing))

    @contextmanager
    def _room(self, claim: Claim | None, prompt: Prompt, tokens: int) -> Iterator[None]:
        locked, length = self.replicas.schedulers[prompt.replica], len(prompt.tokens) + tokens
        used, is_chunk = claim or Claim(self._number, length, length), prompt.purpose == "sampling"
        try:
            with locked.room(used, length, is_chunk, lambda: self.warnings.add(STALLED)) as waited:
                self.ledger.note_wait(prompt, waited)
                if waited and used.in_flight > 1:
                    self._warm_in_turn(prompt)
                yield
        finally:
            if claim is None:
                with locked.event() as scheduler:
                    scheduler.close(used)

    def _warm_in_turn(self, prompt: Prompt) -> None:
        """Caches a prompt's context, one request of its branch at a time.

        A branch that waited for room may have been evicted. If its chunk and its extraction then
        land in one batch, each prefills the whole history.
        """
        purpose: Purpose = "extraction_warmup" if prompt.purpose in EXTRACTION else "warmup"
        with self._warming.setdefault(prompt.branch, threading.Lock()):
            self._grafts.send(replace(prompt, purpose=purpose), WARM)

    def _request(self, prompt: Prompt, decoding: Decoding) -> Reply:
        # Slices have one seed: a token's draw depends on the seed and its position alone.
        use = (prompt.purpose, prompt.step, prompt.branch)
        seed = self.seed(*use, prompt.draw) if prompt.draw else self.seed(*use)
        expected, started = self.ledger.expected_hit(prompt), self.ledger.now()
        call = Call(prompt, decoding, seed, self.scope)
        try:
            reply = self._engine.generate(call)
        finally:
            for attempt in call.aborted:
                self._record(prompt, attempt, expected, started, aborted=True)
        if reply.prompt_tokens:
            self._record(prompt, reply, expected, started, aborted=False)
        return reply

    def _record(
        self, prompt: Prompt, reply: Reply, expected: int, started: float, *, aborted: bool
    ) -> None:
        self.ledger.record(prompt, reply, expected, started, aborted=aborted)
        if reply.retractions:
            with self.scheduler(prompt.replica) as scheduler:
                scheduler.capacity.back_off()

    def _is_stopping(self) -> bool:
        return self.has_stopped_early and not self.is_closed

    def _close(self) -> None:
        self.is_closed = True
        self._engine.close(self.scope)
        self.replicas.end(self._number)


def _joined(parts: list[Reply]) -> Reply:
    if len(parts) == 1:
        return parts[0]
    return replace(
        parts[-1],
        tokens=tuple(token for part in parts for token in part.tokens),
        # The slices' texts do not add up to the text of the tokens, so the caller decodes those.
        text="",
        top_logprobs=tuple(top for part in parts for top in part.top_logprobs),
        logprobs=tuple(logprob for part in parts for logprob in part.logprobs),
    )


def _clipped(prompt: Prompt, missing: int) -> str:
    return (
        f"the server clipped a request at {len(prompt.tokens)} tokens, {missing} short: its KV "
        f"pool is too small. {LARGER_POOL}"
    )


def _too_long(prompt: Prompt, count: int) -> str:
    return (
        f"No request exceeds the context that the server reports, so its KV pool is too small for "
        f"these {len(prompt.tokens) + count} tokens. {LARGER_POOL} Behind a router, which reports "
        "no context, also check model.context_length."
    )
