"""Rows from JSON Lines, JSON, CSV, TSV and Parquet files, each with its place for messages."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.textfile import MAX_FILE_BYTES, read_bytes, read_text

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".parquet")
MAX_ROWS = 100_000
HEADER_SEARCH = 30
ENCODING_ADVICE = ", or name its code page, for example dataset.encoding=cp1252"


@dataclass(frozen=True)
class Row:
    place: str
    # Pairs, because a name that occurs twice must not hide a column.
    cells: Sequence[tuple[str, Any]]
    # Semicolon files come from places that write a decimal comma.
    decimal_comma: bool = False


# Scores a candidate header: 0 if it has no question column, else how many names are known.
RateHeader = Callable[[Sequence[str]], int]


def read_rows(
    path: Path, encoding: str | None, rate: RateHeader, notify: Callable[[str], None]
) -> Iterator[Row]:
    suffix = path.suffix.lower()
    if path.is_file() and suffix not in SUFFIXES:
        raise CptError(f"{path}: a problem file's name must end in one of {', '.join(SUFFIXES)}")
    if suffix == ".parquet":
        rows = _parquet(path)
    else:
        text = read_text(path, encoding, ENCODING_ADVICE)
        is_json = "json" in suffix
        rows = _json(path, text) if is_json else _delimited(path, text, rate, notify)
    for count, row in enumerate(rows, 1):
        if count > MAX_ROWS:
            raise CptError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
        yield row


class _Pairs(list[tuple[str, Any]]):
    """A JSON object."""


def _json(path: Path, text: str) -> Iterator[Row]:
    """An array of objects, or objects one after the other, whatever the suffix says."""
    decoder = json.JSONDecoder(
        object_pairs_hook=_Pairs, parse_float=str, parse_int=str, parse_constant=lambda _: None
    )
    start = _skip(text, 0)
    in_array = text.startswith("[", start)
    position, line, counted = _skip(text, start + in_array), 1, 0
    while position < len(text) and not (in_array and text[position] == "]"):
        line, counted = line + text.count("\n", counted, position), position
        try:
            value, end = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise CptError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
        except RecursionError:
            raise CptError(f"{path}, line {line}: nested too deeply") from None
        if not isinstance(value, _Pairs):
            raise CptError(f"{path}, line {line}: expected a JSON object with a question")
        yield Row(f"{path}, line {line}", value)
        position = _skip(text, end)
        if in_array and text.startswith(",", position):
            position = _skip(text, position + 1)
    if in_array and text[position:].strip() != "]":
        line += text.count("\n", counted, position)
        raise CptError(f"{path}, line {line}: the array is cut off, or text follows it")


_SPACE = re.compile(r"[\s\ufeff]*")


def _skip(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    return space.end() if space else position


def _delimited(
    path: Path, text: str, rate: RateHeader, notify: Callable[[str], None]
) -> Iterator[Row]:
    csv.field_size_limit(MAX_FILE_BYTES)
    delimiter, header_line = _find_header(path, text, rate)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True, skipinitialspace=True)
    names: list[str] = []
    line = 1
    try:
        for cells in reader:
            place, start, line = f"{path}, line {line}", line, reader.line_num + 1
            if not any(cell.strip() for cell in cells):
                continue
            if start < header_line:
                notify(f"{place}: skipped, since it stands above the header")
            elif start == header_line:
                names = cells[: max(i for i, name in enumerate(cells) if name.strip()) + 1]
            elif cells[: len(names)] == names:
                notify(f"{place}: skipped, since it repeats the header")
            elif len(cells) < len(names) or any(cell.strip() for cell in cells[len(names) :]):
                raise CptError(
                    f"{place}: {len(cells)} cells under a header of {len(names)}. Is a cell "
                    f"missing, or a {delimiter!r} outside quotes?"
                )
            else:
                yield Row(place, list(zip(names, cells, strict=False)), delimiter == ";")
    except csv.Error as error:
        raise CptError(f"{path}, line {line}: a quotation mark is out of place ({error})") from None


def _find_header(path: Path, text: str, rate: RateHeader) -> tuple[str, int]:
    """The delimiter and line that give the most known column names."""
    best, found = 0, None
    for delimiter in "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        line = 1
        for cells in islice(reader, HEADER_SEARCH):
            if rate(cells) > best:
                best, found = rate(cells), (delimiter, line)
            line = reader.line_num + 1
    if found is None:
        first = text.strip().partition("\n")[0][:80]
        raise CptError(
            f"{path}, line 1: no header with a question column (the file begins {first!r}). Call "
            "the column question or problem, or set dataset.question_column."
        )
    return found


def _parquet(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(read_bytes(path)))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(group.total_byte_size for group in groups) > 10 * MAX_FILE_BYTES:
            raise CptError(f"{path} unpacks to more than {10 * MAX_FILE_BYTES >> 20} MiB")
        rows = (row for batch in file.iter_batches(256) for row in batch.to_pylist())
        for number, row in enumerate(rows, 1):
            yield Row(f"{path}, row {number}", list(row.items()))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise CptError(f"{path} is not a readable Parquet file: {error}") from None
