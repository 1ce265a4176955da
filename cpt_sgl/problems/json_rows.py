"""Rows from JSON and JSON Lines, one at a time, so that a large file is never held whole."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.problems.rows import Pairs, RateHeader, Row

MAX_ROW_CHARACTERS = 2**29
_SPACE = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder(
    object_pairs_hook=Pairs, parse_float=str, parse_int=str, parse_constant=lambda _: None
)


def json_rows(path: Path, pieces: Iterator[str], rate: RateHeader) -> Iterator[Row]:
    """Reads an array of objects, objects one after the other, or one object that holds a table."""
    rows = _objects(_Scanner(path, pieces))
    first = list(islice(rows, 2))
    if len(first) == 1 and (table := _table(first[0].cells, rate)) is not None:
        return (Row(f"{path}, row {number}", cells) for number, cells in enumerate(table, 1))
    return chain(first, rows)


class _Scanner:
    def __init__(self, path: Path, pieces: Iterator[str]) -> None:
        self._path, self._pieces = path, pieces
        self._text, self._at, self._line = "", 0, 1

    @property
    def place(self) -> str:
        return f"{self._path}, line {self._line}"

    def peek(self) -> str:
        """Returns the next character that is no space; empty at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._move_to(space.end() if space else self._at)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        if self.peek() != character:
            return False
        self._at += 1
        return True

    def value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if is_cut and self._read_more():
                    continue
                self._move_to(error.pos)
                raise CptError(f"{self.place}: not valid JSON ({error.msg})") from None
            except RecursionError:
                raise CptError(f"{self.place}: nested too deeply") from None
            self._move_to(end)
            return value

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._at, position)
        self._at = position

    def _read_more(self) -> bool:
        """Doubles what is unread, so that a long row is not parsed over and over."""
        unread, more, size = len(self._text) - self._at, [], 0
        if unread > MAX_ROW_CHARACTERS:
            raise CptError(f"{self.place}: a row exceeds {MAX_ROW_CHARACTERS >> 20} MiB")
        for piece in self._pieces:
            more.append(piece)
            if (size := size + len(piece)) > unread:
                break
        if size:
            self._text, self._at = "".join([self._text[self._at :], *more]), 0
        return size > 0


def _objects(scanner: _Scanner) -> Iterator[Row]:
    in_array = scanner.take("[")
    while (character := scanner.peek()) and not (in_array and character == "]"):
        place, value = scanner.place, scanner.value()
        if not isinstance(value, Pairs):
            raise CptError(f"{place}: expected a JSON object with a question")
        yield Row(place, value)
        if in_array:
            scanner.take(",")
    if in_array and (not scanner.take("]") or scanner.peek()):
        raise CptError(f"{scanner.place}: the array is cut off, or text follows it")


def _table(cells: Sequence[tuple[str, Any]], rate: RateHeader) -> list[Pairs] | None:
    """Returns the rows of a table in one object, or None if it is no table.

    It knows the forms of pandas' `to_json`, columns as lists, and rows under a wrapping key.
    """
    named, values = dict(cells), [value for _, value in cells]

    def is_row(value: Any) -> bool:
        return isinstance(value, Pairs) and rate([name for name, _ in value]) > 0

    if not values:
        return None
    if rate(list(named)):
        if all(isinstance(value, Pairs) for value in values):
            columns = [(name, dict(value)) for name, value in cells]
            labels = dict.fromkeys(label for _, column in columns for label in column)
            if all(label.isdecimal() for label in labels):
                labels = dict.fromkeys(sorted(labels, key=int))
            if all(column.keys() == labels.keys() for _, column in columns):
                return [
                    Pairs((name, column[label]) for name, column in columns) for label in labels
                ]
        lists = all(type(value) is list and len(value) == len(values[0]) for value in values)
        if lists and any(isinstance(item, str) for item in values[0]):
            return [Pairs(zip(named, row, strict=False)) for row in zip(*values, strict=True)]
        return None
    header, data = named.get("columns"), named.get("data")
    if type(header) is list and type(data) is list and all(type(row) is list for row in data):
        return [Pairs(zip(map(str, header), row, strict=False)) for row in data]
    wrapped = [v for v in values if type(v) is list and v and all(map(is_row, v))]
    if len(wrapped) == 1:
        return wrapped[0]
    return values if all(map(is_row, values)) else None
