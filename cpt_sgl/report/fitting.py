"""Chooses a table's columns and line breaks, so that it fits a two-column page."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cpt_sgl.records import Estimate
from cpt_sgl.report.table import Column, Table, Value
from cpt_sgl.report.typesetting import width_of, wrapped

# In points. ACL's style has the narrowest page and column of the usual ones.
PAGE_WIDTH, COLUMN_WIDTH = 455, 219
FONT, SMALL_FONT, GAP = 8, 7, 8
# The widths at which names are wrapped, from the best to the worst.
TEXT_WIDTHS = (150, 120, 100, 85, 70)
HEADING_WIDTH = 42


@dataclass(frozen=True)
class Fitted:
    table: Table
    # Of each column, without the gap.
    widths: Sequence[float]

    @property
    def width(self) -> float:
        return sum(self.widths) + GAP * (len(self.widths) - 1)


def fitted(table: Table, chosen: Sequence[Column] | None = None) -> Fitted:
    """Keeps all `chosen` columns, or else as many of the table's main columns as fit."""
    if chosen is not None:
        return _narrowed(_with_labels(table, chosen))
    kept = [column for column in table.main or table.columns[1:] if not column.is_label]
    while True:
        found = _narrowed(_with_labels(table, [each for each in table.columns if each in kept]))
        if found.width <= PAGE_WIDTH or len(kept) <= 1:
            return found
        kept.pop()


def short_interval(column: Column, value: Value) -> str:
    """Returns a value's interval, with a unit that both ends have only once."""
    if not isinstance(value, Estimate):
        return ""
    low, to, high = column.small_print(value).partition(" to ")
    unit = low.lstrip("+-0123456789.,")
    if unit == high.lstrip("+-0123456789.,"):
        low = low.removesuffix(unit)
    return low + to + high


def _with_labels(table: Table, columns: Sequence[Column]) -> Table:
    """Adds the columns that tell the rows apart. One with a single value becomes a remark."""
    labels, constants = [], []
    for at, column in enumerate(table.columns):
        texts = {column.text(row[at]) for row in table.rows}
        if at == 0 or (column.is_label and len(texts) != 1):
            labels.append(column)
        elif column.is_label and column not in columns:
            constants.append(f"{column.title}: {texts.pop()}")
    narrow = table.only([*(each for each in labels if each not in columns), *columns])
    if constants:
        return replace(narrow, remarks=[f"In all rows, {'; '.join(constants)}.", *table.remarks])
    return narrow


def _narrowed(table: Table) -> Fitted:
    """Wraps the names as little as it takes to fit a column, or else the page."""
    options = []
    for limit in TEXT_WIDTHS:
        widths = [_width(table, at, limit) for at in range(len(table.columns))]
        options.append(Fitted(table, widths))
    for room in (COLUMN_WIDTH, PAGE_WIDTH):
        for option in options:
            if option.width <= room:
                return option
    return options[-1]


def _width(table: Table, at: int, text_width: float) -> float:
    column = table.columns[at]
    widths = []
    for row in table.rows:
        text = column.text(row[at])
        lines = [text] if column.show else wrapped(text, text_width, FONT)
        widths += [width_of(line, FONT) for line in lines]
        widths.append(width_of(short_interval(column, row[at]), SMALL_FONT))
    longest_word = max(width_of(word, FONT) for word in column.title.split())
    room = max([HEADING_WIDTH, min(text_width, longest_word), *widths])
    widths += [width_of(line, FONT) for line in wrapped(column.title, room, FONT)]
    return max(widths)
