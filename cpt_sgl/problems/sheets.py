"""Rows under a header, from CSV, TSV and Excel files.

pandas would hide what we must report: it pads a short row, and reads `#DIV/0!` as an empty cell.
"""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.problems.columns import Columns, to_use
from cpt_sgl.problems.rows import Row, is_empty
from cpt_sgl.text.files import MAX_FILE_BYTES

# The header is looked for in this many rows, which may span this many lines.
HEADER_ROWS, HEADER_LINES = 30, 1000
NO_HEADER = (
    "Add a header such as question,answer, or name the column as dataset.question_column. "
    "Without a header, a row must be an optional id, the question, any options, and the answer: "
    "a letter after options, and otherwise a number in the first row."
)
_NUMBER = re.compile(r"[-+$]?[\d.,/]*\d%?")

Notify = Callable[[str], None]
# A row's line or number, and its cells.
Numbered = tuple[int, Sequence[Any]]


class _Header(NamedTuple):
    number: int
    names: Sequence[str]
    # How many of the names are known. 0 for a sheet without a header, whose first row is `number`.
    rating: int


def delimited_rows(
    path: Path, lines: Iterator[str], columns: Columns, notify: Notify
) -> Iterator[Row]:
    """Reads the rows with the delimiter that gives the best header."""
    csv.field_size_limit(MAX_FILE_BYTES)
    start = list(islice(lines, HEADER_LINES))
    headers = {}
    for delimiter in "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|":
        if header := _find_header(_records(path, start, delimiter, strict=False), columns):
            headers[delimiter] = header
    if not headers:
        first = "".join(start).strip().partition("\n")[0][:80]
        raise CptError(
            f"{path}, line 1: no header with a question column (the file begins {first!r}). "
            + NO_HEADER
        )
    # Without a header, a semicolon or a tab in every row is no accident, while a comma may be.
    delimiter = max(headers, key=lambda each: headers[each].rating or (each != ",") / 2)
    records = _records(path, chain(start, lines), delimiter, strict=True)
    hint = f"Is a cell missing, or a {delimiter!r} outside quotes?"
    for row in _under_header(f"{path}, line", records, headers[delimiter], notify, hint):
        yield Row(row.place, row.cells, decimal_comma=delimiter == ";")


