"""The letters by which an answer names one or several options."""

import re
from string import ascii_uppercase

LETTERS = ascii_uppercase
_STYLE = re.compile(r"\\(?:text|textbf|mathrm|mathbf|textrm)\b|[{}$*]")
_SPACE = re.compile(r"\\[ ,;!]|\\q?quad|~")
_AND = r"(?>\s*[,;&、]\s*(?:and\s+)?|\s+and\s+|\s+)"
_LETTERS = re.compile(rf"[(\[]?[A-Za-z][)\]]?(?:(?:{_AND}|(?<=\)))\(?[A-Za-z][)\]]?)*\.?")
# In `B) C`, the C is the text of option B.
_LETTER_AS_TEXT = re.compile(r"\(?[A-Za-z]\)\s*[A-Za-z](?![)\w])")
_LABELLED = re.compile(r"\(?([A-Za-z])\s*(?:[):]|\.(?=\s|$))(.*)", re.DOTALL)
# A further option after the first one's text, and the word that joins them.
_FURTHER = re.compile(r"(?:(\bor|/)|[,;&]|\band)\s*(?:\(([A-Z])\)|([A-Z])(?:[):]|\.\s))")
_BARE_FURTHER = re.compile(r" ?(?:(or)|and|[,;&])\s*\(?([A-Z])\W*")


def letters_in(answer: str) -> str | None:
    """Returns the options that an answer names, as `B` or `A, C`.

    Returns None if the answer is something else, or leaves the choice open.
    """
    text = " ".join(_SPACE.sub(" ", _STYLE.sub("", answer)).split())
    text = re.sub(r"(?i:options?|choices?|answer):? (?=\(?[A-Z]\b)", "", text)
    if _LETTERS.fullmatch(text) and not _LETTER_AS_TEXT.match(text):
        return listed(re.findall(r"\b[A-Za-z]\b", text))
    if re.fullmatch("[A-J]+", text) and len(set(text)) == len(text):
        return listed(list(text))
    if not (first := _LABELLED.fullmatch(text)):
        return None
    bare = _BARE_FURTHER.fullmatch(first[2])
    further = [found.groups("") for found in ([bare] if bare else _FURTHER.finditer(first[2]))]
    if any(hedge for hedge, *_ in further):
        return None
    return listed([first[1], *("".join(letter) for _, *letter in further)])


def listed(letters: list[str]) -> str:
    return ", ".join(sorted({letter.upper() for letter in letters}))
