"""Problems from a file or from the hub."""

import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from random import Random
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.tables import Row, read_rows
from cpt_sgl.records import Problem
from cpt_sgl.settings import DatasetSettings, Task

SAMPLES = Path(__file__).with_name("samples.jsonl")
MAX_QUESTION_CHARACTERS = 100_000
QUESTION_NAMES = ("question", "problem")
ANSWER_NAMES = ("answer", "correct_answer")
ID_NAMES = ("id", "question_id", "problem_idx", "record_id")
WRONG_OPTION_NAMES = ("incorrect_answer_1", "incorrect_answer_2", "incorrect_answer_3")


def load_problems(settings: DatasetSettings) -> list[Problem]:
    """Every problem; `limit` is the caller's to apply. A bad row is an error, never skipped."""
    columns = _Columns(settings)
    if settings.path is None and settings.hub_id is not None:
        source, rows = settings.hub_id, _hub_rows(settings)
    else:
        path = SAMPLES if settings.path is None else Path(settings.path).expanduser()
        source, rows = str(path), read_rows(path, settings.encoding, columns.rate, _notify)
    problems = list(_problems(rows, columns, settings))
    if not problems:
        raise CptError(f"{source} holds no problems")
    return problems


def single_problem(question: str, answer: str | None, task: Task) -> Problem:
    question = _check_question(question, "cannot solve")
    gold = _text(answer, "cannot solve", "the answer")
    return Problem(id="question", question=question, answer=gold and plain_number(gold), task=task)


def _check_question(question: str, place: str) -> str:
    question = question.replace("\r\n", "\n").strip()
    if not question:
        raise CptError(f"{place}: the question is empty")
    if len(question) > MAX_QUESTION_CHARACTERS:
        raise CptError(
            f"{place}: the question has {len(question):,} characters, and the limit is "
            f"{MAX_QUESTION_CHARACTERS:,}"
        )
    return _valid_unicode(question, place)


def plain_number(text: str) -> str:
    """`070`, `70.0`, `+70`, `7.0E+01` and full-width digits are all 70."""
    if re.fullmatch(r"[+-]?\d+(?:\.\d+)?(?:E[+-]?\d{1,2}|e[+-]\d\d)?", text):
        text = format(Decimal(text), "f")
    whole = re.fullmatch(r"\+?(-?)0*([0-9]+)(?:\.0*)?", text)
    return text if whole is None else (whole[1] if whole[2] != "0" else "") + whole[2]


class _Columns:
    def __init__(self, settings: DatasetSettings) -> None:
        def names(chosen: str | None, usual: tuple[str, ...]) -> tuple[str, ...]:
            return usual if chosen is None else (_key(chosen),)

        self.question = names(settings.question_column, QUESTION_NAMES)
        self.answer = names(settings.answer_column, ANSWER_NAMES)
        self.id = names(settings.id_column, ID_NAMES)

    def rate(self, header: Sequence[str]) -> int:
        keys = set(map(_key, header))
        known = keys & {*self.question, *self.answer, *self.id}
        return len(known) if keys & set(self.question) else 0


def _problems(
    rows: Iterable[Row], columns: _Columns, settings: DatasetSettings
) -> Iterator[Problem]:
    places: dict[str, str] = {}
    named = {settings.answer_column, settings.id_column} - {None}
    has_ids = None
    for row in rows:
        keys = {_key(name) for name, _ in row.cells}
        named = {name for name in named if _key(name or "") not in keys}
        if all(value is None or value == "" for _, value in row.cells):
            continue
        if not keys & set(columns.question):
            raise CptError(
                f"{row.place}: no column {' or '.join(columns.question)} among "
                f"{', '.join(name for name, _ in row.cells)}. Set dataset.question_column."
            )
        name = next(filter(None, (_cell(row, [column]) for column in columns.id)), None)
        has_ids = name is not None if has_ids is None else has_ids
        if has_ids != (name is not None):
            raise CptError(f"{row.place}: some rows have an id and some have none")
        name = re.sub(r"^([0-9]+)\.0$", r"\1", name) if name else str(len(places) + 1)
        if name in places:
            raise CptError(f"{row.place}: the id {name!r} is already used at {places[name]}")
        places[name] = row.place
        yield _problem(name, row, columns, settings)
    if named and places:
        raise CptError(f"{next(iter(places.values()))}: there is no column {named.pop()!r}")


def _problem(name: str, row: Row, columns: _Columns, settings: DatasetSettings) -> Problem:
    question = _check_question(_cell(row, columns.question) or "", row.place)
    wrong = [_cell(row, [column]) for column in WRONG_OPTION_NAMES]
    if any(wrong):
        right = _cell(row, ["correct_answer"]) or _cell(row, columns.answer)
        if right is None or not all(wrong):
            raise CptError(f"{row.place}: one of the four options is empty")
        order = Random(f"{settings.shuffle_seed} {question}").sample(range(4), 4)
        options = [f"{'ABCD'[at]}) {[right, *wrong][i]}" for at, i in enumerate(order)]
        question = "\n".join([question, "", *options])
        return Problem(id=name, question=question, answer="ABCD"[order.index(0)], task="choice")
    answer = _cell(row, columns.answer)
    if answer and row.decimal_comma and re.fullmatch(r"-?\d+,\d+", answer):
        raise CptError(
            f"{row.place}: the answer {answer} may be a decimal or a list. Write "
            f"{answer.replace(',', '.')} or {answer.replace(',', ', ')}."
        )
    if answer and settings.task == "choice":
        if not re.fullmatch("[A-Za-z]", answer):
            raise CptError(f"{row.place}: the answer {answer[:40]!r} is not an option's letter")
        answer = answer.upper()
    answer = answer and plain_number(answer)
    return Problem(id=name, question=question, answer=answer, task=settings.task)


def _cell(row: Row, names: Sequence[str]) -> str | None:
    found = {name: None for name, _ in row.cells if _key(name) in names}
    values = {_text(value, row.place, name) for name, value in row.cells if name in found} - {None}
    if len(values) > 1:
        raise CptError(
            f"{row.place}: the columns {' and '.join(map(repr, found))} hold different values for "
            "one field. Remove one, or choose with dataset.question_column or answer_column."
        )
    return values.pop() if values else None


def _text(value: Any, place: str, column: str) -> str | None:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if type(value) is list and all(isinstance(item, str | int | float) for item in value):
        return ", ".join(str(_text(item, place, column)) for item in value) or None
    if isinstance(value, float | Decimal):
        return format(Decimal(str(value)), "f")
    if not isinstance(value, str | int):
        raise CptError(f"{place}: {column} holds neither text nor a number")
    return _valid_unicode(str(value).strip(), place) or None


def _valid_unicode(text: str, place: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise CptError(f"{place}: the text is not valid Unicode")
    return text


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _hub_rows(settings: DatasetSettings) -> Iterator[Row]:
    from datasets import load_dataset

    try:
        table = load_dataset(settings.hub_id, settings.hub_config, split=settings.split)
    except Exception as error:  # The hub's libraries raise a dozen unrelated kinds.
        cause = str(error).strip().partition("\n")[0]
        raise CptError(
            f"cannot load {settings.hub_id} from the Hugging Face hub: {cause}\n"
            "A gated dataset needs its terms accepted and HF_TOKEN set. Without the hub, add "
            "dataset.path=FILE for a local copy (JSON Lines, JSON, CSV, TSV or Parquet)."
        ) from None
    for number, row in enumerate(table, 1):
        yield Row(f"{settings.hub_id}, row {number}", list(row.items()))


def _notify(message: str) -> None:
    print(message, file=sys.stderr)
