"""A row's gold: from which column, and what a list or a mapping in that column means."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import gold_in, is_prose, plain_number
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.problems import advice, names
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.rows import is_empty, key_of, members, text_of, unprinted

_PART_LABEL = re.compile(r"(?:part|q|answer)?_?\(?(?:[a-z]|\d\d?|i+|iv)\)?")


@dataclass(frozen=True)
class Gold:
    text: str
    # Of a list, whose items may each name an option.
    items: tuple[str, ...] = ()
    # True where we gave the right option its letter ourselves, so it is no option's text.
    is_letter: bool = False
    # Its items are written differently and mean the same, as 10 and 1e1 do.
    is_respelt: bool = False


def read_gold(cells: Cells) -> Gold | None:
    """Reads the gold from the first column that has one. A worked solution must mark its result."""
    prose = gold = None
    for rank, group in enumerate(cells.columns.answer):
        # The first two groups of names can only mean the gold, so they must agree.
        if gold and rank > 1:
            break
        found = _gold_in(cells, group, is_spare=gold is not None)
        if found and is_prose(found.text) and not found.items:
            prose = prose or found
        elif found and gold and not _may_agree(cells, gold.text, found.text):
            used = list(cells.columns.used["answer"])
            raise CptError(
                f"{cells.place}: the columns {' and '.join(map(repr, used))} hold different "
                "answers."
                + "".join(advice.to_use("answer_column", n, f"To use {n!r}") for n in used)
            )
        else:
            gold = gold or found
    return gold or prose


def _gold_in(cells: Cells, group: Sequence[str], *, is_spare: bool) -> Gold | None:
    settings = cells.columns.settings
    taken = cells.take("answer", group, nested=settings.answer_column is None)
    if any(isinstance(value, datetime.date) for _, value in taken):
        raise CptError(
            f"{cells.place}: the answer is a date. Format the column as text, and retype it."
        )
    if not settings.infer_columns:
        text = cells.one_text(taken)
        return Gold(plain_number(text, whole=False)) if text else None
    if not settings.infer_shapes:
        text = cells.one_text([(name, _joined(value, cells.place, name)) for name, value in taken])
        return Gold(text) if text else None
    if not taken and not is_spare:
        taken = _mappings(cells, group)
    golds = [(name, _read(value, cells, name)) for name, value in taken]
    text = cells.one_text([(name, gold.text) for name, gold in golds])
    return golds[0][1] if text else None


def _joined(value: Any, place: str, column: str) -> str:
    """Joins a list as earlier releases did: in no order, and without repeats."""
    items = value if isinstance(value, list) else [value]
    texts = (gold_in(text_of(item, place, column) or "", whole=False) for item in items)
    return ", ".join(dict.fromkeys(filter(None, texts)))


def _mappings(cells: Cells, group: Sequence[str]) -> list[tuple[str, Any]]:
    """Unless one of its members has a usual name for the answer, and will be found by that."""
    usual = {name for each in cells.columns.answer[:-1] for name in each}
    keys = [
        key
        for _, key, value in cells.left
        if key in group
        and (key not in names.ANSWER[-1] or cells.columns.settings.answer_column)
        and not any(key_of(name) in usual for name, _ in members(value) or ())
    ]
    return cells.take("answer", keys, whole=True)


def _read(value: Any, cells: Cells, column: str) -> Gold:
    value = unprinted(value) if isinstance(value, str) else value
    if isinstance(value, str) and re.fullmatch(r"\[ *(?:-?[\d.]+ +)+-?[\d.]+ *\]", value.strip()):
        value = value.strip("[] ").split()  # As NumPy prints numbers.
    if (pairs := members(value)) is not None:
        value = _parts([pair for pair in pairs if not is_empty(pair[1])], cells, column)
    if not isinstance(value, list):
        return Gold(gold_in(text_of(value, cells.place, column) or ""))
    items = tuple(_read(item, cells, column).text for item in value)
    if any(items) and not all(items):
        raise CptError(f"{cells.place}: an item of the list in {column!r} is empty")
    items = tuple(filter(None, items))
    is_sequence = key_of(column).rpartition(".")[2] not in names.SEVERAL_ANSWERS
    if not is_sequence and len(set(items)) == 1:
        items = items[:1]
    text = ", ".join(items)
    if len(items) < 2:
        return Gold(text)
    is_respelt = pairs is None and _is_respelt(value) and are_equal(items)
    return Gold(f"[{text}]" if is_sequence else text, items, is_respelt=is_respelt)


def _is_respelt(values: list[Any]) -> bool:
    """A program writes the parts of an answer as plain numbers, such as 1 and 1.0."""
    texts = {value for value in values if isinstance(value, str)}
    return len(texts) > 1 and not all(re.fullmatch(r"-?[\d.]+", text) for text in texts)


def are_equal(items: Sequence[str]) -> bool:
    return all(item == items[0] or compare(items[0], item) == "equal" for item in items[1:])


def _parts(pairs: list[tuple[str, Any]], cells: Cells, column: str) -> list[Any]:
    """Returns the answers to the parts (a), (b) and so on, in that order."""
    if len(pairs) < 2 or all(_PART_LABEL.fullmatch(key_of(name)) for name, _ in pairs):
        if all(len(name) == 1 for name, _ in pairs):
            pairs = sorted(pairs, key=lambda pair: pair[0])
        return [value for _, value in pairs]
    raise CptError(
        f"{cells.place}: the answer in {column!r} has several members, and it is not clear which "
        "of them count."
        + "".join(
            advice.to_use("answer_column", f"{column}.{name}", f"To use {name!r} alone")
            for name, value in pairs[:6]
            if not members(value)
        )
        + advice.to_ignore(cells.columns.settings, [column])
    )


def _may_agree(cells: Cells, first: str, second: str) -> bool:
    """Tells whether two columns may hold the same gold.

    A letter may name an option's text, and an earlier release has checked its own run's file.
    """
    if not cells.columns.settings.infer_shapes or first in LETTERS or second in LETTERS:
        return True
    return compare(first, second) == "equal"
