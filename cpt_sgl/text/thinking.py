"""How a model's thinking opens and closes, and where its reply goes."""

import re
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Marker = Annotated[str, Field(pattern=r"\S")]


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
        thought, closed, reply = text.partition(self.end)
        if not closed and not is_open and self.start not in text:
            return "", text
        thought = thought.split(self.start, 1)[-1]
        return thought.removesuffix(
            self.close.strip().removesuffix(self.end)
        ), reply if closed else None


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
    """Splits a text into thinking and reply.

    It uses the model's `own` format if the prompt opened that, and else the first that the text
    shows.
    """
    if own is None or not is_open:
        own = first_shown(text, [*filter(None, [own]), *COMMON_FORMATS]) or THINK
    return own.split(text, is_open)


def first_shown(text: str, formats: Iterable[ThinkingFormat]) -> ThinkingFormat | None:
    places = [
        (place, rank, each)
        for rank, each in enumerate(formats)
        for marker in (each.start, each.end)
        if (place := text.find(marker)) >= 0
    ]
    return min(places, key=lambda found: found[:2])[2] if places else None
