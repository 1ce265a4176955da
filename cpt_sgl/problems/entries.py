"""One row as a problem whose gold may still be an option's number."""

import re
from dataclasses import dataclass
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import letters_in
from cpt_sgl.evaluation.listings import letters_named
from cpt_sgl.problems import advice, names
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.golds import Gold
from cpt_sgl.problems.meanings import Choice
from cpt_sgl.problems.multiple_choice import choice_of, read_choice
from cpt_sgl.problems.rows import key_of, members, text_of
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


def read_entry(cells: Cells, decimal_comma: bool) -> Entry:
    settings, place = cells.columns.settings, cells.place
    ids = (cells.one_text(cells.take("id", [name])) for name in cells.columns.id[0])
    name = re.sub(r"^([0-9]+)\.0$", r"\1", next(filter(None, ids), "")) or None
    question = _question(cells)
    is_code = settings.task == "code" or (
        settings.infer_columns and {"question_content", "starter_code"} <= cells.keys
    )
    task: Task = "code" if is_code else settings.task
    listed, found = read_choice(cells, question, has_gold=not is_code)
    gold, choice = found.text if found else None, None
    if listed is not None:
        task = "choice"
        if not listed.own_letters:
            question += f"\n\n{listed.listed()}"
        if found:
            choice = choice_of(cells, listed, found)
    elif gold and settings.infer_shapes and (letters := letters_named(question, gold)):
        gold, task = letters, "choice"
    elif gold and decimal_comma and re.fullmatch(r"-?\d+,\d+", gold):
        raise CptError(
            f"{place}: the answer {gold} may be a decimal or a list. Write "
            f"{gold.replace(',', '.')} or {gold.replace(',', ', ')}."
        )
    elif gold and task == "choice":
        if not (letters := letters_in(gold)):
            raise CptError(
                f"{place}: the answer {gold[:40]!r} is not an option's letter."
                + advice.to_use("task", "math", "To let each problem show its own task")
            )
        gold = letters
    if settings.infer_columns:
        cells.refuse_lost_parts(
            question, has_answer=is_code or gold is not None, has_options=listed is not None
        )
    cells.note_the_rest(question, gold, has_options=task == "choice")
    a_list = found if found and found.items and task == "math" else None
    return Entry(place, name, checked_question(question, place), gold, task, choice, a_list)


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
        others = [cell for cell in cells.left if not names.words_of(cell[1]) & names.LIKE_ANSWER]
        texts = {name: len(value) for name, _, value in others if isinstance(value, str)}
        longest = sorted(texts, key=lambda name: -texts[name])[:1]
        raise CptError(
            f"{cells.place}: no column {' or '.join(columns.question[0])} among "
            f"{', '.join(name for name, _, _ in cells.left)}."
            + "".join(advice.to_use("question_column", n, f"If it is {n!r}") for n in longest)
        )
    asked = cells.one_text([(name, _chat_text(value, cells.place, name)) for name, value in found])
    asked = checked_question(asked or "", cells.place)
    if settings.infer_columns and asked.casefold().rstrip(":") in ("total", "sum"):
        raise CptError(f"{cells.place}: this looks like a row of totals; remove it")
    usual = names.BEFORE if settings.infer_columns else ()
    before = [_part(cells, key, asked) for key in (*map(key_of, settings.context_columns), *usual)]
    after = [
        form.format(part)
        for key, form in names.AFTER.items()
        if usual and (part := _part(cells, key, ""))
    ]
    return "\n\n".join(filter(None, [*before, asked, *after]))


def _part(cells: Cells, key: str, asked: str) -> str | None:
    """Takes a further part of the question. Returns None if the question already holds it."""
    found = [
        (n, "\n".join(map(str, v)) if isinstance(v, list) else v)
        for n, v in cells.take("question", [key])
    ]
    text = cells.one_text(found)
    return None if text and len(text) > 20 and text in asked else text


def _chat_text(value: Any, place: str, column: str) -> Any:
    """Joins the system's and the user's turns of a chat. Any other value is returned as it is."""
    if not isinstance(value, list) or not all(members(turn) for turn in value):
        return value
    turns = [dict(members(turn) or ()) for turn in value]
    if {str(turn.get("role")).strip().lower() for turn in turns} - {"system", "developer", "user"}:
        raise CptError(
            f"{place}: {column} is a chat with other turns than the system's and the user's. "
            "Name a column that holds the question alone as dataset.question_column."
        )
    return "\n\n".join(
        filter(None, (text_of(turn.get("content"), place, column) for turn in turns))
    )
