"""The columns that a file's problems do not use, and which of them look like part of a problem.

A passage may stand under any name, so a column is judged by what it holds.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from enum import Enum
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.problems import advice, names
from cpt_sgl.problems.rows import key_of, members, unprinted
from cpt_sgl.settings import DatasetSettings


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


class UnusedColumns:
    """Collects the unused columns over all the rows of a file."""

    def __init__(self) -> None:
        self._rows = Counter[str]()
        self._findings: dict[str, Counter[Finding]] = {}

    def add(self, name: str, finding: Finding | None) -> None:
        self._rows[name] += 1
        if finding is not None:
            self._findings.setdefault(name, Counter())[finding] += 1

    def names(self, used: Collection[str]) -> list[str]:
        """Returns their names. A mapping stands for its members, unless one of those is used."""
        partly_used = {name.partition(".")[0] for name in used}
        unused = (name for name in self._rows if name not in used)
        found = (n if n.partition(".")[0] in partly_used else n.partition(".")[0] for n in unused)
        return list(dict.fromkeys(found))

    def refuse_lost_parts(
        self, source: str, used: Collection[str], settings: DatasetSettings
    ) -> None:
        """Raises CptError if the values of an unused column look like part of a problem."""
        for name in self._findings:
            if name in used or (finding := self._verdict(name)) is None:
                continue
            if finding is Finding.OPTIONS:
                stem = _stem_of(name)
                columns = [each for each in self._findings if _stem_of(each) == stem]
                use = advice.to_use("options_column", stem if columns[1:] else name)
            else:
                columns, parts = [name], [*settings.context_columns, name]
                use = advice.to_use("context_columns", parts, "To put it before the question")
            raise CptError(
                f"{source}: the column {name!r} is not used, but {finding.value}.{use}"
                + advice.to_ignore(settings, columns)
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


def like_options(cells: Sequence[tuple[str, Any]], gold: str | None) -> set[str]:
    """Returns the unused columns whose list or numbered series has a place that the gold names."""
    found, series = set(), defaultdict(list)
    for name, value in cells:
        if names.words_of(key_of(name)) & (names.ABOUT | names.LIKE_EXPLANATION):
            continue
        value = unprinted(value) if isinstance(value, str) else value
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


def finding_for(name: str, value: Any, question: str, *, has_options: bool) -> Finding | None:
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
    if (pairs := members(value)) is not None:
        value = [item for _, item in pairs]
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
