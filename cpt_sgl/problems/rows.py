"""A row of any problem file, and its cells as text."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

from cpt_sgl.errors import CptError

MOST_NESTING = 3


class Digits(str):
    """A number in a JSON file, as it was written."""


@dataclass(frozen=True)
class Row:
    place: str
    cells: Sequence[tuple[str, Any]]
    # Semicolon files come from places that write a decimal comma.
    decimal_comma: bool = False


def with_nested(cells: Iterable[tuple[str, Any]], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields each cell, and each member of a cell under a dotted name."""
    for name, value in cells:
        yield f"{prefix}{name}", value
        if isinstance(value, dict) and prefix.count(".") < MOST_NESTING:
            yield from with_nested(value.items(), f"{prefix}{name}.")


def by_key(mapping: dict[Any, Any]) -> dict[str, Any]:
    return {key_of(str(name)): value for name, value in mapping.items()}


def first_of(mapping: dict[str, Any], *names: str) -> Any:
    return next((mapping[name] for name in names if name in mapping), None)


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


def unprinted(value: Any) -> Any:
    """Reads back a list or mapping of strings that Python, NumPy or JSON printed into a cell."""
    if not isinstance(value, str) or not re.match(r"""\s*[\[{][\s\[]*['"]""", value):
        return value
    source = value.strip()
    # LaTeX that was put between quotes as it is: its `\f` is no form feed.
    if re.search(r"\\(?!u[0-9a-f]{4})[A-Za-z]{2}", source.replace("\\\\", "")):
        source = source.replace("\\", "\\\\")
    # A NumPy array has no commas, and Python would join its strings.
    source = re.sub(r"""(?<=[^\s,\[]['"])\s+(?=['"])""", ", ", source)
    return literal_in(source) or value


def literal_in(source: str) -> list[Any] | dict[Any, Any] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(source)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return value if isinstance(value, list | dict) else None


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    """Normalises a column's name, so that `Correct Answer` equals `correctAnswer`."""
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", name.strip())
    return re.sub(r"[\s_-]+", "_", words.casefold())
