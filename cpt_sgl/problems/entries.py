"""One row as a problem whose gold may still be an option's number."""

import json
import re
from dataclasses import dataclass
from itertools import chain
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import letters_in
from cpt_sgl.evaluation.listings import letters_named
from cpt_sgl.problems import names
from cpt_sgl.problems.columns import Cells, Columns, to_use
from cpt_sgl.problems.golds import Gold
from cpt_sgl.problems.meanings import Choice
from cpt_sgl.problems.multiple_choice import choice_of, read_choice
from cpt_sgl.problems.rows import Digits, Row, key_of, text_of
from cpt_sgl.problems.unused import UnusedColumns, refuse_by_name
from cpt_sgl.settings import Task

MAX_QUESTION_CHARACTERS = 100_000


@dataclass(frozen=True)
class Entry:
    place: str
    id: str | None
    question: str
    gold: str | None
    task: Task
    choice: Choice | None = None
    # A gold that is a list, in a problem without options.
    listed: Gold | None = None


def read_entry(row: Row, columns: Columns, unused: UnusedColumns) -> Entry:
    cells, place, task = Cells(row, columns), row.place, columns.settings.task
    name, question = _id(cells), _question(cells)
    if task == "text":
        return _text_entry(cells, name, question, unused)
    if cells.keys >= names.LIVECODEBENCH:
        task = "code"
    is_code = task == "code"
    options, found = read_choice(cells, question, has_gold=not is_code)
    gold, choice = found.text if found else None, None
    if options is not None:
        task = "choice"
        if not options.own_letters:
            question += f"\n\n{options.listed()}"
        if found:
            choice = choice_of(cells, options, found)
    elif gold and (letters := letters_named(question, gold)):
        gold, task = letters, "choice"
    elif gold and row.decimal_comma and re.fullmatch(r"-?\d+,\d+", gold):
        raise CptError(
            f"{place}: the answer {gold} may be a decimal or a list. Write "
            f"{gold.replace(',', '.')} or {gold.replace(',', ', ')}."
        )
    elif gold and task == "choice":
        if not (letters := letters_in(gold)):
            raise CptError(
                f"{place}: the answer {gold[:40]!r} is not an option's letter."
                + to_use("task", "math", "To let each problem show its own task")
            )
        gold = letters
    has_answer = is_code or gold is not None
    refuse_by_name(cells, question, has_answer=has_answer, has_options=options is not None)
    unused.add(cells, question, gold, has_options=task == "choice")
    listed = found if found and found.items and task == "math" else None
    return Entry(place, name, checked_question(question, place), gold, task, choice, listed)


def _text_entry(cells: Cells, name: str | None, question: str, unused: UnusedColumns) -> Entry:
    """Keeps the gold as it stands, since only the user's scorer knows what it means."""
    options, right = read_choice(cells, question, has_gold=False)
    if options is not None and not options.own_letters:
        question += f"\n\n{options.listed()}"
    gold = right.text if right else None
    for group in cells.columns.answer:
        if gold is None and (found := cells.take("answer", group, whole=True)):
            gold = cells.one_text([(column, _as_json(value)) for column, value in found])
    refuse_by_name(cells, question, has_answer=gold is not None, has_options=options is not None)
    unused.add(cells, question, gold, has_options=options is not None)
    return Entry(cells.place, name, checked_question(question, cells.place), gold, "text")


def _as_json(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    return json.dumps(_with_numbers(value), ensure_ascii=False, default=str)


def _with_numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    if isinstance(value, dict):
        return {name: _with_numbers(item) for name, item in value.items()}
    return json.loads(value) if isinstance(value, Digits) else value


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


def _id(cells: Cells) -> str | None:
    name = cells.one_text(cells.take_first("id", cells.columns.id))
    # pandas writes the numbers of a column with gaps as floats.
    return name and re.sub(r"^([0-9]+)\.0$", r"\1", name)


def _question(cells: Cells) -> str:
    found = cells.take_first("question", cells.columns.question)
    if not found and cells.keys.isdisjoint(chain(*cells.columns.question)):
        raise _no_question_error(cells)
    text = cells.one_text([(name, _chat_text(value, cells.place, name)) for name, value in found])
    asked = checked_question(text or "", cells.place)
    if asked.casefold().rstrip(":") in ("total", "sum"):
        raise CptError(f"{cells.place}: this looks like a row of totals; remove it")
    parts = []
    for key in (*map(key_of, cells.settings.context_columns), *names.BEFORE):
        part = _part(cells, key)
        # A short part may appear in the question by chance.
        if part and not (len(part) > 20 and part in asked):
            parts.append(part)
    parts.append(asked)
    for key, form in names.AFTER.items():
        if part := _part(cells, key):
            parts.append(form.format(part))
    return "\n\n".join(parts)


def _no_question_error(cells: Cells) -> CptError:
    message = (
        f"{cells.place}: no column {' or '.join(cells.columns.question[0])} among "
        f"{', '.join(cell.name for cell in cells.left)}."
    )
    lengths = {}
    for name, key, value in cells.left:
        if isinstance(value, str) and not names.words_of(key) & names.LIKE_ANSWER:
            lengths[name] = len(value)
    if lengths:
        longest = max(lengths, key=lengths.__getitem__)
        message += to_use("question_column", longest, f"If it is {longest!r}")
    return CptError(message)


def _part(cells: Cells, key: str) -> str | None:
    """Takes a further part of the question. The items of a list are its lines."""
    found = []
    for name, value in cells.take("question", [key]):
        found.append((name, "\n".join(map(str, value)) if isinstance(value, list) else value))
    return cells.one_text(found)


def _chat_text(value: Any, place: str, column: str) -> Any:
    """Joins the system's and the user's turns of a chat. Any other value is returned as it is."""
    if not isinstance(value, list) or not all(isinstance(turn, dict) for turn in value):
        return value
    texts = []
    for turn in value:
        if str(turn.get("role")).strip().lower() not in ("system", "developer", "user"):
            raise CptError(
                f"{place}: {column} is a chat with other turns than the system's and the user's. "
                "Name a column that holds the question alone as dataset.question_column."
            )
        texts.append(text_of(turn.get("content"), place, column))
    return "\n\n".join(filter(None, texts))
