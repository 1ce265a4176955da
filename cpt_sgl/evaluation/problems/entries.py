"""One row as a problem whose gold may still be an option's number."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import gold_in, is_prose, plain_number
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.evaluation.problems import names
from cpt_sgl.evaluation.problems.columns import Cells
from cpt_sgl.evaluation.problems.options import LETTERS, Options, read_options
from cpt_sgl.evaluation.problems.rows import key_of, members, text_of
from cpt_sgl.settings import Task

MAX_QUESTION_CHARACTERS = 100_000


@dataclass(frozen=True)
class Entry:
    place: str
    id: str | None
    question: str
    gold: str | None
    task: Task
    options: Options | None = None


def read_entry(cells: Cells, decimal_comma: bool) -> Entry:
    settings, place = cells.columns.settings, cells.place
    ids = (cells.one_text(cells.take("id", [name])) for name in cells.columns.id[0])
    name = re.sub(r"^([0-9]+)\.0$", r"\1", next(filter(None, ids), "")) or None
    question = _question(cells)
    is_code = settings.task == "code" or (
        settings.infer_columns and {"question_content", "starter_code"} <= cells.keys
    )
    task: Task = "code" if is_code else settings.task
    listed, gold = _shuffled_options(cells, question) or (
        _options(cells),
        None if is_code else _gold(cells),
    )
    if listed is not None:
        question, task = f"{question}\n\n{listed.listed()}", "choice"
    elif gold and decimal_comma and re.fullmatch(r"-?\d+,\d+", gold):
        raise CptError(
            f"{place}: the answer {gold} may be a decimal or a list. Write "
            f"{gold.replace(',', '.')} or {gold.replace(',', ', ')}."
        )
    elif gold and task == "choice":
        if not (letter := re.fullmatch(r"\(?([A-Za-z])\)?", gold)):
            raise CptError(f"{place}: the answer {gold[:40]!r} is not an option's letter")
        gold = letter[1].upper()
    if settings.infer_columns:
        cells.account_for_the_rest(
            question, has_answer=is_code or gold is not None, has_options=listed is not None
        )
    return Entry(place, name, checked_question(question, place), gold, task, listed)


def checked_question(question: str, place: str) -> str:
    question = text_of(question.replace("\r\n", "\n"), place, "the question") or ""
    if not question:
        raise CptError(f"{place}: the question is empty")
    if len(question) > MAX_QUESTION_CHARACTERS:
        raise CptError(
            f"{place}: the question has {len(question):,} characters, and the limit is "
            f"{MAX_QUESTION_CHARACTERS:,}"
        )
    return question


def _question(cells: Cells) -> str:
    columns, settings = cells.columns, cells.columns.settings
    found = next(filter(None, (cells.take("question", group) for group in columns.question)), [])
    if not found and not any(cells.keys.intersection(group) for group in columns.question):
        raise CptError(
            f"{cells.place}: no column {' or '.join(columns.question[0])} among "
            f"{', '.join(name for name, _, _ in cells.left)}. Set dataset.question_column."
        )
    asked = cells.one_text([(name, _chat_text(value, cells.place, name)) for name, value in found])
    asked = checked_question(asked or "", cells.place)
    if settings.infer_columns and asked.casefold().rstrip(":") in ("total", "sum"):
        raise CptError(f"{cells.place}: this looks like a row of totals; remove it")
    usual = names.BEFORE * settings.infer_columns
    before = [_part(cells, key, asked) for key in (*map(key_of, settings.context_columns), *usual)]
    after = [
        form.format(part)
        for key, form in names.AFTER.items()
        if usual and (part := _part(cells, key, ""))
    ]
    return "\n\n".join(filter(None, [*before, asked, *after]))


def _part(cells: Cells, key: str, asked: str) -> str | None:
    """None for one that the question already holds."""
    found = [
        (n, "\n".join(map(str, v)) if type(v) is list else v)
        for n, v in cells.take("question", [key])
    ]
    text = cells.one_text(found)
    return None if text and len(text) > 20 and text in asked else text


def _chat_text(value: Any, place: str, column: str) -> Any:
    """The system's and the user's turns of a chat; anything else as it is."""
    if type(value) is not list or not all(members(turn) for turn in value):
        return value
    turns = [dict(members(turn) or ()) for turn in value]
    if any(turn.get("role") not in ("system", "developer", "user") for turn in turns):
        raise CptError(
            f"{place}: {column} is a chat with other turns than the system's and the user's. "
            "Name a column that holds the question alone as dataset.question_column."
        )
    return "\n\n".join(
        filter(None, (text_of(turn.get("content"), place, column) for turn in turns))
    )


def _gold(cells: Cells) -> str | None:
    """Of the first column that has one. A worked solution has one only if it marks it."""
    prose = gold = None
    for rank, group in enumerate(cells.columns.answer):
        # The first two groups of names can only mean the gold, so they must agree.
        if gold and rank > 1:
            break
        text = _gold_in(cells, group)
        if text and is_prose(text):
            prose = prose or text
        elif text and gold and not _may_agree(gold, text):
            used = " and ".join(map(repr, cells.columns.used["answer"]))
            raise CptError(
                f"{cells.place}: the columns {used} hold different answers. Choose one with "
                "dataset.answer_column."
            )
        else:
            gold = gold or text
    return gold or prose


def _gold_in(cells: Cells, group: Sequence[str]) -> str | None:
    taken = cells.take("answer", group, nested=cells.columns.settings.answer_column is None)
    if any(isinstance(value, datetime.date) for _, value in taken):
        raise CptError(
            f"{cells.place}: the answer is a date. Format the column as text, and retype it."
        )
    if not cells.columns.settings.infer_columns:
        text = cells.one_text(taken)
        return text and plain_number(text)
    golds = []
    for name, value in taken:
        items = [
            gold_in(text_of(item, cells.place, name) or "")
            for item in (value if type(value) is list else [value])
        ]
        golds.append((name, ", ".join(dict.fromkeys(filter(None, items)))))
    return cells.one_text(golds)


def _may_agree(first: str, second: str) -> bool:
    """A letter may name an option's text."""
    return first in LETTERS or second in LETTERS or compare(first, second) == "equal"


