"""A table as LaTeX, with booktabs."""

import re
import textwrap
from collections.abc import Iterable

from pylatexenc.latexencode import unicode_to_latex

from cpt_sgl.records import Estimate
from cpt_sgl.report.table import Column, Table, Value

HEADING_WIDTH, FOOTNOTE_WIDTH = 12, 80


def as_latex(table: Table) -> str:
    """Returns a `tabular`. Each interval stands below its value, in small print."""
    alignment = ["r" if column.show else "l" for column in table.columns]
    headings = [
        _stacked(
            map(_escaped, textwrap.wrap(column.title, HEADING_WIDTH, break_long_words=False)),
            side,
            "b",
        )
        for column, side in zip(table.columns, alignment, strict=True)
    ]
    rows = [
        _row(_cell(column, value) for column, value in zip(table.columns, row, strict=True))
        for row in table.rows
    ]
    lines = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{''.join(alignment)}}}"]
    lines += [r"\toprule", _row(headings), r"\midrule", *rows, r"\bottomrule"]
    for note in table.footnotes():
        for line in textwrap.wrap(note, FOOTNOTE_WIDTH):
            lines.append(
                rf"\multicolumn{{{len(alignment)}}}{{l}}{{\scriptsize {_escaped(line)}}} \\"
            )
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"


def _cell(column: Column, value: Value) -> str:
    text = _escaped(column.text(value))
    if isinstance(value, Estimate) and (interval := column.small_print(value)):
        return _stacked([text, rf"\scriptsize {_escaped(interval)}"], "r", "t")
    return text


def _stacked(lines: Iterable[str], side: str, baseline: str) -> str:
    content = r" \\ ".join(f"{{{line}}}" for line in lines)
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}{content}\end{{tabular}}"


def _row(cells: Iterable[str]) -> str:
    # After a rule or a line break, TeX would take a first [ or * for an argument.
    return "{}" + " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    line = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text)
    escaped = str(unicode_to_latex(line, unknown_char_warning=False))
    # TeX would print a bar as a dash, and a hyphen before a digit is a minus.
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped.replace("|", r"\textbar{}"))
