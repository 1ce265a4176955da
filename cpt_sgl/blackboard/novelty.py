"""Whether a note says more than the notes that it resembles.

A sentence embedding overlooks what tells them apart: "n is even" and "n is odd" look alike to it,
and so do two steps of one calculation.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

# A note restates its twins if at most these shares of its words and of its formulas are new. They
# were tuned on real notes: see "Deduplication" in docs/benchmarks.md.
MOST_NEW_WORDS, MOST_NEW_FORMULAS = 0.7, 0.2
# In a note of so few words, each of them matters.
FEW_WORDS = 5
STEM_LETTERS = 5

_NUMBER = r"(?:(?<![\w)\]}])(?<![\w)\]}] )-)?\d+(?:\.\d+)?"
_COUNTING = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen
    fifteen sixteen seventeen eighteen nineteen twenty"""
_NUMBER_WORDS = {word: str(value) for value, word in enumerate(_COUNTING.split())}
_NEGATION = re.compile(
    r"\b(?:not|no|never|none|cannot|neither|without|impossible|false|incorrect|invalid|wrong"
    r"|fails?)\b|n['’]t\b|≠"
)
# Words and signs of which one in place of another turns a claim around.
_OPPOSITES = [
    re.compile(pattern)
    for pattern in (
        r"[<>≤≥]|\b(?:at most|at least|less|smaller|fewer|below|greater|larger|above)\b",
        r"\b(?:even|odd)\b",
        r"\b(?:positive|negative)\b",
        r"\b(?:increas|decreas)",
        r"\b(?:max|min(?!u))",
    )
]
_SPELLINGS = {
    r"\\(?:cdot|times)\b|[×·⋅]": "*",
    r"!=|\\neq?\b": "≠",
    r"<=|\\leq?(?:slant)?\b": "≤",
    r">=|\\geq?(?:slant)?\b": "≥",
    r"\\lt\b": "<",
    r"\\gt\b": ">",
    r"\\equiv\b": "≡",
    r"\\div\b|÷": "/",
    r"\\(?:rightarrow|implies|to)\b|[-=]>|[⇒→]": ";",
    r"\\d?frac\{([^{}]*)\}\{([^{}]*)\}": r"\1/\2",
    r"−": "-",
    r"(?<=\d),(?=\d{3}\b)": "",
    r"\\(?:left|right|text|[()\[\],;! ])|[${}_]": "",
}
_TOKEN = re.compile(r"[a-z]{3,}|\d+(?:\.\d+)?|[^\s]")
_FILLERS = """about above after all also and any are because been before being both but can could
    does each for from get give gives has have hence here however into its let may might must need
    needs now only other our should since such than that the their then there therefore these they
    this those thus use used using was when where which while will with would"""
_COMMON = frozenset(_FILLERS.split())
_SHORT_WORD = re.compile(r"\b(?:an|as|at|be|by|if|in|is|it|no|of|on|or|so|to|us|we)\b")
# Letters beyond the Latin and Greek ones, and pictographs. An English embedder cannot read them,
# and with any other we could not tell a negation.
_FOREIGN = re.compile(r"[^\x00-\u03ff\u1d00-\u2bff\s]+")


class _Content(NamedTuple):
    numbers: frozenset[str]
    # Its numbers and variables, in order.
    symbols: tuple[str, ...]
    negations: int
    # Its words of each group of opposites.
    directions: tuple[frozenset[str], ...]
    words: frozenset[str]
    # Runs of three symbols within its formulas.
    formulas: frozenset[tuple[str, ...]]
    foreign: tuple[str, ...]


@lru_cache(maxsize=1 << 16)
def _content(text: str) -> _Content:
    text = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹ⁿ⁻]+", r"^\g<0>", text)).lower()
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    text = re.sub(r"[a-z]+", lambda word: _NUMBER_WORDS.get(word[0], word[0]), text)
    words, formulas, run = set(), set(), list[str]()
    for token in _TOKEN.findall(_SHORT_WORD.sub(";", text)):
        is_word = len(token) > 2 and token.isalpha()
        if is_word and token not in _COMMON:
            words.add(token.removesuffix("s")[:STEM_LETTERS])
        if is_word or token in ";:,.":
            run = []
        elif token not in "()*\\":
            run = [*run[-2:], token]
            if len(run) == 3:
                formulas.add(tuple(run))
    return _Content(
        numbers=frozenset(re.findall(_NUMBER, text)),
        symbols=tuple(re.findall(rf"{_NUMBER}|\b[^\W\d]\b", text)),
        negations=len(_NEGATION.findall(text)),
        directions=tuple(frozenset(group.findall(text)) for group in _OPPOSITES),
        words=frozenset(words),
        formulas=frozenset(formulas),
        foreign=tuple(_FOREIGN.findall(text)),
    )


def _new_share(own: frozenset[Hashable], known: Iterable[frozenset[Hashable]]) -> float:
    return len(own.difference(*known)) / max(1, len(own))


def _agrees(note: _Content, twin: _Content) -> bool:
    """Tells whether the twin has the note's numbers, and nothing in it is turned around."""
    if not note.numbers <= twin.numbers or note.foreign != twin.foreign:
        return False
    if bool(note.negations) != bool(twin.negations):
        return False
    for own, other in zip(note.directions, twin.directions, strict=True):
        if other and not own <= other:
            return False
    if len(note.words) <= FEW_WORDS and not note.formulas:
        in_order = iter(twin.symbols)
        if not (note.words <= twin.words and all(symbol in in_order for symbol in note.symbols)):
            return False
    # In the same words, one more "not" or "at most" is the whole point of the note.
    if note.words <= twin.words:
        same_directions = all(map(frozenset.issubset, note.directions, twin.directions))
        return same_directions and note.negations == twin.negations
    return True


def says_more(text: str, twins: Sequence[str]) -> bool:
    """Tells whether the note has a number, a negation or a step that its twins lack."""
    note, known = _content(text), [_content(twin) for twin in twins]
    if not any(_agrees(note, twin) for twin in known):
        return True
    if _new_share(note.formulas, (twin.formulas for twin in known)) > MOST_NEW_FORMULAS:
        return True
    new_words = _new_share(note.words, (twin.words for twin in known))
    return len(note.words) > FEW_WORDS and new_words > MOST_NEW_WORDS
