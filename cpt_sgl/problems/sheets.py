"""Rows under a header, from CSV, TSV and Excel files."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.problems import advice
from cpt_sgl.problems.headerless import SHAPES, asks, guessed_header
from cpt_sgl.problems.rows import RateHeader, Row, is_empty
from cpt_sgl.text.files import MAX_FILE_BYTES

HEADER_SEARCH = 30
NO_HEADER = (
    "Call the column question or problem, or give its name as dataset.question_column. "
    f"Without a header, the columns must be: {SHAPES}."
)

Notify = Callable[[str], None]
# A row's line or number, and its cells.
Numbered = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class Headers:
    rate: RateHeader
    may_be_missing: bool


@dataclass(frozen=True)
class _Header:
    # How many known names it has; 0 if there is no header to be had.
    rating: int
    number: int
    # For a sheet without one, the names that its cells suggest. `number` is then its first row's.
    guessed: Sequence[str] = ()


def delimited_rows(
    path: Path, pieces: Iterator[str], headers: Headers, notify: Notify
) -> Iterator[Row]:
    csv.field_size_limit(MAX_FILE_BYTES)
    start = next(pieces)
    delimiters = "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|"
    found = {d: _header(_records(path, io.StringIO(start), d, False), headers) for d in delimiters}
    delimiter = max(delimiters, key=lambda each: 0 if found[each].guessed else found[each].rating)
    if not found[delimiter].rating or found[delimiter].guessed:
        fitting = [each for each in delimiters if found[each].guessed]
        # A semicolon or a tab in every row is no accident, while a comma may be.
        delimiter = max(fitting or delimiters, key=lambda each: each != ",")
    if not found[delimiter].rating:
        first = start.strip().partition("\n")[0][:80]
        raise CptError(
            f"{path}, line 1: no header with a question column (the file begins {first!r}). "
            + NO_HEADER
        )
    records = _records(path, _lines(chain([start], pieces)), delimiter, True)
    hint = f"Is a cell missing, or a {delimiter!r} outside quotes?"
    for row in _under_header(f"{path}, line", records, found[delimiter], notify, hint):
        yield Row(row.place, row.cells, decimal_comma=delimiter == ";")


def excel_rows(path: Path, sheet: str | None, headers: Headers, notify: Notify) -> Iterator[Row]:
    """Reads the rows of that sheet, or else of the only one that has problems."""
    try:
        sheets = _sheets(path)
    except CptError:
        raise
    except Exception as error:  # A damaged workbook raises a dozen unrelated kinds.
        raise CptError(f"{path} is not a readable Excel file: {error}") from None
    found = {title: _header(rows, headers) for title, rows in sheets.items()}
    named = [title for title in sheets if sheet is None or title.casefold() == sheet.casefold()]
    if not named:
        raise CptError(f"{path} has no sheet {sheet!r}, only {', '.join(map(repr, sheets))}")
    titles = [title for title in named if found[title].rating]
    if not titles:
        raise CptError(f"{path}: no sheet has a header with a question column. {NO_HEADER}")
    if len(titles) > 1:
        choices = (advice.to_use("sheet", title, f"To read {title!r}") for title in titles)
        raise CptError(f"{path} has problems on {len(titles)} sheets.{''.join(choices)}")
    rows, header = sheets[titles[0]], found[titles[0]]
    yield from _under_header(f"{path}, row", rows, header, notify, "Give every column a name.")


def _sheets(path: Path) -> dict[str, list[Numbered]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 2 * MAX_FILE_BYTES:
            raise CptError(f"{path} unpacks to more than {2 * MAX_FILE_BYTES >> 20} MiB")
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write wrong ones.
        found = {
            sheet.title: [list(map(_shown, row)) for row in sheet.rows] for sheet in book.worksheets
        }
    width = max((len(row) for rows in found.values() for row in rows), default=0)
    return {
        title: [(n, row + [""] * (width - len(row))) for n, row in enumerate(rows, 1) if row]
        for title, rows in found.items()
    }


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


def _lines(pieces: Iterable[str]) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        *whole, rest = (rest + piece).split("\n")
        yield from (line + "\n" for line in whole)
    yield rest


def _records(path: Path, lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[Numbered]:
    reader, line = csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CptError(f"{path}, line {line}: a quotation mark is out of place ({error})") from None


def _header(records: Iterable[Numbered], headers: Headers) -> _Header:
    """Finds the header among the first rows, or guesses names for a sheet without one."""
    rows = [
        (n, [str(cell).strip() for cell in cells]) for n, cells in islice(records, HEADER_SEARCH)
    ]
    rated = (_Header(headers.rate(cells), number) for number, cells in rows)
    best = max(rated, key=lambda each: each.rating, default=_Header(0, 0))
    table = list(dropwhile(_is_title, (row for row in rows if any(row[1]))))
    if not headers.may_be_missing or not table:
        return best
    # Below the table's first row, a single known name may be an option that reads "input".
    fewest_names = 2 if best.number > table[0][0] else 1
    if best.rating >= fewest_names:
        return best
    filled = sorted({at for _, cells in table for at, cell in enumerate(cells) if cell})
    guessed = guessed_header(
        [[cells[at] for at in filled if at < len(cells)] for _, cells in table]
    )
    if guessed is None:
        return best
    names = dict(zip(filled, guessed, strict=True))
    return _Header(1, table[0][0], [names.get(at, "") for at in range(filled[-1] + 1)])


def _is_title(row: Numbered) -> bool:
    texts = list(filter(None, row[1]))
    return len(texts) == 1 and not asks(texts[0])


def _under_header(
    where: str, records: Iterable[Numbered], header: _Header, notify: Notify, hint: str
) -> Iterator[Row]:
    names = list(header.guessed)
    if names:
        read_as = ", ".join(filter(None, names))
        notify(f"{where} {header.number}: no header, so the columns are read as {read_as}")
    for number, cells in records:
        place = f"{where} {number}"
        if all(map(is_empty, cells)):
            continue
        if number < header.number:
            notify(f"{place}: skipped, since it stands above the header")
        elif number == header.number and not names:
            last = max(i for i, name in enumerate(cells) if not is_empty(name))
            names = list(map(str, cells[: last + 1]))
        elif list(cells[: len(names)]) == names:
            notify(f"{place}: skipped, since it repeats the header")
        elif len(cells) < len(names) or not all(map(is_empty, cells[len(names) :])):
            raise CptError(f"{place}: {len(cells)} cells under a header of {len(names)}. {hint}")
        else:
            yield Row(place, list(zip(names, cells, strict=False)))