def _records(path: Path, lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[Numbered]:
    reader = csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CptError(f"{path}, line {line}: a quotation mark is out of place ({error})") from None


def excel_rows(path: Path, columns: Columns, notify: Notify) -> Iterator[Row]:
    """Reads the rows of `dataset.sheet`, or else of the only sheet that has problems."""
    try:
        sheets = _sheets(path)
    except Exception as error:  # A damaged workbook raises a dozen unrelated kinds.
        raise CptError(f"{path} is not a readable Excel file: {error}") from None
    titles = list(sheets)
    if (chosen := columns.settings.sheet) is not None:
        titles = [title for title in sheets if title.casefold() == chosen.casefold()]
        if not titles:
            raise CptError(f"{path} has no sheet {chosen!r}, only {', '.join(map(repr, sheets))}")
    headers = {}
    for title in titles:
        if header := _find_header(sheets[title], columns):
            headers[title] = header
    if not headers:
        raise CptError(f"{path}: no sheet has a header with a question column. {NO_HEADER}")
    if len(headers) > 1:
        choices = (to_use("sheet", title, f"To read {title!r}") for title in headers)
        raise CptError(f"{path} has problems on {len(headers)} sheets.{''.join(choices)}")
    title, header = headers.popitem()
    return _under_header(f"{path}, row", sheets[title], header, notify, "Give every column a name.")


def _sheets(path: Path) -> dict[str, list[Numbered]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 2 * MAX_FILE_BYTES:
            raise ValueError(f"it unpacks to more than {2 * MAX_FILE_BYTES >> 20} MiB")
    sheets: dict[str, list[Numbered]] = {}
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs write wrong ones.
            rows = [list(map(_shown, row)) for row in sheet.rows]
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [
                (number, row + [""] * (width - len(row)))
                for number, row in enumerate(rows, 1)
                if row
            ]
    return sheets


def _shown(cell: Any) -> Any:
    """Returns a cell's value as the sheet shows it.

    A date stays one, so that it is refused: Excel makes dates of answers such as 1/2.
    """
    if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
        return f"{100 * cell.value:.12g}%"
    if isinstance(cell.value, float):
        return float(f"{cell.value:.15g}")
    if isinstance(cell.value, datetime.date):
        return cell.value
    return "" if cell.value is None else str(cell.value)


def _find_header(records: Iterable[Numbered], columns: Columns) -> _Header | None:
    """Returns the row with the most known names, or the usual names of a sheet without any."""
    rows = []
    for number, cells in islice(records, HEADER_ROWS):
        texts = [str(cell).strip() for cell in cells]
        if any(texts):
            rows.append(_Header(number, texts, columns.rate(texts)))
    named = max((row for row in rows if row.rating), key=lambda row: row.rating, default=None)
    table = list(dropwhile(_is_title, rows))
    if columns.settings.question_column is not None or not table:
        return named
    # Below the table's first row, a single known name may be an option that reads "input".
    if named and (named.rating > 1 or named.number <= table[0].number):
        return named
    if names := usual_header([row.names for row in table]):
        return _Header(table[0].number, names, 0)
    return named


def usual_header(rows: Sequence[Sequence[str]]) -> list[str] | None:
    """Names the columns of rows without a header, as MMLU's and MGSM's are.

    Returns None if they have another shape, or if the first may be a header in other words.
    """
    if len({len(row) for row in rows}) != 1:
        return None
    cells = list(zip(*rows, strict=True))
    filled = [at for at, column in enumerate(cells) if any(column)]
    names = [""] * len(cells)
    if len(filled) > 2 and all(re.fullmatch(r"[\w./-]*\d[\w./-]*", c) for c in cells[filled[0]]):
        names[filled.pop(0)] = "id"
    if len(filled) < 2:
        return None
    question, *options, answer = filled
    asked = rows[0][question]
    if _NUMBER.fullmatch(asked):
        return None
    if not options:
        # A label such as `Week,3` is short. Chinese has no spaces.
        is_label = len(asked.split()) < 3 and len(asked) < 16 and not re.search(r"[?=+]", asked)
        fits = _asks(asked) or bool(_NUMBER.fullmatch(rows[0][answer]) and not is_label)
    elif 2 <= len(options) <= len(LETTERS):
        letter = f"[A-{LETTERS[len(options) - 1]}]"
        letters = re.compile(f"{letter.lower()}|{letter}(?:[,; ]*{letter})*")
        fits = all(map(letters.fullmatch, cells[answer]))
    else:
        fits = False
    if not fits:
        return None
    for at, name in zip(filled, ["question", *LETTERS[: len(options)], "answer"], strict=True):
        names[at] = name
    return names


def _is_title(row: _Header) -> bool:
    texts = list(filter(None, row.names))
    return len(texts) == 1 and not _asks(texts[0])


def _asks(text: str) -> bool:
    """Tells whether a text is a question, and so neither a title nor a column's name."""
    return "?" in text and len(text.split()) > 2


def _under_header(
    where: str, records: Iterable[Numbered], header: _Header, notify: Notify, hint: str
) -> Iterator[Row]:
    names = list(header.names)
    while not names[-1]:
        names.pop()
    if not header.rating:
        read_as = ", ".join(filter(None, names))
        notify(f"{where} {header.number}: no header, so the columns are read as {read_as}")
    for number, cells in records:
        place = f"{where} {number}"
        if all(map(is_empty, cells)) or (header.rating and number == header.number):
            continue
        if number < header.number:
            notify(f"{place}: skipped, since it stands above the header")
        elif [str(cell).strip() for cell in cells[: len(names)]] == names:
            notify(f"{place}: skipped, since it repeats the header")
        elif len(cells) < len(names) or not all(map(is_empty, cells[len(names) :])):
            raise CptError(f"{place}: {len(cells)} cells under a header of {len(names)}. {hint}")
        else:
            yield Row(place, list(zip(names, cells, strict=False)))
