"""Notes that are the same text, or of which one holds the other, once their markup is gone."""

import re
import unicodedata
from collections.abc import Sequence

_DELIMITERS_AND_SPACES = re.compile(r"\$|\\(?:left|right|q?quad|[,;:!])")
_BOX = re.compile(r"\\boxed\s*\{([^}]*)\}")


def bare(text: str) -> str:
    """Drops dollar signs, LaTeX's spacing and boxes, as the authors' code does to compare."""
    text = _DELIMITERS_AND_SPACES.sub(" ", unicodedata.normalize("NFKC", text))
    return " ".join(_BOX.sub(r" \1 ", text).split())


def one_holds_the_other(first: str, second: str) -> bool:
    return first != second and (first in second or second in first)


def same_texts(texts: Sequence[str]) -> list[list[int]]:
    """Returns the positions of texts that differ in markup alone, in groups with the shortest
    first.

    A text that is nothing but markup is in no group.
    """
    groups: dict[str, list[int]] = {}
    for position, text in enumerate(texts):
        if key := bare(text):
            groups.setdefault(key, []).append(position)
    return [sorted(group, key=lambda at: len(texts[at])) for group in groups.values()]
