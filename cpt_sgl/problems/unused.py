"""The columns that a file's problems do not use, and which of them look like part of a problem.

A column is judged by its name, and also by what it holds, since a passage may have any name.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import Enum
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.problems import names
from cpt_sgl.problems.columns import Cell, Cells, Columns, to_use
from cpt_sgl.problems.options import read_options
from cpt_sgl.problems.rows import key_of, unprinted


class Finding(Enum):
    SENTENCES = "holds sentences that the question lacks"
    TEXT = "holds text that the question lacks"
    NUMBERS = "holds numbers that the question lacks"
    OPTIONS = "looks like options"


LONGEST_OPTION = 500
SENTENCE_ENDS = (".", "!", "?", "。")

# The start of a long value tells enough.
LOOKED_AT = 2_000
# So many words make a text, even without a full stop. A title or a source needs more.
WORDS_OF_A_TEXT, WORDS_OF_A_LONG_TEXT = 6, 20
_WORD = re.compile(r"[\u3040-\u9fff]{2}|[^\W\d_]+(?:[-_/.:]+\w+)*")
_NUMBER = re.compile(r"(?<![\w.{])-?\d+(?:\.\d+)?")
_ONLY_NUMBERS = re.compile(r"[\s\[(]*-?\d+(?:\.\d+)?(?:[\s,;|\[\]()]+-?\d+(?:\.\d+)?)*[\s\])]*")


def refuse_by_name(cells: Cells, question: str, *, has_answer: bool, has_options: bool) -> None:
    """Raises CptError if the name of an unused column says that the problem needs it."""
    is_question_settled = cells.settings.question_column is not None or _is_gpqa(cells)
    for name, key, value in cells.left:
        words = names.words_of(key.rpartition(".")[2])
        if words & names.ABOUT or isinstance(value, dict | bool):
            continue
        if words & names.PICTURES:
            kind, use = "a picture, which we cannot show the model", ""
        elif words & names.LIKE_OPTIONS and not has_options:
            kind, use = "options", _advice_on_options(cells, name, value)
        elif words & names.LIKE_ANSWER and not has_answer and "solution" not in words:
            kind, use = "the answer", to_use("answer_column", name)
        elif words & names.LIKE_QUESTION and not words & names.LIKE_ANSWER:
            if is_question_settled or "." in key or _wraps(value, question):
                continue
            kind, use = "a part of the question", cells.columns.to_prepend(name)
            use += to_use("question_column", name, "To ask it instead")
        else:
            continue
        raise CptError(
            f"{cells.place}: the column {name!r} looks like {kind}.{use}"
            + cells.columns.to_ignore([name])
        )


def _advice_on_options(cells: Cells, name: str, value: Any) -> str:
    if names.words_of(key_of(name)) & names.LIKE_DISTRACTORS:
        return to_use("distractors", True, "To mix such wrong options with the answer")
    try:
        read_options(value, cells, [name])
    except CptError:
        return ""
    return to_use("options_column", name)


def _is_gpqa(cells: Cells) -> bool:
    """GPQA has dozens of spare columns, with earlier wordings and its validators' remarks."""
    return cells.keys.issuperset(names.WRONG_OPTIONS)


def _wraps(value: Any, question: str) -> bool:
    """Tells whether a text or a chat is a part of the question, or a prompt around it."""
    words = []
    for part in value if isinstance(value, list) else [value]:
        words += str(part.get("content") if isinstance(part, dict) else part).split()
    text, asked = " ".join(words), " ".join(question.split())
    return text in asked or asked.partition(" A) ")[0] in text


