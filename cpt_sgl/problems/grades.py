"""An outside evaluator's grades: LiveCodeBench's, or a table with a row for each branch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.problems.columns import Columns
from cpt_sgl.problems.files import read_rows
from cpt_sgl.problems.rows import Row, first_of, is_empty, key_of, text_of
from cpt_sgl.records import Result
from cpt_sgl.settings import DatasetSettings

IDS, SCORES = ("id", "question_id"), ("score", "grade")
WORDS = {"true": 1.0, "false": 0.0}
FORMS = (
    "A grades file is LiveCodeBench's NAME_eval_all.json, or a table with the columns id, repeat, "
    "branch and score."
)

# By problem and repeat, each branch's score.
Grades = dict[tuple[str, int], dict[int, float]]


class Slot(NamedTuple):
    """A branch that needs a grade."""

    repeat: int
    branch: int
    answer: str


def slots_by_problem(results: Iterator[Result]) -> dict[str, list[Slot]]:
    """Lists the branches that were not discarded, in the order of code_outputs.json."""
    slots = defaultdict(list)
    for result in results:
        for index, branch in enumerate(result.branches):
            if not branch.discarded:
                slots[result.id].append(Slot(result.repeat, index, branch.answer or ""))
    return {name: sorted(own) for name, own in slots.items()}


def read_grades(path: Path, slots: dict[str, list[Slot]], dataset: DatasetSettings) -> Grades:
    """Raises CptError unless the file grades each result either whole or not at all."""
    columns = Columns(dataset.replace(sheet=None, encoding=None))
    # These are the names by which the readers find the header.
    columns.question, columns.answer, columns.id = [IDS], [SCORES], [("repeat", "branch")]
    try:
        rows = list(read_rows(path, columns, lambda _: None))
    except CptError as error:
        if "question" in str(error).removeprefix(str(path)):
            raise CptError(f"{path} holds no grades. {FORMS}") from None
        raise
    grades: Grades = defaultdict(dict)
    for row in rows:
        for name, slot, score in _grades_in(row, slots):
            if grades[name, slot.repeat].setdefault(slot.branch, score) != score:
                raise CptError(f"{row.place}: a second, different grade for a branch of {name!r}")
    if not grades:
        raise CptError(f"{path} holds no grades. {FORMS}")
    for name, own in slots.items():
        for repeat, branch, _ in own:
            if (name, repeat) in grades and branch not in grades[name, repeat]:
                raise CptError(f"{path} has no grade for branch {branch} of {name!r} #{repeat}")
    return dict(grades)


def _grades_in(row: Row, slots: dict[str, list[Slot]]) -> Iterator[tuple[str, Slot, float]]:
    cells: dict[str, Any] = {}
    for column, value in row.cells:
        if not is_empty(value) and cells.setdefault(key_of(column), value) != value:
            raise CptError(f"{row.place}: two columns are called {column!r}")
    if not cells:
        return
    name = text_of(first_of(cells, *IDS), row.place, "id")
    if name is None or cells.keys().isdisjoint((*SCORES, "graded_list")):
        raise CptError(f"{row.place} lacks an id or a score. {FORMS}")
    if name not in slots:
        raise CptError(f"{row.place}: the run has no result for the problem {name!r}")
    if "graded_list" in cells:
        _check_programs(row, cells, slots[name])
        for slot, value in zip(slots[name], cells["graded_list"], strict=True):
            yield name, slot, _score(value, row)
    else:
        yield name, _slot(row, cells, slots[name]), _score(first_of(cells, *SCORES), row)


def _check_programs(row: Row, cells: dict[str, Any], slots: Sequence[Slot]) -> None:
    graded, programs = cells["graded_list"], cells.get("code_list")
    advice = "Evaluate this run's code_outputs.json as it is now."
    if not isinstance(graded, list) or len(graded) != len(slots):
        raise CptError(f"{row.place}: graded_list must have {len(slots)} grades. {advice}")
    ours = [slot.answer.strip() for slot in slots]
    if isinstance(programs, list) and [str(code).strip() for code in programs] != ours:
        raise CptError(f"{row.place}: these grades are for other programs. {advice}")


def _slot(row: Row, cells: dict[str, Any], slots: Sequence[Slot]) -> Slot:
    """A column may be left out if the problem has only one value for it."""
    for key in ("repeat", "branch"):
        if key in cells:
            given = _number(cells[key], row)
            slots = [slot for slot in slots if getattr(slot, key) == given]
            if not slots:
                raise CptError(f"{row.place}: the problem has no {key} {cells[key]} to grade")
        elif len({getattr(slot, key) for slot in slots}) > 1:
            raise CptError(f"{row.place} needs a {key}, counted from 0, since there are several")
    return slots[0]


def _score(value: Any, row: Row) -> float:
    score = WORDS.get(str(value).strip().lower(), _number(value, row))
    if score is None or not 0 <= score <= 1:
        raise CptError(f"{row.place}: the score {str(value)[:40]!r} is no number from 0 to 1")
    return score


def _number(value: Any, row: Row) -> float | None:
    try:
        return float(str(value).replace(",", ".") if row.decimal_comma else str(value))
    except ValueError:
        return None
