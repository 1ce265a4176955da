"""The costs of a run's results, read without their texts, which are gigabytes in a real study."""

import os
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from pydantic import ValidationError

from cpt_sgl.folder.reader import RunReader, is_torn
from cpt_sgl.records import Flops, Record, Result, Usage

BLOCK_BYTES, TAIL_BYTES = 2**18, 2**14
# A line as we write it ends with its costs. Within a text, these quotes would be escaped.
COSTS_START = b',"usage":'


class ResultCost(NamedTuple):
    flops: float
    requests: int
    # For `RunReader.result_at`.
    offset: int
    line: int


class _Tail(Record):
    usage: Usage
    flops: Flops


def result_costs(run: RunReader) -> Iterator[ResultCost]:
    """Yields the cost of each result that `run.results` would give. Raises CptError."""
    if not run.results_path.exists():
        return
    with run.results_path.open("rb") as file:
        for number, (start, end) in enumerate(pairwise(_line_bounds(file)), 1):
            size = min(TAIL_BYTES, end - start)
            tail = os.pread(file.fileno(), size, end - size)
            found: _Tail | Result
            try:
                found = _Tail.model_validate_json(b"{" + tail[tail.rfind(COSTS_START) + 1 :])
            except ValidationError:
                line = os.pread(file.fileno(), end - start, start)
                if not line.strip() or is_torn(line):
                    continue
                found = run.result_at(start, number)
            yield ResultCost(found.flops.exact.computed, found.usage.requests, start, number)


def _line_bounds(file: BinaryIO) -> Iterator[int]:
    yield (offset := 0)
    while block := file.read(BLOCK_BYTES):
        at = 0
        while at := block.find(b"\n", at) + 1:
            yield offset + at
        offset += len(block)
    yield offset
