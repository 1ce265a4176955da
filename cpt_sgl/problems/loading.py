"""Problems from a file or from the hub."""

import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from cpt_sgl.errors import CptError, first_line
from cpt_sgl.evaluation.answers import is_prose, plain_number
from cpt_sgl.evaluation.listings import letters_named
from cpt_sgl.problems import chains
from cpt_sgl.problems.columns import Columns, to_use
from cpt_sgl.problems.entries import Entry, checked_question, read_entry
from cpt_sgl.problems.files import read_rows
from cpt_sgl.problems.golds import are_equal
from cpt_sgl.problems.meanings import letters_for
from cpt_sgl.problems.rows import Row, is_empty, text_of
from cpt_sgl.problems.sheets import Notify
from cpt_sgl.problems.unused import UnusedColumns
from cpt_sgl.records import Problem
from cpt_sgl.settings import DatasetSettings, Task
from cpt_sgl.text.files import path_of

SAMPLES = Path(__file__).with_name("samples.jsonl")
# What spreadsheets and pandas write for a value that is missing.
NO_VALUE = re.compile(
    r"(?i:nan|null|n/a|n\.a\.|<na>|tbd|todo)|NA|#[A-Z/0]+[!?]?|Err:\d+|\?+|--+|[–—]"
)
SEVERAL_RIGHT = "More than one option may be correct here. If so, box all of their letters."
SIZES: dict[tuple[str | None, str | None, str], int] = {
    ("HuggingFaceH4/aime_2024", None, "train"): 30,
    ("MathArena/aime_2025", None, "train"): 30,
    ("MathArena/aime_2026", None, "train"): 30,
    ("MathArena/hmmt_feb_2024", None, "train"): 30,
    ("MathArena/hmmt_feb_2025", None, "train"): 30,
    ("Idavidrein/gpqa", "gpqa_diamond", "train"): 198,
    ("openai/gsm8k", "main", "test"): 1319,
    ("HuggingFaceH4/MATH-500", None, "test"): 500,
}


def to_stderr(message: str) -> None:
    """Keeps the message's lines, and blanks out what else a terminal would obey."""
    print("".join(c if c.isprintable() or c == "\n" else " " for c in message), file=sys.stderr)


def load_problems(settings: DatasetSettings, notify: Notify = to_stderr) -> list[Problem]:
    """Reads every problem, and leaves `limit` to the caller.

    A bad row is an error, never skipped.
    """
    if settings.is_joined:
        # In turn, so that the first problems, and an unfinished run, sample every part.
        parts = [_load_part(part, notify) for part in settings.parts]
        return [problem for turn in zip_longest(*parts) for problem in turn if problem]
    if settings.path is None and settings.chains is not None:
        return chains.generate(settings.chains)
    columns = Columns(settings)
    if settings.path is None and settings.hub_id is not None:
        source, rows = settings.hub_id, _hub_rows(settings)
    else:
        path = SAMPLES if settings.path is None else path_of(settings.path)
        source, rows = settings.path or "the samples", read_rows(path, columns, notify)
    entries, unused = [], UnusedColumns(columns)
    for row in rows:
        if not all(is_empty(value) for _, value in row.cells):
            entries.append(read_entry(row, columns, unused))
    if not entries:
        raise CptError(f"{source} holds no problems")
    for name in columns.unseen.values():
        raise CptError(f"{entries[0].place}: there is no column {name!r}")
    unused.refuse_by_content(source)
    entries = list(_with_one_spelling(entries, settings))
    problems = _gradable(_as_problems(entries, columns), entries, settings)
    notify(_summary(source, problems, columns, unused.names()))
    return problems


def _as_problems(entries: Sequence[Entry], columns: Columns) -> list[Problem]:
    choices = [entry.choice for entry in entries if entry.choice]
    letters = iter(letters_for(choices, columns.settings.answer_base))
    problems = []
    for name, entry in zip(_ids(entries, columns), entries, strict=True):
        gold = next(letters) if entry.choice else entry.gold
        problems.append(Problem(id=name, question=entry.question, answer=gold, task=entry.task))
    if any(each.task == "choice" and "," in (each.answer or "") for each in problems):
        # Said of every problem, or it would tell the model which have several.
        for at, problem in enumerate(problems):
            if problem.task == "choice":
                problems[at] = problem.replace(question=f"{problem.question}\n\n{SEVERAL_RIGHT}")
    return problems


def _gradable(
    problems: Sequence[Problem], entries: Sequence[Entry], settings: DatasetSettings
) -> list[Problem]:
    """Raises CptError for a gold that no answer can equal, unless `skip_ungradable` is set."""
    if settings.task == "text" or settings.scorer is not None:
        return list(problems)
    kept = [problem for problem in problems if not _is_ungradable(problem.answer)]
    if len(kept) == len(problems) or (kept and settings.skip_ungradable):
        return kept
    at = next(at for at, problem in enumerate(problems) if _is_ungradable(problem.answer))
    message = (
        f"{entries[at].place}: no answer can equal the gold {str(problems[at].answer)[:60]!r}, as "
        f"in {len(problems) - len(kept):,} of {len(problems):,} problems. "
        "Check dataset.answer_column."
    ) + to_use("task", "text", "To score free text with your own dataset.scorer")
    if kept:
        message += to_use("skip_ungradable", True, "To leave those out")
    raise CptError(message)


