"""The rows of a problem file of any kind, each with its place for messages."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.problems.columns import Columns
from cpt_sgl.problems.rows import Digits, Row
from cpt_sgl.problems.sheets import Notify, delimited_rows, excel_rows
from cpt_sgl.text.files import check_size, read_lines

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".parquet", ".xlsx")
MAX_BYTES = 8 * 2**30
MAX_ROWS = 100_000
ENCODING_ADVICE = " Or name its code page, for example dataset.encoding=cp1252"
LFS_POINTER = b"version https://git-lfs"
# Small, since a row with a program's test cases can have many megabytes.
PARQUET_BATCH_ROWS = 16
# The items of an array are parsed one by one, so that each has its line.
_VALUE_START = re.compile(r"[^\s,\[\]]")


def read_rows(path: Path, columns: Columns, notify: Notify) -> Iterator[Row]:
    suffix = path.suffix.lower()
    check_size(path, MAX_BYTES)
    if path.is_file():
        if suffix not in SUFFIXES:
            raise CptError(
                f"{path}: a problem file's name must end in one of {', '.join(SUFFIXES)}"
            )
        with path.open("rb") as file:
            if LFS_POINTER in file.read(len(LFS_POINTER) + 3):
                raise CptError(f"{path} is a Git LFS pointer, not the data: run `git lfs pull`")
    lines = read_lines(path, MAX_BYTES, columns.settings.encoding, ENCODING_ADVICE)
    if suffix == ".txt":
        # Excel gives this name to tables, and LogiQA to JSON Lines.
        start = list(islice(lines, 5))
        lines = chain(start, lines)
        if re.match(r'\s*\[?\s*\{\s*"', "".join(start)):
            suffix = ".json"
    if suffix == ".parquet":
        rows = _parquet_rows(path)
    elif suffix == ".xlsx":
        rows = excel_rows(path, columns, notify)
    elif "json" in suffix:
        rows = _json_rows(path, lines, columns)
    else:
        rows = delimited_rows(path, lines, columns, notify)
    for count, row in enumerate(rows, 1):
        if count > MAX_ROWS:
            raise CptError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
        yield row


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path, buffer_size=2**20) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if sum(group.total_byte_size for group in groups) > MAX_BYTES:
                raise CptError(f"{path} unpacks to more than {MAX_BYTES >> 20:,} MiB")
            batches = (batch.to_pylist() for batch in file.iter_batches(PARQUET_BATCH_ROWS))
            for number, row in enumerate(chain.from_iterable(batches), 1):
                yield Row(f"{path}, row {number}", list(row.items()))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise CptError(f"{path} is not a readable Parquet file: {error}") from None


def _json_rows(path: Path, lines: Iterator[str], columns: Columns) -> Iterator[Row]:
    """Reads objects one after the other, or in an array, or one that holds a whole table."""
    values = _json_values(path, lines)
    first = list(islice(values, 2))
    if len(first) == 1 and (table := _table_in(first[0][1], columns)) is not None:
        first = [(f"{path}, row {number}", row) for number, row in enumerate(table, 1)]
    for place, value in chain(first, values):
        if not isinstance(value, dict):
            raise CptError(f"{place}: expected a JSON object with a question")
        yield Row(place, list(value.items()))


def _json_values(path: Path, lines: Iterator[str]) -> Iterator[tuple[str, Any]]:
    """Yields each value with its place. JSON Lines, which can be gigabytes, are not held whole."""
    # Numbers keep their digits, and NaN is an empty cell.
    decoder = json.JSONDecoder(
        object_pairs_hook=_object,
        parse_float=Digits,
        parse_int=Digits,
        parse_constant=lambda _: None,
    )
    for first_line, text in enumerate(lines, 1):
        bare = text.strip()
        if bare and not (bare.startswith("{") and bare.endswith("}")):
            text += "".join(lines)
        line, start, end = first_line, 0, 0
        while found := _VALUE_START.search(text, end):
            line += text.count("\n", start, found.start())
            start = found.start()
            try:
                value, end = decoder.raw_decode(text, start)
            except json.JSONDecodeError as error:
                line = first_line + error.lineno - 1
                raise CptError(f"{path}, line {line}: not valid JSON ({error.msg})") from None
            except (ValueError, RecursionError) as error:
                raise CptError(f"{path}, line {line}: {error}") from None
            yield f"{path}, line {line}", value
        if bare.startswith("[") and "]" not in text[end:]:
            raise CptError(f"{path}, line {line}: the array is cut off after this item")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuses a repeated name, which would hide a column."""
    named = dict(pairs)
    for name, value in pairs:
        if named[name] != value:
            raise ValueError(f"an object has two different values for {name!r}")
    return named


def _table_in(value: Any, columns: Columns) -> list[Any] | None:
    """Returns the rows of a table, or None if the value is no table.

    It knows the forms of pandas' `to_json`, columns as lists, and rows under one key.
    """

    def are_rows(items: Any) -> bool:
        if not items or not isinstance(items, list):
            return False
        return all(isinstance(item, dict) and columns.rate(list(item)) for item in items)

    if not isinstance(value, dict):
        return None
    if columns.rate(list(value)):
        return _by_column(value)
    header, data = value.get("columns"), value.get("data")
    is_split = isinstance(header, list) and isinstance(data, list)
    if is_split and all(isinstance(row, list) for row in value["data"]):
        return [dict(zip(map(str, value["columns"]), row, strict=False)) for row in value["data"]]
    items = list(value.values())
    wrapped = list(filter(are_rows, items))
    if len(wrapped) == 1:
        return list(wrapped[0])
    return items if are_rows(items) else None


def _by_column(table: dict[str, Any]) -> list[Any] | None:
    """Returns the rows of columns that are all lists of one length, or mappings of one index."""
    first, *others = table.values()
    if isinstance(first, list) and any(isinstance(item, str) for item in first):
        index: list[Any] = list(range(len(first)))
        is_table = all(isinstance(each, list) and len(each) == len(first) for each in others)
    elif isinstance(first, dict):
        index = sorted(first, key=int) if all(map(str.isdecimal, first)) else list(first)
        is_table = all(isinstance(each, dict) and each.keys() == first.keys() for each in others)
    else:
        return None
    if not is_table:
        return None
    return [{name: column[at] for name, column in table.items()} for at in index]