class UnusedColumns:
    """Collects the unused columns over all the rows of a file."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._rows = Counter[str]()
        self._findings = defaultdict[str, Counter[Finding]](Counter)

    def add(self, cells: Cells, question: str, gold: str | None, *, has_options: bool) -> None:
        """Records the cells of a row that no role has taken."""
        options = set() if has_options else _like_options(cells.left, gold)
        for name, _, value in cells.left:
            if isinstance(value, dict):
                continue
            self._rows[name] += 1
            if _is_gpqa(cells):
                continue
            if name in options:
                self._findings[name][Finding.OPTIONS] += 1
            elif finding := _finding_for(name, value, question, has_options=has_options):
                self._findings[name][finding] += 1

    def names(self) -> list[str]:
        """Returns their names. A mapping stands for its members, unless one of those is used."""
        used = self._columns.used_names()
        partly_used = {name.partition(".")[0] for name in used}
        found = []
        for name in self._rows:
            outer = name.partition(".")[0]
            if name not in used:
                found.append(name if outer in partly_used else outer)
        return list(dict.fromkeys(found))

    def refuse_by_content(self, source: str) -> None:
        """Raises CptError if the values of an unused column look like part of a problem."""
        used = self._columns.used_names()
        for name in self._findings:
            if name in used or (finding := self._verdict(name)) is None:
                continue
            if finding is Finding.OPTIONS:
                stem = _stem_of(name)
                columns = [each for each in self._findings if _stem_of(each) == stem]
                use = to_use("options_column", stem if len(columns) > 1 else name)
            else:
                columns, use = [name], self._columns.to_prepend(name)
            raise CptError(
                f"{source}: the column {name!r} is not used, but {finding.value}.{use}"
                + self._columns.to_ignore(columns)
            )

    def _verdict(self, name: str) -> Finding | None:
        counts, rows = self._findings[name], self._rows[name]
        # A list of tags fits a small gold in some rows by chance.
        if counts[Finding.OPTIONS] == rows:
            return Finding.OPTIONS
        # Only a few problems may have a passage.
        if counts[Finding.SENTENCES]:
            return Finding.SENTENCES
        if 2 * (counts[Finding.TEXT] + counts[Finding.NUMBERS]) >= rows:
            return max((Finding.TEXT, Finding.NUMBERS), key=counts.__getitem__)
        return None


def _like_options(cells: Sequence[Cell], gold: str | None) -> set[str]:
    """Returns the unused columns whose list or numbered series has a place that the gold names."""
    found, series = set(), defaultdict(list)
    for name, key, value in cells:
        if names.words_of(key) & (names.ABOUT | names.LIKE_EXPLANATION):
            continue
        value = unprinted(value)
        if isinstance(value, list) and _names_one_of(value, gold):
            found.add(name)
        series[_stem_of(name)].append((name, value))
    for columns in series.values():
        if _names_one_of([value for _, value in columns], gold):
            found |= {name for name, _ in columns}
    return found


def _stem_of(name: str) -> str:
    return re.sub(r"_?\d\d?$|_[a-z]$", "", key_of(name))


def _names_one_of(values: Sequence[Any], gold: str | None) -> bool:
    places = [*LETTERS[: len(values)], *map(str, range(len(values) + 1))]
    are_texts = all(
        isinstance(v, str) and len(v) < LONGEST_OPTION and "boxed" not in v for v in values
    )
    return are_texts and len(set(values)) > 1 and (gold or "").strip("()").upper() in places


def _finding_for(name: str, value: Any, question: str, *, has_options: bool) -> Finding | None:
    """Says why an unused value looks like part of its problem, if it does."""
    words = names.words_of(key_of(name))
    text = " ".join(_flat(value)[:LOOKED_AT].split())
    if words & (names.LIKE_ANSWER | names.LIKE_OPTIONS | names.LIKE_EXPLANATION):
        return None
    is_label = bool(words & names.ABOUT)
    if _ONLY_NUMBERS.fullmatch(text):
        numbers, asked = _NUMBER.findall(text), _NUMBER.findall(question)
        if set(numbers) <= set(asked):
            return None
        # One number is more often a level or a score, unless the question has a gap for it.
        has_gap = re.search(rf"[{{<\[$]{re.escape(name)}\b", question, re.IGNORECASE)
        # pandas saves its index under no name, and reads that back as `Unnamed: 0`.
        is_index = words <= {"unnamed"}
        is_bare = not (asked or has_options or is_label or is_index)
        if len(numbers) > 1 or has_gap or is_bare:
            return Finding.NUMBERS
    elif _is_text(text, value, is_label) and not _repeats(text, question):
        is_a_remark = is_label or words & names.LIKE_REMARK
        if text.endswith(SENTENCE_ENDS) and not is_a_remark:
            return Finding.SENTENCES
        return Finding.TEXT
    return None


def _flat(value: Any) -> str:
    if isinstance(value, dict):
        value = list(value.values())
    return " ".join(map(_flat, value[:50])) if isinstance(value, list) else str(value)[:LOOKED_AT]


def _is_text(text: str, value: Any, is_label: bool) -> bool:
    """Sentences, or several lines as of a table. A worked solution is neither."""
    if r"\boxed" in text or "####" in text:
        return False
    count = len(_WORD.findall(text))
    if count >= WORDS_OF_A_LONG_TEXT or is_label:
        return count >= WORDS_OF_A_LONG_TEXT
    is_sentence = count > 2 and text.endswith(SENTENCE_ENDS)
    if not isinstance(value, str):
        return is_sentence  # A list of a few words is a list of tags.
    return is_sentence or count >= WORDS_OF_A_TEXT or "\n" in value[:LOOKED_AT].strip()


def _repeats(text: str, question: str) -> bool:
    """Tells whether it is a part of the question, or the question with a little around it."""
    asked = " ".join(question.split())
    return text in asked or (asked in text and len(text) < len(asked) + 20)
