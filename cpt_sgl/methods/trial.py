"""Tries a researcher's method without a model, to learn whether `early_stop` suits it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from cpt_sgl.admission.claim import Activity
from cpt_sgl.client.engine import Decoding, Label, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.errors import CptError
from cpt_sgl.methods.attempt import EarlyStopError
from cpt_sgl.methods.method import Coordinator
from cpt_sgl.methods.search import Search
from cpt_sgl.text.tokens import Tokens

# A method may wait for an answer that never comes here.
MOST_ROUNDS = 100
SILENCE = Reply(tokens=(), text="", stopped=True, prompt_tokens=0, cached_tokens=0)


def refuse_what_early_stop_breaks(coordinator: Coordinator, search: Search) -> None:
    """Sends nothing. Any other error may come of the empty replies, and is left to the real run."""
    with search.session:
        try:
            coordinator(replace(search, programs=_Silent(search)))
        except EarlyStopError:
            raise
        except CptError:
            pass


class _Silent:
    """Programs and forks in which every request ends at once, without a token."""

    def __init__(self, search: Search) -> None:
        self._session, self._rounds = search.session, 0

    def run_round(self, lanes: Sequence[Lane]) -> None:
        self._rounds += 1
        if self._rounds > MOST_ROUNDS:
            self._session.cancel()
        # Each in a thread of its own, since CPT's lanes wait for each other.
        with ThreadPoolExecutor(len(lanes) or 1) as threads:
            list(threads.map(lambda lane: lane.work(self), lanes))

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply:
        return SILENCE

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        return SILENCE

    def append(self, tokens: Tokens) -> None:
        pass

    def turn_to(self, activity: Activity) -> None:
        pass

    def aside(self) -> Self:
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        pass
