"""A row's gold: from which column, and what a list or a mapping in that column means."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import gold_in, is_prose
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.problems import names
from cpt_sgl.problems.columns import Cells, to_use
from cpt_sgl.problems.rows import by_key, is_empty, key_of, text_of, unprinted

_PART_LABEL = re.compile(r"(?:part|q|answer)?_?\(?(?:[a-z]|\d\d?|i+|iv)\)?")
_NUMPY_NUMBERS = re.compile(r"\[ *(?:-?[\d.]+ +)+-?[\d.]+ *\]")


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
        if found is None:
            continue
        if is_prose(found.text) and not found.items:
            prose = prose or found
        elif gold is None:
            gold = found
        else:
            _check_agreement(cells, gold.text, found.text)
    return gold or prose


def _check_agreement(cells: Cells, first: str, second: str) -> None:
    # A letter may name an option's text.
    if first in LETTERS or second in LETTERS or compare(first, second) == "equal":
        return
    used = list(cells.columns.used["answer"])
    raise CptError(
        f"{cells.place}: the columns {' and '.join(map(repr, used))} hold different answers."
        + "".join(to_use("answer_column", name, f"To use {name!r}") for name in used)
    )


def _gold_in(cells: Cells, group: Sequence[str], *, is_spare: bool) -> Gold | None:
    taken = cells.take("answer", group, nested=cells.settings.answer_column is None)
    if not taken and not is_spare:
        taken = _mappings(cells, group)
    golds = [(name, _read(value, cells, name)) for name, value in taken]
    text = cells.one_text([(name, gold.text) for name, gold in golds])
    return golds[0][1] if text else None


def _mappings(cells: Cells, group: Sequence[str]) -> list[tuple[str, Any]]:
    """Takes the mappings that are a gold as a whole, as `{"a": 3, "b": 5}` is."""
    usual = set(chain(*cells.columns.answer[:-1]))
    keys = []
    for _, key, value in cells.left:
        is_worked = key in names.SOLUTION and cells.settings.answer_column is None
        # A member with a usual name is the gold by itself.
        if key in group and not is_worked and usual.isdisjoint(by_key(value)):
            keys.append(key)
    return cells.take("answer", keys, whole=True)


def _read(value: Any, cells: Cells, column: str) -> Gold:
    if isinstance(value, datetime.date):
        raise CptError(
            f"{cells.place}: the answer is a date. Format the column as text, and retype it."
        )
    value = unprinted(value)
    if isinstance(value, str) and _NUMPY_NUMBERS.fullmatch(value.strip()):
        value = value.strip("[] ").split()
    is_mapping = isinstance(value, dict)
    if is_mapping:
        value = _parts(value, cells, column)
    if not isinstance(value, list):
        return Gold(gold_in(text_of(value, cells.place, column) or ""))
    items = tuple(_read(item, cells, column).text for item in value)
    if not any(items):
        return Gold("")
    if not all(items):
        raise CptError(f"{cells.place}: an item of the list in {column!r} is empty")
    has_order = key_of(column).rpartition(".")[2] not in names.SEVERAL_ANSWERS
    if len(items if has_order else set(items)) == 1:
        return Gold(items[0])
    text = ", ".join(items)
    is_respelt = not is_mapping and _is_respelt(value) and are_equal(items)
    return Gold(f"[{text}]" if has_order else text, items, is_respelt=is_respelt)


def _is_respelt(values: list[Any]) -> bool:
    """A program writes the parts of an answer as plain numbers, such as 1 and 1.0."""
    texts = {value for value in values if isinstance(value, str)}
    return len(texts) > 1 and not all(re.fullmatch(r"-?[\d.]+", text) for text in texts)


def are_equal(items: Sequence[str]) -> bool:
    return all(item == items[0] or compare(items[0], item) == "equal" for item in items[1:])


def _parts(mapping: dict[Any, Any], cells: Cells, column: str) -> list[Any]:
    """Returns the answers to the parts (a), (b) and so on, in that order."""
    parts = {str(name): value for name, value in mapping.items() if not is_empty(value)}
    if len(parts) < 2 or all(_PART_LABEL.fullmatch(key_of(name)) for name in parts):
        labels = sorted(parts) if all(len(name) == 1 for name in parts) else list(parts)
        return [parts[label] for label in labels]
    message = (
        f"{cells.place}: the answer in {column!r} has several members, and it is not clear which "
        "of them count."
    )
    for name in list(parts)[:6]:
        if not isinstance(parts[name], dict):
            message += to_use("answer_column", f"{column}.{name}", f"To use {name!r} alone")
    raise CptError(message + cells.columns.to_ignore([column]))
