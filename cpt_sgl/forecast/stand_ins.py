"""What a forecast has in place of SGLang's interpreter, a server and a tokenizer."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from cpt_sgl.client.engine import WARM, Call, Decoding, Label, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.forecast.workload import FILLER, filler
from cpt_sgl.model.chat import Chat, Message
from cpt_sgl.tokens import Tokens

CHARACTERS_PER_TOKEN = 4


class BlankEngine:
    """Writes a token that tells the branch. Its counts of hits are filled in from the ledger."""

    def open(self, scope: str) -> None: ...

    def close(self, scope: str) -> None: ...

    def generate(self, call: Call) -> Reply:
        token = FILLER.stop + 2 * (call.prompt.branch or 0) + (call.prompt.purpose != "sampling")
        return Reply((token,) * call.decoding.max_tokens, "", False, len(call.prompt.tokens), 0)


@dataclass
class PlainFork:
    session: Session
    tokens: Tokens = ()

    def append(self, tokens: Tokens) -> None:
        self.tokens += tokens

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        self.append(after)
        reply = self.session.generate(label.on(self.tokens), decoding)
        self.append(reply.kept)
        return reply

    def aside(self) -> "PlainFork":
        return PlainFork(self.session, self.tokens)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None: ...


@dataclass(frozen=True)
class SerialPrograms:
    """One lane after the other, in the caller's thread."""

    session: Session

    def run_round(self, lanes: Sequence[Lane]) -> None:
        unwarmed = Counter(lane.head for lane in lanes)
        for lane in lanes:
            if lane.warm_up is not None and unwarmed.pop(lane.head, 0) > 1:
                self.run_chat(lane.head, lane.warm_up, WARM)
            lane.work(PlainFork(self.session, lane.head + lane.history))

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply:
        return PlainFork(self.session, prompt).generate(label, decoding)


class RoughChat(Chat):
    """Gives the texts of a plugged-in extractor a likely length."""

    def __init__(self, factor: int) -> None:
        self._characters = CHARACTERS_PER_TOKEN * factor
        self.thinks = False

    def encode_markup(self, text: str) -> Tokens:
        return filler(text, round(len(text) / self._characters))

    def as_text(self, tokens: Iterable[int]) -> Tokens:
        return tuple(tokens)

    def decode(self, tokens: Sequence[int]) -> str:
        return "".join(f"{token} " for token in tokens[:1]).ljust(self._characters * len(tokens))

    def prompt(self, messages: Sequence[Message], *, think: bool = True) -> list[Tokens]:
        return [sum((self.encode(message.content) for message in messages), ())]

    def follow_up(self, content: str) -> Tokens:
        return self.encode(content)
