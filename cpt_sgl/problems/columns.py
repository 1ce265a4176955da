"""Which of a row's columns are its question, its options and its answer."""

from collections.abc import Sequence
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.problems import advice, names
from cpt_sgl.problems.options import Options, read_options
from cpt_sgl.problems.rows import Row, is_empty, key_of, members, text_of, with_nested
from cpt_sgl.problems.unused import Finding, UnusedColumns, finding_for, like_options
from cpt_sgl.settings import DatasetSettings

Groups = Sequence[Sequence[str]]


class Columns:
    """The column names to look for in one file, and which columns its rows have used."""

    def __init__(self, settings: DatasetSettings) -> None:
        self.settings = settings
        self.question = self._groups(settings.question_column, names.QUESTION)
        later = [names.LATER_ANSWER] if settings.infer_shapes else []
        usual = [*names.ANSWER[:2], *later, *names.ANSWER[2:]]
        self.answer = self._groups(settings.answer_column, usual)
        self.id = self._groups(settings.id_column, [names.ID])
        self.ignored = set(map(key_of, settings.ignore_columns))
        # By role, in the order of their first use.
        self.used: dict[str, dict[str, None]] = {}
        self.unused = UnusedColumns()
        given = (settings.answer_column, settings.id_column, settings.options_column)
        self.unseen = {key_of(name): name for name in (*given, *settings.context_columns) if name}

    def used_names(self) -> set[str]:
        return {name for of_a_role in self.used.values() for name in of_a_role}

    def rate(self, header: Sequence[str]) -> int:
        keys = set(map(key_of, header))
        known = {
            name for groups in (self.question, self.answer, self.id) for g in groups for name in g
        }
        asks = any(
            name.partition(".")[0] in keys or name in keys for g in self.question for name in g
        )
        return max(1, len(keys & known)) if asks else 0

    def _groups(self, chosen: str | None, usual: Groups) -> Groups:
        if chosen is not None:
            return [[key_of(chosen)]]
        return usual if self.settings.infer_columns else usual[:1]


class Cells:
    """The cells of one row. Each is taken for one role at most, such as question or answer."""

    def __init__(self, row: Row, columns: Columns) -> None:
        self.place, self.columns = row.place, columns
        found = [(name, key_of(name), value) for name, value in with_nested(row.cells)]
        self.keys = {key for _, key, _ in found}
        for key in self.keys:
            columns.unseen.pop(key, None)
        self.left = [
            (name, key, value)
            for name, key, value in found
            if not is_empty(value) and not {key, key.partition(".")[0]} & columns.ignored
        ]

    def peek(self, key: str) -> Any:
        """Returns that column's value or None, without taking it."""
        return next((value for _, own, value in self.left if own == key), None)

    def take(
        self, role: str, group: Sequence[str], *, nested: bool = False, whole: bool = False
    ) -> list[tuple[str, Any]]:
        """Takes the cells whose names are in `group` for a role, and returns their names and
        values.

        With `nested`, a member of another column counts too, if no column has the name.

        A mapping is read through its members, unless it is wanted `whole` or holds options.
        """
        found = [(name, value) for name, key, value in self.left if key in group]
        if not found and nested and self.columns.settings.infer_columns:
            found = [(n, value) for n, key, value in self.left if key.rpartition(".")[2] in group]
        if role != "options" and not whole:
            found = (
                [(n, v) for n, v in found if not members(v)]
                if self.columns.settings.infer_columns
                else found
            )
        for taken, _ in found:
            self.columns.used.setdefault(role, {})[taken] = None
            self.left = [c for c in self.left if not f"{c[0]}.".startswith(f"{taken}.")]
        return found

    def one_text(self, found: Sequence[tuple[str, Any]]) -> str | None:
        texts = {text_of(value, self.place, name) for name, value in found}
        if len(texts) > 1:
            raise CptError(
                f"{self.place}: the columns {' and '.join(repr(name) for name, _ in found)} hold "
                "different values for one field. Remove one from the file."
                + "".join(
                    advice.to_ignore(self.columns.settings, [name], repr(name))
                    for name, _ in found
                    if len({key_of(each) for each, _ in found}) > 1
                )
            )
        return texts.pop() if texts else None

    def options(self, value: Any, columns: Sequence[str]) -> Options:
        remedy = advice.to_ignore(self.columns.settings, columns, "the options")
        return read_options(value, self.place, ", ".join(columns), remedy)

    def note_the_rest(self, question: str, gold: str | None, *, has_options: bool) -> None:
        """Records the columns that no role has taken."""
        # GPQA has dozens, with earlier wordings and its validators' remarks.
        is_gpqa = set(names.WRONG_OPTIONS) <= self.keys
        options = set() if has_options else like_options([(n, v) for n, _, v in self.left], gold)
        for name, _, value in self.left:
            if not members(value):
                finding = finding_for(name, value, question, has_options=has_options)
                finding = Finding.OPTIONS if name in options else finding
                self.columns.unused.add(name, None if is_gpqa else finding)

    def refuse_lost_parts(self, question: str, *, has_answer: bool, has_options: bool) -> None:
        """Raises CptError if the name of an unused column says that the problem needs it."""
        for name, key, value in self.left:
            words = names.words_of(key.rpartition(".")[2])
            if words & names.ABOUT or members(value) or isinstance(value, bool):
                continue
            if words & names.PICTURES:
                self._refuse(name, "a picture, which we cannot show the model", "")
            elif words & names.LIKE_OPTIONS and not has_options:
                self._refuse(name, "options", _advice_on_options(name, value, words))
            elif words & names.LIKE_ANSWER and not has_answer and "solution" not in words:
                self._refuse(name, "the answer", advice.to_use("answer_column", name))
            elif words & names.LIKE_QUESTION and not words & names.LIKE_ANSWER:
                is_chosen = self.columns.settings.question_column is not None
                # GPQA keeps earlier wordings.
                is_spare = is_chosen or set(names.WRONG_OPTIONS) <= self.keys or "." in key
                if not is_spare and not _repeats(value, question):
                    parts = [*self.columns.settings.context_columns, name]
                    keys = advice.to_use("context_columns", parts, "To put it before the question")
                    keys += advice.to_use("question_column", name, "To ask it instead")
                    self._refuse(name, "a part of the question", keys)

    def _refuse(self, name: str, kind: str, use: str) -> None:
        raise CptError(
            f"{self.place}: the column {name!r} looks like {kind}.{use}"
            + advice.to_ignore(self.columns.settings, [name])
        )


def _advice_on_options(name: str, value: Any, words: set[str]) -> str:
    if words & names.LIKE_DISTRACTORS:
        return advice.to_use("distractors", True, "To mix such wrong options with the answer")
    try:
        read_options(value, "", "")
    except CptError:
        return ""
    return advice.to_use("options_column", name)


def _repeats(value: Any, question: str) -> bool:
    """Tells whether the column only wraps the question, or a part of it."""
    parts = value if isinstance(value, list) else [value]
    text = " ".join(
        " ".join(str(dict(members(p) or [("content", p)]).get("content")) for p in parts).split()
    )
    asked = " ".join(question.split())
    return text in asked or asked.partition(" A) ")[0] in text
