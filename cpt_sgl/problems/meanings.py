"""What the golds beside options mean. `2` may be a place or a text, so the whole file decides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cpt_sgl.errors import CptError
from cpt_sgl.problems.columns import to_use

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
    meanings = list(MEANINGS) if given is None else [given]
    for gold in golds:
        meanings = [meaning for meaning in meanings if meaning in gold.readings]
        if not meanings:
            raise _no_option_error(gold)
    shown = {gold.shows for gold in golds} - {None}
    if shown == {"text"} and "text" in meanings:
        meanings = ["text"]
    unclear = [gold for gold in golds if len({gold.readings[m] for m in meanings}) > 1]
    if number := next((gold for gold in unclear if "letter" not in gold.readings), None):
        raise _unclear_number_error(number, meanings)
    if given is None and golds:
        if unclear and shown != {"letter"}:
            raise CptError(
                f"{unclear[0].place}: the answer {unclear[0].text[:40]!r} is an option's letter, "
                "and also another option's text."
                + _advice([m for m in meanings if m in ("letter", "text")], "the answers")
            )
        # Among golds that are texts, a number may be a text that the options lack.
        is_mixed = shown == {"text"} and meanings != ["text"]
        if is_mixed or all(gold.may_stand_apart for gold in golds):
            raise CptError(
                f"{golds[0].place}: the numbers in the answers may be places among the options, or "
                "the answers themselves." + _advice(meanings[:1], "they") + _distractors_advice()
            )
    return [gold.readings[meanings[0]] for gold in golds]


def _unclear_number_error(gold: Choice, meanings: Sequence[Meaning]) -> CptError:
    message = (
        f"{gold.place}: it is not clear which option an answer such as {gold.text[:40]!r} means."
    )
    message += _advice(meanings, "they")
    return CptError(message + _distractors_advice() if gold.may_stand_apart else message)


def _no_option_error(gold: Choice) -> CptError:
    message = (
        f"{gold.place}: the answer {gold.text[:40]!r} names none of its options "
        "in the way that the other rows do. Check dataset.answer_column and answer_base."
    )
    return CptError(message + _distractors_advice() if gold.may_stand_apart else message)


def _distractors_advice() -> str:
    case = "If the options are only the wrong ones, and the answer is the right one's text"
    return to_use("distractors", True, case)


def _advice(meanings: Sequence[Meaning], subject: str) -> str:
    return "".join(to_use("answer_base", m, f"If {subject} {MEANINGS[m]}") for m in meanings)
