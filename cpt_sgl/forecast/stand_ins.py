"""What a forecast has in place of a model, an embedder and a tokenizer."""

from collections.abc import Iterable, Sequence

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import OwnRepeats, Pool
from cpt_sgl.client.engine import Call, Reply
from cpt_sgl.forecast.workload import FILLER, UNCOUNTED, filler
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Message
from cpt_sgl.records import Note
from cpt_sgl.text.thinking import THINK
from cpt_sgl.text.tokens import Tokens

CHARACTERS_PER_TOKEN = 4


class BlankEngine:
    """Stands in for a model. It repeats one token, which differs between branches."""

    def open(self, scope: str) -> None: ...

    def interrupt(self, scope: str) -> None: ...

    def close(self, scope: str) -> None: ...

    def generate(self, call: Call) -> Reply:
        token = FILLER.stop + 2 * (call.prompt.branch or 0)
        if call.prompt.purpose != "sampling":
            token += 1  # So that a branch's notes share no cache entry with its next chunk.
        return Reply((token,) * call.decoding.max_tokens, "", False, len(call.prompt.tokens), 0)


class ExactPool(Pool):
    """Stands in for the pool of notes, without an embedder.

    A note is a duplicate if it was seen before, or if it is a negative number. The schedule does
    not count a number from `UNCOUNTED` on.
    """

    def __init__(self) -> None:
        self.notes, self.admitted, self.own_repeats = [], [], OwnRepeats()
        self.shown, self.counted = self.admitted, []
        self._known: set[Draft] = set()

    def for_a_history(self) -> None:
        return None

    def admit(self, drafts: Sequence[tuple[int, Draft]], step: int) -> int:
        before = len(self.notes)
        for branch, draft in drafts:
            if draft not in self._known and not draft.text.startswith("-"):
                self._known.add(draft)
                if not (draft.text.isdecimal() and int(draft.text) >= UNCOUNTED):
                    self.counted.append(len(self.admitted))
                self.admitted.append(len(self.notes))
                self.notes.append(Note(kind=draft.kind, text=draft.text, branch=branch, step=step))
        return len(self.notes) - before


class RoughChat(Chat):
    """Gives the texts of a researcher's extractor a likely length."""

    def __init__(self, factor: int) -> None:
        self._characters = CHARACTERS_PER_TOKEN * factor
        self.thinks, self.thinking = False, THINK

    def stop_ids(self, tokens: Iterable[str | int]) -> Tokens:
        return ()

    def encode_markup(self, text: str) -> Tokens:
        return filler(text, round(len(text) / self._characters))

    def as_text(self, tokens: Iterable[int]) -> Tokens:
        return tuple(tokens)

    def without_special(self, tokens: Iterable[int]) -> Tokens:
        return tuple(tokens)

    def decode(self, tokens: Sequence[int]) -> str:
        return "".join(f"{token} " for token in tokens[:1]).ljust(self._characters * len(tokens))

    def prompt(self, messages: Sequence[Message], *, think: bool = True) -> list[Tokens]:
        return [sum((self.encode(message.content) for message in messages), ())]

    def follow_up(self, content: str) -> list[Tokens]:
        return [self.encode(content)]
