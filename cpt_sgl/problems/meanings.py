"""What the golds beside options mean. `2` may be a place or a text, so the whole file decides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cpt_sgl.errors import CptError
from cpt_sgl.problems import advice

Meaning = Literal[0, 1, "text", "letter"]
MEANINGS: dict[Meaning, str] = {
    0: "count from 0",
    1: "count from 1",
    "text": "are an option's text",
    "letter": "are an option's letter",
}
# The letters that a gold names, under each meaning in which it names any.
Readings = dict[Meaning, str]


@dataclass(frozen=True)
class Choice:
    """One row's gold."""

    place: str
    text: str
    readings: Readings
    # Set if the gold can only be a text, or only a letter.
    shows: Meaning | None = None
    # Whether the gold could be the right option itself, with only wrong ones as the options.
    may_stand_apart: bool = False


def letters_for(golds: Sequence[Choice], given: Meaning | None) -> list[str]:
    """Raises CptError unless the meaning is `given`, or follows from all the golds."""
    meanings = _likely_meanings(golds) if given is None else [given]
    if golds and given is None and all(gold.may_stand_apart for gold in golds):
        places = [m for m in meanings if all(m in gold.readings for gold in golds)]
        raise CptError(
            f"{golds[0].place}: no answer is the text of one of its options, so these may be only "
            "the wrong ones."
            + advice.to_use("distractors", True, "If they are")
            + _advice(places, "the answers")
        )
    for gold in golds:
        meanings = [meaning for meaning in meanings if meaning in gold.readings]
        if not meanings:
            raise _no_option_error(gold)
    if "letter" in meanings:
        # A gold that is a letter reads the same with either base.
        shown = {gold.shows for gold in golds} - {None}
        meanings = ["letter"] if shown == {"letter"} else [m for m in meanings if m not in (0, 1)]
    for gold in golds:
        if len({gold.readings[meaning] for meaning in meanings}) > 1:
            raise CptError(
                f"{gold.place}: it is not clear which option an answer such as {gold.text[:40]!r} "
                "means." + _advice(meanings, "they")
            )
    return [gold.readings[meanings[0]] for gold in golds]


def _likely_meanings(golds: Sequence[Choice]) -> list[Meaning]:
    """Returns the meanings that are worth trying for this file.

    Among golds that are texts, a number is a text too, even if no option has it.
    """
    shown = {gold.shows for gold in golds} - {None}
    return ["text"] if shown == {"text"} else list(MEANINGS)


def _no_option_error(gold: Choice) -> CptError:
    message = (
        f"{gold.place}: the answer {gold.text[:40]!r} names none of its options "
        "in the way that the other rows do. Check dataset.answer_column and answer_base."
    )
    if gold.may_stand_apart:
        message += advice.to_use("distractors", True, "If the options are only the wrong ones")
    return CptError(message)


def _advice(meanings: Sequence[Meaning], subject: str) -> str:
    return "".join(advice.to_use("answer_base", m, f"If {subject} {MEANINGS[m]}") for m in meanings)
