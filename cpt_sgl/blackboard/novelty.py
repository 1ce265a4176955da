"""What a sentence embedding overlooks: "n is even" and "n is odd" look alike to it."""

import re
from collections import Counter

_NUMBER = re.compile(r"(?:(?<![\w)\]}])-)?\d+(?:\.\d+)?")
_MARKS = {
    mark: re.compile(pattern, re.IGNORECASE)
    for mark, pattern in {
        "not": r"\b(?:not|no|never|none|cannot|neither|impossible|false)\b|n['’]t\b|≠|!=|\\neq?\b",
        "<": r"<(?!=)|\\lt\b|\b(?:less|smaller|fewer|below)\b",
        ">": r"(?<![-=])>(?!=)|\\gt\b|\b(?:greater|larger|bigger|above|exceeds?)\b",
        "≤": r"<=|≤|\\leq?(?:slant)?\b|\bat most\b",
        "≥": r">=|≥|\\geq?(?:slant)?\b|\bat least\b",
        "even": r"\beven\b",
        "odd": r"\bodd\b",
        "positive": r"(?<!non-)\bpositive\b",
        "negative": r"(?<!non-)\bnegative\b",
        "increasing": r"\bincreas",
        "decreasing": r"\bdecreas",
        "maximum": r"\bmax",
        "minimum": r"\bmin(?:im|\b)",
    }.items()
}

Claims = frozenset[tuple[str, int]]


def claims(text: str) -> Claims:
    """Returns the numbers, relations and negations in a note.

    Notes whose claims differ may conflict.
    """
    text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text.replace("−", "-"))
    found = Counter(dict.fromkeys(_NUMBER.findall(text), 1))
    found.update({mark: len(pattern.findall(text)) for mark, pattern in _MARKS.items()})
    return frozenset((+found).items())


def says_more(text: str, twins: list[str]) -> bool:
    return not claims(text) <= frozenset().union(*map(claims, twins))
