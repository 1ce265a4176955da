"""A backend without a server, which records the requests of the programs that run on it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cpt_sgl.backend.backend import Backend
from cpt_sgl.client.engine import Call, Decoding, Label, Prompt, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.errors import CancelledError
from cpt_sgl.model.chat import Chat
from cpt_sgl.records import EXTRACTION
from cpt_sgl.text.tokens import Tokens

SILENCE = Reply(tokens=(), text="", stopped=True, prompt_tokens=0, cached_tokens=0)


class Exchange(NamedTuple):
    prompt: Prompt
    asked: int
    reply: Reply


@dataclass(frozen=True)
class RecordedRound:
    lanes: Sequence[Lane] = ()
    # By branch. Warm-ups for all branches are under None.
    exchanges: dict[int | None, list[Exchange]] = field(default_factory=lambda: defaultdict(list))


class DryRun(Backend):
    """Raises CancelledError for a round beyond `most_rounds`."""

    # Nothing takes time here, so a thread for each state would only slow it down.
    has_threads = False

    def __init__(
        self,
        session: Session,
        chat: Chat,
        answer: Callable[[Call], Reply] = lambda call: SILENCE,
        most_rounds: float = math.inf,
    ) -> None:
        super().__init__(session, chat)
        self._rounds = [RecordedRound()]
        self._answer, self._most_rounds = answer, most_rounds

    def rounds(self) -> list[RecordedRound]:
        """Returns the rounds so far, with each branch's requests in the order of its steps."""
        for recorded in self._rounds:
            for exchanges in recorded.exchanges.values():
                exchanges.sort(key=lambda e: (e.prompt.step, e.prompt.purpose in EXTRACTION))
        return self._rounds

    def claim(self, lanes: Sequence[Lane]) -> list[Lane]:
        self._begin_round(lanes)
        return super().claim(lanes)

    def send(self, tokens: Tokens, decoding: Decoding, label: Label) -> Reply:
        if self.session.is_closed:
            raise CancelledError("the dry run is over")
        if self._own is not None:
            # A researcher's program has no rounds, so each of its requests counts as one.
            self._begin_round(())
        prompt = label.prompt(tokens)
        reply = self._answer(Call(prompt, decoding, 0, ""))
        exchange = Exchange(prompt, decoding.max_tokens, reply)
        self._rounds[-1].exchanges[prompt.branch].append(exchange)
        return reply

    def _begin_round(self, lanes: Sequence[Lane]) -> None:
        if len(self._rounds) > self._most_rounds:
            raise CancelledError("the dry run is over")
        self._rounds.append(RecordedRound(lanes))
