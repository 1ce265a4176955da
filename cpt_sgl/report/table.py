"""A table that can be shown in the page and saved as CSV."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cpt_sgl.records import Estimate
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


@dataclass(frozen=True)
class Column:
    title: str
    # None for text.
    show: units.Format | None = None

    def text(self, value: Value) -> str:
        if value is None:
            return units.UNDEFINED
        if isinstance(value, RunName):
            return value.title
        if isinstance(value, str) or self.show is None:
            return str(value)
        return self.show(value.mean if isinstance(value, Estimate) else value)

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

    def save(self, path: Path) -> None:
        """Writes a CSV file with plain numbers, and two more columns for each interval."""
        ranged = [
            any(isinstance(row[i], Estimate) for row in self.rows) for i in range(len(self.columns))
        ]
        header = [
            column.title + suffix
            for column, has_range in zip(self.columns, ranged, strict=True)
            for suffix in (("", " low", " high") if has_range else ("",))
        ]
        names = [next((v.title for v in row if isinstance(v, RunName)), None) for row in self.rows]
        rows = [
            [
                cell
                for value, has_range in zip(row, ranged, strict=True)
                for cell in _cells(value, has_range)
            ]
            for row in self.rows
        ]
        if any(names):
            header.append("name")
            rows = [[*row, name] for row, name in zip(rows, names, strict=True)]
        write_csv(path, header, rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> None:
    # The byte-order mark makes Excel read the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(map(_as_data, row) for row in rows)


def _as_data(cell: Cell) -> Cell:
    is_formula = isinstance(cell, str) and (
        cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS)
    )
    return f"'{cell}" if is_formula else cell


def _cells(value: Value, has_range: bool) -> Iterator[Cell]:
    if isinstance(value, Estimate):
        yield from (value.mean, value.low, value.high)
        return
    yield value.label if isinstance(value, RunName) else value
    if has_range:
        yield from (None, None)
