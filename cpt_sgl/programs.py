"""The SGLang programs that every method is built from."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import sglang as sgl

from cpt_sgl.client.backend import PROMPT, TokenBackend
from cpt_sgl.client.engine import Decoding, Prompt, Reply
from cpt_sgl.client.session import Session


class Fork:
    """One forked program state. Only one thread may generate on it."""

    def __init__(self, state: Any) -> None:
        self._state = state

    def generate(self, prompt: Prompt, decoding: Decoding) -> Reply:
        self._state[PROMPT] = prompt
        self._state += sgl.gen(
            "reply",
            max_tokens=decoding.max_tokens,
            temperature=decoding.temperature,
            top_p=decoding.top_p,
            top_k=decoding.top_k,
            min_p=decoding.min_p,
            ignore_eos=decoding.ignore_eos,
            stop=decoding.stop,
            regex=decoding.regex,
            top_logprobs_num=decoding.top_logprobs,
        )
        outcome: Reply | Exception = self._state.get_meta_info("reply")
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


Lane = Callable[[Fork], None]


@sgl.function  # type: ignore[untyped-decorator]
def branch_out(s: Any, shared: Prompt | None, lanes: Sequence[Lane], session: Session) -> None:
    """Fork once for each lane. The first lane to fail ends the requests of all the others."""
    if shared is not None:
        # Siblings that reach the server cold, in one batch, would share nothing. `fork` warms
        # the prefix only if the state has text by then, hence the placeholder and the sync.
        s[PROMPT] = shared
        s += "<shared prefix>"
        s.sync()
    forks = s.fork(len(lanes))
    try:
        with ThreadPoolExecutor(len(lanes)) as threads:
            try:
                list(threads.map(partial(_follow, session), lanes, forks.states))
            except BaseException as error:
                session.cancel(error)
                raise
    finally:
        forks.join()


@sgl.function  # type: ignore[untyped-decorator]
def aside(s: Any, prompt: Prompt, decoding: Decoding) -> Reply:
    """Generate on a fork that is then thrown away, leaving only its cache entries."""
    with s.copy() as fork:
        return Fork(fork).generate(prompt, decoding)


def run_lanes(session: Session, lanes: Sequence[Lane], shared: Prompt | None = None) -> None:
    """Run the lanes side by side, after putting `shared` into the cache."""
    if lanes:
        branch_out.run(shared, lanes, session, backend=TokenBackend(session))


def run_aside(session: Session, prompt: Prompt, decoding: Decoding) -> Reply:
    state = aside.run(prompt, decoding, backend=TokenBackend(session), use_thread=False)
    reply: Reply = state.ret_value
    return reply


def _follow(session: Session, lane: Lane, state: Any) -> None:
    try:
        lane(Fork(state))
    except BaseException as error:
        session.cancel(error)
        raise
