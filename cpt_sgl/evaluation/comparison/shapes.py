"""What an answer can be, once it is read."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Value:
    # A SymPy expression or matrix.
    formula: Any
    unit: str | None = None
    # The significant digits of a decimal, which may have been rounded.
    digits: int = 0
    # `4 m` is a product, which is a length only beside an answer that plainly is one.
    as_measure: "Value | None" = None


@dataclass(frozen=True)
class Numeral:
    """Digits that are not just a number: in a base, or with leading zeros."""

    digits: str
    base: str | None


@dataclass(frozen=True)
class Text:
    """A word, or whatever could not be read. It equals only itself."""

    text: str


@dataclass(frozen=True)
class Row:
    """Parts in a fixed order: a tuple, an interval, a ratio, or the pieces of a sentence."""

    # The brackets or the operator that joins the parts.
    kind: str
    parts: tuple["Shape", ...]


@dataclass(frozen=True)
class Listing:
    """A set in braces, or parts with commas, `and` or `or` between them."""

    parts: tuple["Shape", ...]
    joints: tuple[str, ...] = ()
    is_set: bool = False


@dataclass(frozen=True)
class Relation:
    """An equation or an inequality, or a chain of them."""

    sides: tuple["Shape", ...]
    signs: tuple[str, ...]


Shape = Value | Numeral | Text | Row | Listing | Relation

SENTENCE, RATIO, SET_BUILDER, SET_OPERATIONS = (
    "sentence",
    ":",
    "|",
    (r"\cup", r"\cap", r"\setminus"),
)
