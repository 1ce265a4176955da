"""The rows of a problem file of any kind, each with its place for messages."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.problems.json_rows import json_rows
from cpt_sgl.problems.rows import Row
from cpt_sgl.problems.sheets import Headers, Notify, delimited_rows, excel_rows
from cpt_sgl.settings import DatasetSettings
from cpt_sgl.text.files import check_size, read_pieces

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".parquet", ".xlsx")
MAX_BYTES = 8 * 2**30
MAX_ROWS = 100_000
ENCODING_ADVICE = " Or name its code page, for example dataset.encoding=cp1252"
LFS_POINTER = b"version https://git-lfs"
# Rows are unpacked in batches of about this size.
BATCH_BYTES = 2**23


def read_rows(
    path: Path, settings: DatasetSettings, headers: Headers, notify: Notify
) -> Iterator[Row]:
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
    pieces = read_pieces(path, MAX_BYTES, settings.encoding, ENCODING_ADVICE)
    if suffix == ".txt":
        start = next(pieces)
        pieces = chain([start], pieces)
        suffix = ".json" if re.match(r'\s*\[?\s*\{\s*"', start) else suffix
    if suffix == ".parquet":
        rows = _parquet(path)
    elif suffix == ".xlsx":
        rows = excel_rows(path, settings.sheet, headers, notify)
    elif "json" in suffix:
        rows = json_rows(path, pieces, headers.rate)
    else:
        rows = delimited_rows(path, pieces, headers, notify)
    for count, row in enumerate(rows, 1):
        if count > MAX_ROWS:
            raise CptError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
        yield row


def _parquet(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path, buffer_size=2**20) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if (size := sum(group.total_byte_size for group in groups)) > MAX_BYTES:
                raise CptError(f"{path} unpacks to more than {MAX_BYTES >> 20:,} MiB")
            count = min(256, max(1, BATCH_BYTES * file.metadata.num_rows // (size or 1)))
            rows = (row for batch in file.iter_batches(count) for row in batch.to_pylist())
            for number, row in enumerate(rows, 1):
                yield Row(f"{path}, row {number}", list(row.items()))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise CptError(f"{path} is not a readable Parquet file: {error}") from None
