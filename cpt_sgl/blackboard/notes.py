"""The note protocol: how notes are written by the model, and written back to it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cpt_sgl.records import NoteKind

# The tag with which a model ends its notes, unless the prompt reply.txt gives another.
WRITE_CLOSE = "[/BB_WRITE]"

_TAG = re.compile(
    r"[\[<](\s*/?\s*(?:BLACKBOARD\s+BROADCAST|HISTORY\s+BROADCAST|BB_WRITE)\s*)[\]>]", re.IGNORECASE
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


def is_blank(answer: str, close: str) -> bool:
    """Tells whether the reply properly says that there is nothing to note."""
    return _NOTHING.fullmatch(answer.partition(close)[0]) is not None
