"""A model's chat template as text, and what it lets a chat consist of."""

import inspect
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, Literal

from jinja2 import Environment

from cpt_sgl.errors import CptError
from cpt_sgl.settings import RENDERING_ARGUMENTS

MARK = uuid.uuid4().hex
# The names by which templates switch thinking on and off.
SWITCHES = ("enable_thinking", "thinking")
TEMPLATE_GLOBALS = ("dict", "namespace", "raise_exception", "range", "strftime_now")
_ABOUT_THINKING = re.compile("think|thought|reasoning", re.IGNORECASE)


@dataclass(frozen=True)
class Message:
    role: Literal["system", "user", "assistant"]
    content: str


class TemplateRefusalError(CptError):
    """The template raised an error for these messages or arguments."""


@dataclass(frozen=True)
class Template:
    tokenizer: Any
    arguments: dict[str, Any]
    today: date | None = None

    @cached_property
    def source(self) -> str:
        return str(self.tokenizer.get_chat_template())

    def takes(self, name: str) -> bool:
        """Tells whether the template's code uses a variable of this name."""
        return name in self._names

    def is_reserved(self, name: str) -> bool:
        """Tells whether rendering gives this name a meaning of its own."""
        own = inspect.signature(self.tokenizer.apply_chat_template).parameters
        return name in {*own, *RENDERING_ARGUMENTS, *TEMPLATE_GLOBALS} or name.endswith("_token")

    @cached_property
    def _names(self) -> set[str]:
        tokens = [("", "")] + [
            t[1:] for t in Environment().lex(self.source) if t[1] != "whitespace"
        ]
        return {
            text
            for (_, before), (kind, text) in pairwise(tokens)
            if kind == "name" and before != "."
        }

    def render(self, messages: Sequence[Message], **options: object) -> str:
        """Renders the chat up to where the assistant writes."""
        return self.render_turns([vars(message) for message in messages], **options)

    def render_turns(self, turns: Sequence[dict[str, Any]], **options: object) -> str:
        given = {"add_generation_prompt": True, **self.arguments, **options}
        if self.today is not None:
            given["strftime_now"] = datetime.combine(self.today, datetime.min.time()).strftime
        try:
            return str(self.tokenizer.apply_chat_template(list(turns), tokenize=False, **given))
        except Exception as error:  # A template is a program, which may raise anything.
            raise TemplateRefusalError(
                f"the chat template of {self.tokenizer.name_or_path} failed: {error}. Check "
                "model.template_args and model.chat_template."
            ) from None

    @cached_property
    def plain_prompt(self) -> str:
        """Returns the prompt for one user turn, whose content is MARK."""
        return self.render([Message("user", MARK)])

    def accepted(self, messages: Sequence[Message], *, think: bool) -> list[Message]:
        """Returns the messages in a form that the template renders whole.

        Some templates refuse or drop a system turn, or two user turns in a row. Others accept
        them, and render them wrongly.
        """
        as_user = [Message("user", m.content) if m.role == "system" else m for m in messages]
        candidates = [list(messages), _merged(messages), _merged(as_user)]
        if think and self._system_displaces_thinking:
            del candidates[:2]
        elif self._answers_every_user_turn:
            del candidates[0]
        for candidate in candidates:
            marks = [Message(m.role, f"{MARK}{i}.") for i, m in enumerate(candidate)]
            text = self.attempt(marks)
            if all(text.count(mark.content) == 1 for mark in marks):
                return candidate
        raise CptError(f"the chat template of {self.tokenizer.name_or_path} drops messages")

    def attempt(self, messages: Sequence[Message], **options: object) -> str:
        """Renders the chat, or returns an empty text if the template refuses it."""
        try:
            return self.render(messages, **options)
        except TemplateRefusalError:
            return ""

    @cached_property
    def _system_displaces_thinking(self) -> bool:
        with_system = self.attempt([Message("system", "?"), Message("user", "?")])
        own, kept = (_ABOUT_THINKING.findall(text) for text in (self.plain_prompt, with_system))
        return len(kept) < len(own)

    @cached_property
    def _answers_every_user_turn(self) -> bool:
        """Tells whether the template opens an assistant turn even between two user turns."""
        user, reply = Message("user", MARK), Message("assistant", MARK)
        two_users, answered = (
            self.attempt(c).split(MARK) for c in ([user] * 2, [user, reply, user])
        )
        if len(two_users) < 3 or len(answered) < 3:
            return False
        openings = (answered[1].strip(), self.plain_prompt.rpartition(MARK)[2].strip())
        return any(opening and opening in two_users[1] for opening in openings)


def _merged(messages: Sequence[Message]) -> list[Message]:
    return [
        Message(role, "\n\n".join(message.content for message in run))
        for role, run in groupby(messages, key=lambda message: message.role)
    ]