def _options(cells: Cells) -> Options | None:
    settings = cells.columns.settings
    if settings.options_column is None and not settings.infer_columns:
        return None
    chosen = [key_of(settings.options_column)] if settings.options_column else names.OPTIONS
    if found := cells.take("options", chosen, nested=True):
        return read_options(found[0][1], cells.place, found[0][0])
    marks = {key: m[1] or m[2] for key in cells.keys if (m := names.ONE_OPTION.fullmatch(key))}
    keys = sorted(marks.keys() - cells.columns.ignored, key=lambda key: marks[key].zfill(2))
    labels = [marks[key] for key in keys]
    series = (list(LETTERS.lower()), *([str(n) for n in range(first, 27)] for first in (0, 1)))
    if len(keys) < 2 or not any(labels == each[: len(labels)] for each in series):
        return None
    texts = [cells.one_text(cells.take("options", [key])) for key in keys]
    # A row may have fewer options than the file has columns, or none.
    while texts and texts[-1] is None:
        texts.pop()
    return read_options(texts, cells.place, ",".join(keys)) if texts else None


def _shuffled_options(cells: Cells, question: str) -> tuple[Options, str] | None:
    """GPQA's form, in which the right option always comes first. Also gives its letter."""
    wrong = [cells.one_text(cells.take("options", [name])) for name in names.WRONG_OPTIONS]
    if not any(wrong):
        return None
    right = cells.one_text(
        cells.take("answer", ["correct_answer"]) or cells.take("answer", cells.columns.answer[0])
    )
    texts = [text for text in (right, *wrong) if text]
    if len(texts) < 4:
        raise CptError(f"{cells.place}: one of the four options is empty")
    order = Random(f"{cells.columns.settings.shuffle_seed} {question}").sample(range(4), 4)
    return Options([texts[index] for index in order]), LETTERS[order.index(0)]
