"""Which of a row's columns are its question, its options and its answer."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.problems import names
from cpt_sgl.problems.rows import Row, is_empty, key_of, text_of, with_nested
from cpt_sgl.settings import DatasetSettings
from cpt_sgl.text.overrides import for_shell

Groups = Sequence[Sequence[str]]


def to_use(key: str, value: object, purpose: str = "To use it") -> str:
    """Advises an override that can be pasted into a shell, on a line of its own."""
    return f"\n{purpose}, add {for_shell(f'dataset.{key}', value)}"


class Columns:
    """The column names to look for in one file, and which columns its rows have used."""

    def __init__(self, settings: DatasetSettings) -> None:
        self.settings = settings
        self.question = _chosen_or(settings.question_column, names.QUESTION)
        self.answer = _chosen_or(settings.answer_column, names.ANSWER)
        self.id = _chosen_or(settings.id_column, names.ID)
        self.ignored = set(map(key_of, settings.ignore_columns))
        # By role, in the order of their first use.
        self.used: dict[str, dict[str, None]] = {}
        # The columns that a key names, until a row has them.
        given = (settings.answer_column, settings.id_column, settings.options_column)
        self.unseen = {key_of(name): name for name in (*given, *settings.context_columns) if name}

    def used_names(self) -> set[str]:
        return {name for of_a_role in self.used.values() for name in of_a_role}

    def rate(self, header: Sequence[str]) -> int:
        """Scores a possible header: 0 without a question column, else its number of known names."""
        keys = set(map(key_of, header))
        questions = set(chain(*self.question))
        outer = {name.partition(".")[0] for name in questions}
        if not keys & (questions | outer):
            return 0
        return max(1, len(keys & set(chain(questions, *self.answer, *self.id))))

    def to_ignore(self, columns: Sequence[str], what: str = "it") -> str:
        """Advises to leave these columns out, with those that are left out already."""
        every = [*self.settings.ignore_columns, *columns]
        return to_use("ignore_columns", every, f"To leave {what} out")

    def to_prepend(self, column: str) -> str:
        every = [*self.settings.context_columns, column]
        return to_use("context_columns", every, "To put it before the question")


def _chosen_or(chosen: str | None, usual: Groups) -> Groups:
    return usual if chosen is None else [[key_of(chosen)]]


class Cell(NamedTuple):
    name: str
    key: str
    value: Any


class Cells:
    """The cells of one row. Each is taken for one role at most, such as question or answer."""

    def __init__(self, row: Row, columns: Columns) -> None:
        self.place, self.columns, self.settings = row.place, columns, columns.settings
        self.keys: set[str] = set()
        self.left: list[Cell] = []
        for name, value in with_nested(row.cells):
            key = key_of(name)
            self.keys.add(key)
            columns.unseen.pop(key, None)
            is_ignored = key in columns.ignored or key.partition(".")[0] in columns.ignored
            if not is_ignored and not is_empty(value):
                self.left.append(Cell(name, key, value))

    def peek(self, key: str) -> Any:
        """Returns that column's value or None, without taking it."""
        return next((cell.value for cell in self.left if cell.key == key), None)

    def take(
        self, role: str, group: Sequence[str], *, nested: bool = False, whole: bool = False
    ) -> list[tuple[str, Any]]:
        """Takes the cells whose names are in `group`, and returns their names and values.

        With `nested`, a member of another column counts too, if no column has the name. A mapping
        is left for its members to be taken, unless it is wanted `whole` or holds options.
        """
        found = [cell for cell in self.left if cell.key in group]
        if nested and not found:
            found = [cell for cell in self.left if cell.key.rpartition(".")[2] in group]
        if role != "options" and not whole:
            found = [cell for cell in found if not isinstance(cell.value, dict)]
        for taken in found:
            self.columns.used.setdefault(role, {})[taken.name] = None
            self.left = [c for c in self.left if not f"{c.name}.".startswith(f"{taken.name}.")]
        return [(cell.name, cell.value) for cell in found]

    def take_first(self, role: str, groups: Groups) -> list[tuple[str, Any]]:
        """Takes the cells of the first group that has any."""
        for group in groups:
            if found := self.take(role, group):
                return found
        return []

    def one_text(self, found: Sequence[tuple[str, Any]]) -> str | None:
        """Returns the text that these cells share. Raises CptError if they differ."""
        texts = {text_of(value, self.place, name) for name, value in found}
        if len(texts) < 2:
            return next(iter(texts), None)
        columns = [name for name, _ in found]
        message = (
            f"{self.place}: the columns {' and '.join(map(repr, columns))} hold different values "
            "for one field. Remove one from the file."
        )
        if len(set(map(key_of, columns))) > 1:
            message += "".join(self.columns.to_ignore([name], repr(name)) for name in columns)
        raise CptError(message)
