"""The ways of reading an extraction's reply, by their names under `method.extraction.parser`."""

import re
from typing import Literal

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.whole_notes import read_whole_notes
from cpt_sgl.prompts import ReplyTags

ParserName = Literal["whole", "authors"]

_ROUND_BRACKETS = re.compile(r"\(.*?\)")
_TYPE = re.compile(r"type\s*=\s*(insight|pitfall)", re.IGNORECASE)


def read_notes(parser: ParserName, reply: str, tags: ReplyTags, *, cut_off: bool) -> list[Draft]:
    """Returns the notes in an extraction's reply.

    `cut_off` says that the limit of tokens ended the reply.
    """
    if parser == "authors":
        return _as_the_authors_do(reply, tags, cut_off)
    return read_whole_notes(reply, tags, cut_off=cut_off)


def _as_the_authors_do(reply: str, tags: ReplyTags, cut_off: bool) -> list[Draft]:
    """Reads notes as the authors' code does.

    Only a line that starts with a dash counts. A cut-off reply loses its last, even if whole.
    """
    block, closed, _ = reply.partition(tags.close)
    lines = block.splitlines()
    if cut_off and not closed:
        bullets = [at for at, line in enumerate(lines) if _is_bullet(line)]
        lines = lines[: bullets[-1]] if bullets else []
    # A model may write the opening tag again, with a note on the same line.
    block = "\n".join(lines).lstrip().removeprefix(tags.open)
    drafts = [_draft(line) for line in block.splitlines() if _is_bullet(line)]
    return [draft for draft in drafts if draft.text]


def _is_bullet(line: str) -> bool:
    return line.lstrip().startswith("-")


def _draft(bullet: str) -> Draft:
    """Takes the first round brackets for the type, so `f(x)` in a note without one becomes `f`."""
    text = bullet.strip().lstrip("-")
    tag = _ROUND_BRACKETS.search(text)
    if tag is None:
        return Draft("insight", text.strip())
    kind = _TYPE.search(tag[0])
    is_pitfall = kind is not None and kind[1].lower() == "pitfall"
    return Draft("pitfall" if is_pitfall else "insight", text.replace(tag[0], "").strip())
