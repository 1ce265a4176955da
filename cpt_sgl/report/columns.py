"""The columns that the user chose for the LaTeX tables, with `cpt report --columns`."""

from collections import defaultdict
from collections.abc import Sequence

from cpt_sgl.errors import CptError
from cpt_sgl.report.sections import Section
from cpt_sgl.report.table import Column, Table, column_name

ALL = "all"


def parse_columns(
    given: Sequence[Sequence[str]], sections: Sequence[Section]
) -> dict[str, list[str]]:
    """Returns the names of the columns by table. Raises CptError for an unknown name.

    `given` are pairs of a table and its columns, with commas between those.
    """
    # A report may have several tables of one name, and their columns may differ.
    known: dict[str, dict[str, None]] = defaultdict(dict)
    for section in sections:
        if section.table is not None:
            known[section.name] |= dict.fromkeys(each.name for each in section.table.columns)
    chosen: dict[str, list[str]] = defaultdict(list)
    for table, words in given:
        name = table.removesuffix(".tex")
        if name not in known:
            raise CptError(
                f"--columns: this report has no table {table!r}; choose from {', '.join(known)}"
            )
        for word in words.split(","):
            column = column_name(word)
            if column != ALL and column not in known[name]:
                raise CptError(
                    f"--columns: the table {name} has no column {word!r}; give {ALL}, or choose "
                    f"from {', '.join(known[name])}"
                )
            chosen[name] += known[name] if column == ALL else [column]
    return dict(chosen)


def columns_called(table: Table, names: Sequence[str]) -> list[Column]:
    """Returns those that the table has, in the order of `names`."""
    own = {column.name: column for column in table.columns}
    return [own[name] for name in dict.fromkeys(names) if name in own]
