"""How a model's thinking opens and closes, and where its reply goes."""

import re
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Marker = Annotated[str, Field(pattern=r"\S")]
# A tag in a reply's code is only quoted.
_CODE = r"```.*?```|`[^`\n]+`"


class ThinkingFormat(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    open: Marker
    # All that leads from the thinking to the reply.
    close: Marker
    # Where the reply has an opening of its own, with which `close` then ends.
    reply: str = ""

    @model_validator(mode="after")
    def _tells_thinking_from_reply(self) -> Self:
        if self.end in self.start or not self.close.rstrip().endswith(self.end):
            raise ValueError("close must differ from open, and end with reply if that is given")
        return self

    @property
    def start(self) -> str:
        """Returns the tag which shows in a text that the thinking has begun."""
        return self.open.strip()

    @property
    def end(self) -> str:
        """Returns the tag which shows in a text that the reply has begun."""
        return self.reply.strip() or self.close.strip()

    def split(self, text: str, is_open: bool) -> tuple[str, str | None]:
        """Returns the thinking and the reply, which is None if the thinking never ends."""
        span = self.reply_span(text, is_open)
        if span is None:
            return text.split(self.start, 1)[-1].removesuffix(self._before_end), None
        start, end = span
        thought = text[:start].removesuffix(self.end).split(self.start, 1)[-1]
        return thought.removesuffix(self._before_end) + text[end:], text[start:end]

    def reply_span(self, text: str, is_open: bool) -> tuple[int, int] | None:
        """Returns where the reply starts and ends, or None if the thinking never ends.

        A model may close its thinking twice, or open it again. The reply follows the last closing,
        and ends at the next opening.
        """
        if self.end not in text:
            return None if is_open or self.start in text else (0, len(text))
        start, end = text.index(self.end) + len(self.end), len(text)
        tags = re.compile(f"{_CODE}|{re.escape(self.end)}|{re.escape(self.start)}", re.DOTALL)
        for tag in tags.finditer(text, start):
            if tag[0] == self.end:
                start, end = tag.end(), len(text)
            elif tag[0] == self.start:
                end = min(end, tag.start())
        return start, end

    def ends_in_a_thought(self, text: str) -> bool:
        span = self.reply_span(text, is_open=False)
        return span is None or span[1] < len(text)

    @property
    def _before_end(self) -> str:
        return self.close.strip().removesuffix(self.end)


THINK = ThinkingFormat(open="<think>\n", close="\n</think>\n\n")
FINAL_CHANNEL = "<|channel|>final<|message|>"
COMMON_FORMATS = (
    THINK,
    ThinkingFormat(
        open="<|channel|>analysis<|message|>",
        close=f"<|end|><|start|>assistant{FINAL_CHANNEL}",
        reply=FINAL_CHANNEL,
    ),
    ThinkingFormat(open="[THINK]", close="[/THINK]"),
    ThinkingFormat(open="<|channel>thought\n", close="<channel|>"),
    ThinkingFormat(open="<seed:think>", close="</seed:think>"),
    ThinkingFormat(open="◁think▷", close="◁/think▷"),
    ThinkingFormat(open="<thought>\n", close="\n</thought>\n\n"),
    ThinkingFormat(open="<thinking>\n", close="\n</thinking>\n\n"),
    ThinkingFormat(open="<|begin_of_thought|>\n\n", close="\n\n<|end_of_thought|>\n\n"),
    ThinkingFormat(open="<|START_THINKING|>", close="<|END_THINKING|>"),
)
# Tags that seem to be about thinking, in any of the usual brackets.
THINKING_TAG = re.compile(
    r"[<\[◁][|｜/\w:▁-]{0,24}?(?:think|thought|reason|analysis|scratch)[|｜/\w:▁-]{0,24}[>\]▷]",
    re.IGNORECASE,
)


def split_completion(
    text: str, is_open: bool = False, own: ThinkingFormat | None = None
) -> tuple[str, str | None]:
    """Splits a text into thinking and reply."""
    return format_of(text, is_open, own).split(text, is_open)


def format_of(text: str, is_open: bool, own: ThinkingFormat | None) -> ThinkingFormat:
    """Returns the model's `own` format if the prompt opened that, and else the first that the text
    shows."""
    if own is not None and is_open:
        return own
    return first_shown(text, [*filter(None, [own]), *COMMON_FORMATS]) or THINK


def first_shown(text: str, formats: Iterable[ThinkingFormat]) -> ThinkingFormat | None:
    places = [
        (place, rank, each)
        for rank, each in enumerate(formats)
        for marker in (each.start, each.end)
        if (place := text.find(marker)) >= 0
    ]
    return min(places, key=lambda found: found[:2])[2] if places else None
