"""Which of a row's columns are its question, its options and its answer."""

from collections.abc import Sequence
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.problems import names
from cpt_sgl.evaluation.problems.rows import Row, is_empty, key_of, members, text_of, with_nested
from cpt_sgl.settings import DatasetSettings

Groups = Sequence[Sequence[str]]


class Columns:
    """For one file. It remembers which columns it used, and which that may matter it did not."""

    def __init__(self, settings: DatasetSettings) -> None:
        self.settings = settings
        self.question = self._groups(settings.question_column, names.QUESTION)
        self.answer = self._groups(settings.answer_column, names.ANSWER)
        self.id = self._groups(settings.id_column, [names.ID])
        self.ignored = set(map(key_of, settings.ignore_columns))
        # By role, in the order of their first use.
        self.used: dict[str, dict[str, None]] = {}
        self.unused: dict[str, None] = {}
        given = (settings.answer_column, settings.id_column, settings.options_column)
        self.unseen = {key_of(name): name for name in (*given, *settings.context_columns) if name}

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
    """One row. What a role takes is no longer there for another."""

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

    def take(
        self, role: str, group: Sequence[str], *, nested: bool = False
    ) -> list[tuple[str, Any]]:
        """With `nested`, a member of another column counts too, if no column has the name."""
        found = [(name, value) for name, key, value in self.left if key in group]
        if not found and nested and self.columns.settings.infer_columns:
            found = [(n, value) for n, key, value in self.left if key.rpartition(".")[2] in group]
        if role != "options":
            # A mapping is read through its members.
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
                "different values for one field. Remove one, or choose with "
                "dataset.question_column or answer_column."
            )
        return texts.pop() if texts else None

    def account_for_the_rest(self, question: str, *, has_answer: bool, has_options: bool) -> None:
        """Refuses a column that may be a missing part, and notes one that can only be a spare."""
        for name, key, value in self.left:
            words = names.words_of(key.rpartition(".")[2])
            if words & names.ABOUT or members(value) or isinstance(value, bool):
                continue
            if words & names.PICTURES:
                self._refuse(name, "a picture, which we cannot show the model", "")
            elif words & names.LIKE_OPTIONS and not has_options:
                self._refuse(name, "options", f"dataset.options_column={name}")
            elif words & names.LIKE_ANSWER and not has_answer and "solution" not in words:
                self._refuse(name, "the answer", f"dataset.answer_column={name}")
            elif words & names.LIKE_QUESTION and not words & names.LIKE_ANSWER:
                is_chosen = self.columns.settings.question_column is not None
                # GPQA keeps earlier wordings.
                is_spare = is_chosen or set(names.WRONG_OPTIONS) <= self.keys or "." in key
                if not is_spare and not _repeats(value, question):
                    keys = f"dataset.question_column={name} or dataset.context_columns=[{name}]"
                    self._refuse(name, "a part of the question", keys)
            if words & (names.LIKE_QUESTION | names.LIKE_OPTIONS | names.LIKE_ANSWER):
                self.columns.unused[name] = None

    def _refuse(self, name: str, kind: str, use: str) -> None:
        raise CptError(
            f"{self.place}: the column {name!r} looks like {kind}. "
            + f"To use it, set {use}. " * bool(use)
            + f"To leave it out, set dataset.ignore_columns=[{name}]."
        )


def _repeats(value: Any, question: str) -> bool:
    """Whether the column only wraps the question, or a part of it."""
    parts = value if type(value) is list else [value]
    text = " ".join(
        " ".join(str(dict(members(p) or [("content", p)]).get("content")) for p in parts).split()
    )
    asked = " ".join(question.split())
    return text in asked or asked.partition(" A) ")[0] in text
