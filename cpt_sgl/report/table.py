"""A table that can be shown in the page and saved as CSV."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cpt_sgl.records import Estimate, footnotes
from cpt_sgl.text import units


class RunName(NamedTuple):
    # As the user named the run.
    title: str
    # From its settings.
    label: str


Cell = str | float | None
Value = Cell | Estimate | RunName
# A spreadsheet would run a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")


@dataclass(frozen=True)
class Column:
    title: str
    # None for text.
    show: units.Format | None = None
    # It says what a row is about, so LaTeX never leaves it out without a word.
    is_label: bool = False

    @property
    def name(self) -> str:
        return column_name(self.title)

    def text(self, value: Value) -> str:
        if value is None:
            return units.UNDEFINED
        if isinstance(value, RunName):
            return value.title
        if isinstance(value, str) or self.show is None:
            return str(value)
        if isinstance(value, Estimate):
            return value.marked_mean(self.show)
        return self.show(value)

    def small_print(self, value: Value) -> str:
        """Returns a value's interval, or the settings of a run that has a name."""
        if isinstance(value, RunName) and value.label != value.title:
            return value.label
        if isinstance(value, Estimate) and value.low is not None and self.show:
            return units.interval(value.low, value.high, self.show)
        return ""


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    rows: list[Sequence[Value]] = field(default_factory=list)
    remarks: Sequence[str] = ()
    # The columns for LaTeX, the most important first. By default they are all, from the left.
    main: Sequence[Column] = ()

    def only(self, columns: Sequence[Column]) -> "Table":
        places = [self.columns.index(column) for column in columns]
        return Table(columns, [[row[at] for at in places] for row in self.rows], self.remarks)

    def footnotes(self) -> list[str]:
        values = (value for row in self.rows for value in row if isinstance(value, Estimate))
        return [*footnotes(values), *self.remarks]

    def save(self, path: Path) -> None:
        """Writes a CSV file with plain numbers, and more columns for intervals and standings."""
        extras = [_extras([row[at] for row in self.rows]) for at in range(len(self.columns))]
        header = [
            title
            for column, own in zip(self.columns, extras, strict=True)
            for title in (column.title, *(f"{column.title} {name}" for name in own))
        ]
        names = [next((v.title for v in row if isinstance(v, RunName)), None) for row in self.rows]
        rows = [
            [cell for value, own in zip(row, extras, strict=True) for cell in _cells(value, own)]
            for row in self.rows
        ]
        if any(names):
            header.append("name")
            rows = [[*row, name] for row, name in zip(rows, names, strict=True)]
        write_csv(path, header, rows)


def column_name(title: str) -> str:
    """Spells a heading for the command line: `Δ Pass@1, points` is `delta_pass@1`."""
    plain = title.replace("Δ", "delta").removesuffix(", points").replace("'", "")
    return "_".join(re.findall(r"[\w@]+", plain.lower()))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> None:
    # The byte-order mark makes Excel read the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(map(_as_data, row) for row in rows)


def _as_data(cell: Cell) -> Cell:
    if not isinstance(cell, str) or NEGATIVE_NUMBER.fullmatch(cell):
        return cell
    is_formula = cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def _extras(values: Sequence[Value]) -> list[str]:
    """Returns the fields of a column's estimates that get columns of their own."""
    estimates = [value for value in values if isinstance(value, Estimate)]
    extras = ["low", "high"] if estimates else []
    if any(each.standing != "exact" for each in estimates):
        extras.append("standing")
    return extras


def _cells(value: Value, extras: Sequence[str]) -> list[Cell]:
    if isinstance(value, Estimate):
        return [value.mean, *(getattr(value, name) for name in extras)]
    return [value.label if isinstance(value, RunName) else value, *(None for _ in extras)]