def _is_ungradable(gold: str | None) -> bool:
    return gold is not None and (is_prose(gold) or bool(NO_VALUE.fullmatch(gold)))


def _with_one_spelling(entries: Sequence[Entry], settings: DatasetSettings) -> Iterator[Entry]:
    """Reduces each list of spellings to its first. One such list shows what a file's lists are."""
    is_shown = any(entry.listed.is_respelt for entry in entries if entry.listed)
    given = settings.answer_list
    for entry in entries:
        if entry.listed is None or given == "parts" or not (given or is_shown):
            yield entry
        elif given or entry.listed.is_respelt or are_equal(entry.listed.items):
            yield replace(entry, gold=entry.listed.items[0])
        else:
            raise CptError(
                f"{entry.place}: the list {entry.listed.text[:60]!r} may be the parts of one "
                "answer, or spellings of it, as in other rows."
                + to_use("answer_list", "spellings", "To grade by the first of each list")
                + to_use("answer_list", "parts", "To ask for all of them")
            )


def count_problems(settings: DatasetSettings) -> int:
    return len(problem_keys(settings))


def problem_keys(settings: DatasetSettings) -> list[str]:
    """Lists the problems within `limit`. The sets that conf/ names are counted without the hub."""
    source = (settings.hub_id, settings.hub_config, settings.split)
    if settings.is_joined:
        parts = map(problem_keys, settings.parts)
        keys = [key for turn in zip_longest(*parts) for key in turn if key]
    elif settings.path is None and source in SIZES:
        keys = [f"{source} {number}" for number in range(SIZES[source])]
    else:
        keys = [problem.key for problem in load_problems(settings, lambda _: None)]
    return keys[: settings.limit]


def single_problem(question: str, answer: str | None, task: Task) -> Problem:
    question = checked_question(question, "cannot solve")
    gold = None if task == "code" else text_of(answer, "cannot solve", "the answer")
    if task == "text":
        return Problem(id="question", question=question, answer=gold, task=task)
    if gold and (letters := letters_named(question, gold)):
        gold, task = letters, "choice"
        if "," in letters:
            question += f"\n\n{SEVERAL_RIGHT}"
    return Problem(id="question", question=question, answer=gold and plain_number(gold), task=task)


def part_of(problem_id: str) -> str:
    """Returns the name of the part from which a joined dataset has this problem."""
    return problem_id.partition("/")[0]


def _load_part(part: DatasetSettings, notify: Notify) -> list[Problem]:
    def with_its_keys(message: str) -> str:
        keys = "|".join(DatasetSettings.model_fields)
        return re.sub(
            rf"\bdataset\.({keys})\b", lambda key: f"++dataset.parts.{part.name}.{key[1]}", message
        )

    try:
        problems = load_problems(part, lambda message: notify(with_its_keys(message)))
    except CptError as error:
        raise CptError(f"in the part {part.name}: {with_its_keys(str(error))}") from None
    return [each.replace(id=f"{part.name}/{each.id}") for each in problems[: part.limit]]


def _ids(entries: Sequence[Entry], columns: Columns) -> Iterator[str]:
    """Yields each row's id, or its number if it has none. Raises CptError for a repeated id."""
    given, places = {entry.id for entry in entries}, dict[str, str]()
    for number, entry in enumerate(entries, 1):
        name = entry.id or (f"row-{number}" if str(number) in given else str(number))
        if name in places:
            raise CptError(
                f"{entry.place}: the id {name!r} is already used at {places[name]}."
                + columns.to_ignore(list(columns.used["id"]), "the file's ids")
            )
        places[name] = entry.place
        yield name


def _summary(
    source: str, problems: Sequence[Problem], columns: Columns, unused: Sequence[str]
) -> str:
    used = [f"{role} from {' + '.join(names)}" for role, names in columns.used.items()]
    tasks = " and ".join(Counter(problem.task for problem in problems))
    golds = sum(problem.answer is not None for problem in problems)
    summary = (
        f"Read {len(problems):,} problems from {source}: {', '.join(used)}; task {tasks}; "
        f"{golds:,} have a gold"
    )
    if (different := len({problem.key for problem in problems})) < len(problems):
        summary += f"; equal questions are one problem, which leaves {different:,}"
    if unused:
        summary += f"; not used: {', '.join(unused)}"
    return summary.replace("\n", " ")


def _hub_rows(settings: DatasetSettings) -> Iterator[Row]:
    from datasets import load_dataset

    try:
        table = load_dataset(settings.hub_id, settings.hub_config, split=settings.split)
    except Exception as error:  # The hub's libraries raise a dozen unrelated kinds.
        raise CptError(
            f"cannot load {settings.hub_id} from the Hugging Face hub: {first_line(error)}\n"
            "A gated dataset needs its terms accepted and HF_TOKEN set. Without the hub, add "
            "dataset.path=FILE for a local copy (JSON Lines, JSON, CSV, Excel or Parquet)."
        ) from None
    for number, row in enumerate(table, 1):
        yield Row(f"{settings.hub_id}, row {number}", list(row.items()))
