"""A table that can be shown in the page and saved as CSV."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cpt_sgl.records import Estimate
from cpt_sgl.text import units

Value = str | float | Estimate | None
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
        if isinstance(value, str) or self.show is None:
            return str(value)
        return self.show(value.mean if isinstance(value, Estimate) else value)

    def spread(self, value: Value) -> str:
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
        # The byte-order mark makes Excel read the file as UTF-8.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(header)
            for row in self.rows:
                writer.writerow(c for v, r in zip(row, ranged, strict=True) for c in _cells(v, r))


def _cells(value: Value, has_range: bool) -> Iterator[str | float | None]:
    if isinstance(value, Estimate):
        yield from (value.mean, value.low, value.high)
        return
    is_formula = isinstance(value, str) and (
        value.startswith(FORMULA_STARTS) or value.lstrip().startswith(FORMULA_STARTS)
    )
    yield f"'{value}" if is_formula else value
    if has_range:
        yield from (None, None)
