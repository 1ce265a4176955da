"""A table as LaTeX, with booktabs."""

import re
from collections.abc import Iterable, Iterator, Sequence

from pylatexenc.latexencode import unicode_to_latex

from cpt_sgl.report import fitting
from cpt_sgl.report.fitting import FONT, SMALL_FONT, Fitted
from cpt_sgl.report.table import Column, Value
from cpt_sgl.report.typesetting import wrapped
from cpt_sgl.text import units

# Sizes in points keep the table's width the same in every document class.
NORMAL, SMALL = (rf"\fontsize{{{size}}}{{{size + 1.5}}}\selectfont" for size in (FONT, SMALL_FONT))
# TeX would print a bar as a dash, and may have only bitmaps of the other two in its text fonts.
SYMBOLS = {
    "|": r"\textbar{}",
    r"{\textdagger}": r"\ensuremath{\dagger}",
    r"{\texttimes}": r"\ensuremath{\times}",
}


def as_latex(fitted: Fitted) -> str:
    """Returns a `tabular`. Each interval stands below its value, in small print."""
    table = fitted.table
    columns = list(zip(table.columns, fitted.widths, strict=True))
    alignment = "".join(map(_side, table.columns))
    lines = [
        rf"% Needs \usepackage{{booktabs}}. About {fitted.width:.0f} pt wide: {_place(fitted)}.",
        rf"\begingroup{NORMAL}\setlength{{\tabcolsep}}{{{fitting.GAP / 2:g}pt}}%",
        rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}",
        r"\toprule",
        _row(_text(column.title, width, _side(column), "b") for column, width in columns),
        r"\midrule",
    ]
    for number, row in enumerate(table.rows):
        line = _row(_cell(*column, value) for column, value in zip(columns, row, strict=True))
        # Without a gap, a row of several lines would run into the next.
        if number and r"\begin{tabular}" in lines[-1]:
            lines.append(r"\addlinespace[2pt]")
        lines.append(line)
    lines += [r"\bottomrule", *_footnotes(fitted), r"\end{tabular}\endgroup"]
    return "\n".join(lines) + "\n"


def _place(fitted: Fitted) -> str:
    if fitted.width <= fitting.COLUMN_WIDTH:
        return "it fits one column, in a table"
    if fitted.width <= fitting.PAGE_WIDTH:
        return "it fits two columns, in a table*"
    return "it may not fit a page"


def _footnotes(fitted: Fitted) -> Iterator[str]:
    table = fitted.table
    notes = table.footnotes()
    if any(value is None for row in table.rows for value in row):
        notes.append(f"{units.UNDEFINED} undefined, or does not apply.")
    for note in notes:
        for line in wrapped(note, fitted.width, SMALL_FONT):
            text = f"{SMALL} {_escaped(line)}"
            yield rf"\multicolumn{{{len(table.columns)}}}{{@{{}}l@{{}}}}{{{text}}} \\"


def _side(column: Column) -> str:
    return "r" if column.show else "l"


def _cell(column: Column, width: float, value: Value) -> str:
    if not column.show:
        return _text(column.text(value), width, "l", "t")
    lines = [_escaped(column.text(value))]
    if interval := fitting.short_interval(column, value):
        lines.append(f"{SMALL} {_escaped(interval)}")
    return _stacked(lines, "r", "t")


def _text(text: str, width: float, side: str, baseline: str) -> str:
    return _stacked([_escaped(line) for line in wrapped(text, width, FONT)], side, baseline)


def _stacked(lines: Sequence[str], side: str, baseline: str) -> str:
    if len(lines) == 1:
        return lines[0]
    content = r" \\ ".join(f"{{{line}}}" for line in lines)
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}{content}\end{{tabular}}"


def _row(cells: Iterable[str]) -> str:
    # After a rule or a line break, TeX would take a first [ or * for an argument.
    return "{}" + " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    line = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text)
    escaped = str(unicode_to_latex(line, unknown_char_warning=False))
    for symbol, command in SYMBOLS.items():
        escaped = escaped.replace(symbol, command)
    # A hyphen before a digit is a minus.
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)
