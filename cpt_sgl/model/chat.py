"""Token ids for chats, from the model's own template. Message content always stays text."""

import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, Literal

from jinja2 import TemplateError

from cpt_sgl.errors import CptError
from cpt_sgl.tokens import Tokens

THINK_OPEN, THINK_CLOSE = "<think>", "</think>"
END_OF_THINKING = f"\n{THINK_CLOSE}\n\n"

_MARK = uuid.uuid4().hex
# In a message, a place where the caller will put tokens of its own.
GAP = f"{_MARK}gap{_MARK}"


@dataclass(frozen=True)
class Message:
    role: Literal["system", "user", "assistant"]
    content: str


class Chat:
    def __init__(self, tokenizer: Any) -> None:
        if not tokenizer.chat_template:
            raise CptError(f"{tokenizer.name_or_path} has no chat template: use a chat model")
        self._tokenizer = tokenizer
        controls = {
            token.content: number
            for number, token in sorted(tokenizer.added_tokens_decoder.items())
            if len(token.content.strip()) > 1
        }
        self.control_texts = list(controls)
        # No control token survives being cut after its first character.
        self._spellings = {
            number: self.encode_markup(text[0]) + self.encode_markup(text[1:])
            for text, number in controls.items()
        }
        alternatives = sorted({*controls, THINK_OPEN, THINK_CLOSE}, key=len, reverse=True)
        self._control_pattern = re.compile("|".join(map(re.escape, alternatives)))

    @cached_property
    def thinks(self) -> bool:
        """Whether the generation prompt itself opens a thinking block."""
        return self._text([Message("user", "?")]).rstrip().endswith(THINK_OPEN)

    def encode_markup(self, text: str) -> Tokens:
        """For our own text, in which control tokens are meant."""
        return tuple(self._tokenizer.encode(text, add_special_tokens=False))

    def encode(self, text: str) -> Tokens:
        return self.as_text(self.encode_markup(text))

    def as_text(self, tokens: Iterable[int]) -> Tokens:
        """The same characters, with every control token spelt in ordinary ones."""
        return tuple(chain.from_iterable(self._spellings.get(t, (t,)) for t in tokens))

    def decode(self, tokens: Sequence[int]) -> str:
        return str(self._tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False))

    def prompt(self, messages: Sequence[Message], *, think: bool = True) -> list[Tokens]:
        """The chat up to where the assistant writes, in pieces around each GAP."""
        return self._pieces(self._render(messages, think))

    def follow_up(self, content: str) -> Tokens:
        """Ends an open assistant turn and asks `content`, to be answered without thinking."""
        chat = [Message("user", "?"), Message("assistant", GAP), Message("user", content)]
        return self._pieces(self._render(chat, think=False).rpartition(GAP)[2])[0]

    def _render(self, messages: Sequence[Message], think: bool) -> str:
        guarded = [Message(m.role, self._guard(m.content)) for m in self._accepted(messages)]
        text = self._text(guarded) if think else self._text(guarded, enable_thinking=False)
        return text + END_OF_THINKING if not think and text.rstrip().endswith(THINK_OPEN) else text

    def _guard(self, content: str) -> str:
        """Hides control text from the template and the tokenizer."""
        return self._control_pattern.sub(lambda m: f"{_MARK}{m[0].encode().hex()}{_MARK}", content)

    def _pieces(self, text: str) -> list[Tokens]:
        def encode(piece: str) -> Iterable[int]:
            for index, part in enumerate(piece.split(_MARK)):
                guarded = index % 2
                yield from (
                    self.encode(bytes.fromhex(part).decode())
                    if guarded
                    else (self.encode_markup(part))
                )

        return [tuple(encode(piece)) for piece in text.split(GAP)]

    def _accepted(self, messages: Sequence[Message]) -> Sequence[Message]:
        """Some templates refuse or drop a system turn, or two user turns in a row."""
        as_user = [Message("user", m.content) if m.role == "system" else m for m in messages]
        for candidate in (messages, _merged(messages), _merged(as_user)):
            marks = [Message(m.role, f"{_MARK}{i}.") for i, m in enumerate(candidate)]
            try:
                text = self._text(marks)
            except TemplateError:
                continue
            if all(text.count(mark.content) == 1 for mark in marks):
                return candidate
        raise CptError(f"the chat template of {self._tokenizer.name_or_path} drops messages")

    def _text(self, messages: Sequence[Message], **options: bool) -> str:
        turns = [{"role": message.role, "content": message.content} for message in messages]
        return str(
            self._tokenizer.apply_chat_template(
                turns, tokenize=False, add_generation_prompt=True, **options
            )
        )


def _merged(messages: Sequence[Message]) -> list[Message]:
    return [
        Message(role, "\n\n".join(message.content for message in run))
        for role, run in groupby(messages, key=lambda message: message.role)
    ]
