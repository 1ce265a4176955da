"""A row of any problem file, and its cells as text."""

import ast
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

from cpt_sgl.errors import CptError

MOST_NESTING = 3


@dataclass(frozen=True)
class Row:
    place: str
    cells: Sequence[tuple[str, Any]]
    # Semicolon files come from places that write a decimal comma.
    decimal_comma: bool = False


def members(value: Any) -> Sequence[tuple[str, Any]] | None:
    """Returns the names and values in a JSON object or a struct, and None for anything else."""
    if isinstance(value, dict):
        return [(str(name), item) for name, item in value.items()]
    return None


def with_nested(cells: Sequence[tuple[str, Any]], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields each cell, and each member of a cell under a dotted name."""
    for name, value in cells:
        yield prefix + name, value
        if (inner := members(value)) and prefix.count(".") < MOST_NESTING:
            yield from with_nested(inner, f"{prefix}{name}.")


def is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, list | dict):
        return not value
    return value is None or (isinstance(value, float) and math.isnan(value))


def text_of(value: Any, place: str, column: str) -> str | None:
    if is_empty(value):
        return None
    if isinstance(value, list) and all(isinstance(item, str | int | float) for item in value):
        return ", ".join(str(text_of(item, place, column)) for item in value)
    if isinstance(value, float | Decimal):
        return format(Decimal(str(value)), "f")
    if not isinstance(value, str | int):
        raise CptError(f"{place}: {column} holds neither text nor a number")
    if re.search("[\ud800-\udfff]", text := str(value).strip()):
        raise CptError(f"{place}: the text is not valid Unicode")
    return text


def unprinted(text: str) -> Any:
    """Reads back a list or mapping of strings that Python, NumPy or JSON printed.

    Other text stays.
    """
    if not re.match(r"""\s*[\[{][\s\[]*['"]""", text):
        return text
    # LaTeX that was put between quotes as it is: its `\f` is no form feed.
    is_raw = re.search(r"\\(?!u[0-9a-f]{4})[A-Za-z]{2}", text.replace("\\\\", ""))
    source = text.strip().replace("\\", "\\\\") if is_raw else text.strip()
    # A NumPy array has no commas, and Python would join its strings.
    source = re.sub(r"""(?<=[^\s,\[]['"])\s+(?=['"])""", ", ", source)
    failures = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)
    with suppress(*failures), warnings.catch_warnings(action="ignore"):
        value = ast.literal_eval(source)
        return value if isinstance(value, list | dict) else text
    return text


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    """Normalises a column's name, so that `Correct Answer` equals `correctAnswer`."""
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", name.strip())
    return re.sub(r"[\s_-]+", "_", words.casefold())
