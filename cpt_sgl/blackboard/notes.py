"""The note protocol: how notes are written by the model, and written back to it."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from cpt_sgl.records import NoteKind

# The tag with which a model ends its notes, unless the prompt reply.txt gives another.
WRITE_CLOSE = "[/BB_WRITE]"

_TAG = re.compile(
    r"[\[<](\s*/?\s*(?:BLACKBOARD\s+BROADCAST|HISTORY\s+BROADCAST|BB_WRITE)\s*)[\]>]", re.IGNORECASE
)
# A minus sign with no space after it is a number's, not a bullet.
_BULLET = re.compile(r"\s*(?:[-*•]\s+|-(?=\(\s*type)|\d+[.)]\s+)(.*)")
_KIND = re.compile(
    r"[(\[]\s*(?:type\s*[=:]\s*(\w+)|(insight|pitfall))\s*[)\]]\s*:?\s*", re.IGNORECASE
)
# Tags that a model copies from its prompt: `(type=insight|pitfall)`, or a board's `(#3, pitfall)`.
_COPIED_KIND = re.compile(
    r"[(\[]\s*(?:#\d+\s*,\s*)?(?:type\s*[=:]\s*)?(insight|pitfall)"
    r"(?:\s*(?:[|/,]|or)\s*(?:type\s*[=:]\s*)?(?:insight|pitfall))?\s*[)\]]\s*:?\s*",
    re.IGNORECASE,
)
_NOTHING = re.compile(r"\W*((none|nothing|no)\b[ a-z]{0,30}\W*)?", re.IGNORECASE)


class Draft(NamedTuple):
    """A note as a branch wrote it."""

    kind: NoteKind
    text: str

    def line(self) -> str:
        """Returns the note as the model is asked to write it."""
        return f"- (type={self.kind}) {disarm(self.text)}\n"


# Notes to be shown, each with its position in the pool of notes or in a branch's own list.
Numbered = Sequence[tuple[int, Draft]]


def grammar(close: str) -> str:
    """Returns a regex that holds the model to the format of notes.

    Small models cannot keep that format, and would mostly write nothing.
    """
    return r"(- \(type=(insight|pitfall)\) [A-Za-z][^\n\[\]]{10,90}\.\n){1,3}" + re.escape(close)


def disarm(text: str) -> str:
    """Puts our protocol's tags in round brackets, so that the text cannot open or close a block."""
    return _TAG.sub(r"(\1)", text)


def parse(
    answer: str, *, cut_off: bool, close: str = WRITE_CLOSE, copied_tags: bool = True
) -> list[Draft]:
    """Reads notes line by line, for runs that began with the parser `tolerant` or `legacy`.

    Without `copied_tags`, a type tag that was copied from the prompt stays in the note's text.
    """
    block, closed, _ = answer.partition(close)
    lines = block.split("\n")
    bullets: list[str] = []
    is_open = False
    for line in lines:
        if bullet := _BULLET.fullmatch(line.rstrip("\r")):
            bullets.append(bullet[1])
            is_open = True
        elif is_open and line[:1].isspace() and line.strip():
            bullets[-1] += line
        else:
            is_open = False
    if cut_off and not closed and is_open:
        bullets.pop()
    if copied_tags:
        bullets = [_with_one_plain_tag(bullet) for bullet in bullets]
    return [draft for draft in map(_draft, bullets) if draft.text]


def is_blank(answer: str, close: str) -> bool:
    """Tells whether the reply properly says that there is nothing to note."""
    return _NOTHING.fullmatch(answer.partition(close)[0]) is not None


def distinct(drafts: Iterable[Draft]) -> tuple[Draft, ...]:
    """Drops repeated notes, whatever their case and final stop. Each stays where it first stood."""
    first: dict[str, Draft] = {}
    for draft in drafts:
        first.setdefault(draft.text.casefold().rstrip("."), draft)
    return tuple(first.values())


@lru_cache(maxsize=4096)
def _with_one_plain_tag(bullet: str) -> str:
    """Reduces the type tags at the start of a note to one.

    Of several in a row, the last is the model's own choice, and the others are copied.
    """
    plain = ""
    while tag := _COPIED_KIND.match(bullet):
        plain, bullet = f"(type={tag[1]}) ", bullet[tag.end() :]
    return plain + bullet


@lru_cache(maxsize=4096)
def _draft(bullet: str) -> Draft:
    tag = _KIND.match(bullet)
    is_pitfall = tag is not None and (tag[1] or tag[2]).lower() == "pitfall"
    text = " ".join(bullet[tag.end() if tag else 0 :].split())
    return Draft("pitfall" if is_pitfall else "insight", text)
