"""How wide LaTeX sets a text, and where to break it. Widths are in points."""

import re
from collections.abc import Sequence

# In ems of Computer Modern at 10 points. Times and most other fonts of papers are narrower.
EMS = {
    0.28: "il.,:;'![]|",
    0.34: " fj-",
    0.4: "rstI()_",
    0.45: "cez",
    0.5: "0123456789ago/*?$–†τ",
    0.56: "bdhknpquvxyJS",
    0.78: "wABCDEFGHKLNOPQRTUVXYZ+=@&<>≥≤×",
    0.84: "m%#Δ",
}
WIDTHS = {character: ems for ems, characters in EMS.items() for character in characters}
WIDEST = 1.03
# The points of an em by font size. The small sizes have wider letters.
EM = {8: 8.5, 7: 8.0}
# What stays on one line if it can: a word, else a part of a name, else a character.
PIECES = (r"\S+ ?", r"[^_/=.]*[_/=.]* ?", r". ?")


def width_of(text: str, size: int) -> float:
    ems = sum(WIDTHS.get(character, WIDEST) for character in text)
    # A hyphen before a digit becomes a minus sign.
    return EM[size] * (ems + 0.44 * len(re.findall(r"-\d", text)))


def wrapped(text: str, width: float, size: int) -> list[str]:
    """Breaks a text into lines. A word is cut only if it is wider than a line."""
    lines = [""]
    for piece in _pieces(" ".join(text.split()), width, size, PIECES):
        if lines[-1] and width_of((lines[-1] + piece).rstrip(), size) > width:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _pieces(text: str, width: float, size: int, patterns: Sequence[str]) -> list[str]:
    if not patterns or width_of(text.rstrip(), size) <= width:
        return [text]
    pieces = []
    for piece in re.findall(patterns[0], text):
        pieces += _pieces(piece, width, size, patterns[1:])
    return pieces
