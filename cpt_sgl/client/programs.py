"""The SGLang programs that every method is built from.

A state holds its whole context, as the handles of `client.backend`.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import sglang as sgl

from cpt_sgl.admission.claim import Activity, Claim
from cpt_sgl.client.backend import CLAIM, DECODING, LABEL, TokenBackend
from cpt_sgl.client.engine import Decoding, Label, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.text.tokens import Tokens

Claimed = Sequence[tuple[Lane, Claim]]


@sgl.function  # type: ignore[untyped-decorator]
def branch_round(s: Any, board_and_prompt: Tokens, lanes: Claimed, session: Session) -> None:
    """Forks once for each branch, and lets them work side by side as the KV pool has room."""
    first, s[CLAIM] = lanes[0]
    s[LABEL] = first.warm_up
    s += _handle(s, board_and_prompt)
    # Siblings that reach the server cold, in one batch, share nothing. `fork` computes their
    # prefix first, but only if the state has taken it in by then.
    s.sync()
    forks = s.fork(len(lanes))

    def report(lane: Lane, claim: Claim, activity: Activity) -> None:
        with session.scheduler(lane.replica):
            claim.activity = activity

    def follow(fork: Any, lane: Lane, claim: Claim) -> None:
        fork[CLAIM] = claim
        fork += _handle(s, lane.history)
        lane.work(StateFork(fork, partial(report, lane, claim)))
        with session.scheduler(lane.replica) as scheduler:
            scheduler.close(claim)

    try:
        pairs = zip(forks.states, lanes, strict=True)
        _side_by_side(session, [partial(follow, fork, *claimed) for fork, claimed in pairs])
    finally:
        forks.join()
        for fork in forks.states:
            _end(fork)


@sgl.function  # type: ignore[untyped-decorator]
def separate_chat(s: Any, prompt: Tokens, label: Label, decoding: Decoding) -> Reply:
    """Sends one request that continues no branch."""
    s[CLAIM] = None
    return StateFork(s).generate(label, decoding, after=prompt)


class StateFork:
    """Implements `lanes.Fork` on the state of an SGLang program."""

    def __init__(self, state: Any, report: Callable[[Activity], None] = lambda _: None) -> None:
        self._state, self._report = state, report

    def append(self, tokens: Tokens) -> None:
        self._state += _handle(self._state, tokens)

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        self.append(after)
        self._state[LABEL], self._state[DECODING] = label, decoding
        self._state += sgl.gen(label.purpose, max_tokens=decoding.max_tokens)
        outcome: Reply | Exception = self._state.get_meta_info(label.purpose)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def aside(self) -> "StateFork":
        return StateFork(self._state.fork(1)[0])

    def turn_to(self, activity: Activity) -> None:
        self._report(activity)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        _end(self._state)


class SglPrograms:
    """Implements `lanes.Programs` on SGLang's interpreter."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def run_round(self, lanes: Sequence[Lane]) -> None:
        families = defaultdict(list)
        for lane, claim in self._session.claim(lanes):
            families[lane.head, lane.replica].append((lane, claim))
        rounds = [
            partial(self._run, branch_round, head, family, self._session)
            for (head, _), family in families.items()
        ]
        _side_by_side(self._session, rounds)

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply:
        reply: Reply = self._run(separate_chat, prompt, label, decoding)
        return reply

    def _run(self, program: Any, *arguments: object) -> Any:
        backend = TokenBackend(self._session)
        return program.run(*arguments, backend=backend, use_thread=False).ret_value


def _end(state: Any) -> None:
    executor = state.stream_executor
    executor.end()
    # Its finaliser would ask whether the thread lives, which takes a lock inside `threading`.
    # That deadlocks if the garbage collector runs it while a starting thread holds that lock.
    executor.use_thread = False


def _handle(s: Any, tokens: Tokens) -> str:
    backend: TokenBackend = s.stream_executor.backend
    return backend.handle(tokens)


def _side_by_side(session: Session, work: Sequence[Callable[[], object]]) -> None:
    """Runs each task in a thread. The first to fail ends the requests of all the others."""

    def guarded(task: Callable[[], object]) -> None:
        with session.cancelling_on_error():
            task()

    with ThreadPoolExecutor(len(work) or 1) as threads, session.cancelling_on_error():
        list(threads.map(guarded, work))
