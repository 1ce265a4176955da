"""The options of a multiple-choice problem, and which of them its gold names."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import plain_number
from cpt_sgl.evaluation.choices import LETTERS, letters_in, listed
from cpt_sgl.problems.meanings import MEANINGS, Meaning, Readings
from cpt_sgl.problems.rows import key_of, members, text_of

_LABEL = r"\(?{}\s*[).:\]]\s*"


@dataclass(frozen=True)
class Options:
    texts: Sequence[str]
    # The file's own, if it gives any.
    labels: Sequence[str] = ()
    # The letter of each text in the question, if that lists them itself.
    own_letters: str = ""

    def listed(self) -> str:
        return "\n".join(
            f"{letter}) {text}" for letter, text in zip(LETTERS, self.texts, strict=False)
        )

    def readings(self, gold: str, items: Sequence[str], *, whole: bool) -> Readings:
        """Returns the letters that a gold names, under each meaning in which it names any.

        Without `whole`, the gold is read as earlier releases did, for the runs that they began.
        """
        several = letters_in(gold) if whole and gold not in self.texts else None
        if not items and several and len(several) > 1:
            items = several.split(", ")
        elif not items and whole and not self._one(gold, whole):
            items = re.split(r"\s*[,;|]\s*", gold.strip("[]"))
        each = [self._one(item, whole) for item in items or [gold]]
        found = {m: [one[m] for one in each] for m in MEANINGS if all(m in one for one in each)}
        own = str.maketrans(LETTERS[: len(self.own_letters)], self.own_letters)
        return {meaning: listed([x.translate(own) for x in found[meaning]]) for meaning in found}

    def shown_by(self, gold: str) -> Meaning | None:
        """Returns the meaning that a file's golds have, if this one can have no other."""
        by_label, by_text = self._by_label(gold), self._by_text(gold, whole=True)
        if by_label and not by_text:
            return "letter"
        return "text" if by_text and not by_label and not gold.isdecimal() else None

    def could_lack(self, gold: str) -> bool:
        """Tells whether the gold looks like one more option, as 0 does beside 2, 4 and 6."""
        if gold.isdecimal() and not self._by_label(gold) and not self._by_text(gold, whole=True):
            return any(re.search(r"\d", text) for text in self.texts)
        return not self.readings(gold, (), whole=True)

    def _one(self, gold: str, whole: bool) -> Readings:
        by_label, by_text = self._by_label(gold), self._by_text(gold, whole)
        if by_label:
            # The text of option A may be `C`, as that of a vitamin is.
            text = by_text if whole and by_text else by_label
            return {**dict.fromkeys(MEANINGS, by_label), "text": text}
        if by_text and not gold.isdecimal():
            return dict.fromkeys(MEANINGS, by_text)
        if len(gold) == 1 and gold.upper() in LETTERS[: len(self.texts)]:
            return dict.fromkeys(MEANINGS, gold.upper())
        found: Readings = {"text": by_text} if by_text else {}
        for base in (0, 1):
            if gold.isdecimal() and 0 <= int(gold[:9]) - base < len(self.texts):
                found[base] = LETTERS[int(gold) - base]
        return found

    def _by_label(self, gold: str) -> str | None:
        labels = [label.upper() for label in self.labels] or list(LETTERS[: len(self.texts)])
        label = re.fullmatch(r"\(?(\w+)\)?|\(?([A-Za-z])[).:]\s.*", gold, re.DOTALL)
        if label and (name := (label[1] or label[2]).upper()) in labels:
            return LETTERS[labels.index(name)]
        return None

    def _by_text(self, gold: str, whole: bool) -> str | None:
        texts = [plain_number(text, whole=whole) for text in self.texts]
        return LETTERS[texts.index(gold)] if gold in texts else None


def read_options(value: Any, place: str, column: str, remedy: str = "") -> Options:
    """Reads options from a list, a mapping or one string. `remedy` is the advice in an error."""
    if isinstance(value, str):
        value = _unpacked(value.strip())
    labels: list[Any] = []
    if (pairs := members(value)) is not None:
        named = {key_of(name): item for name, item in pairs}
        if isinstance(named.get("text"), list):
            value, labels = named["text"], named.get("label") or []
        else:
            # A struct has every row's labels, and nulls for those that this row lacks.
            labels, value = (
                [n for n, v in pairs if v is not None],
                [v for _, v in pairs if v is not None],
            )
    elif isinstance(value, list) and all(members(item) for item in value):
        each = [dict(members(item) or ()) for item in value]
        value = [item.get("text", item.get("value", item.get("content"))) for item in each]
        labels = [label for item in each if (label := item.get("label", item.get("key")))]
    if not isinstance(value, list) or not 2 <= len(value) <= len(LETTERS):
        raise CptError(
            f"{place}: cannot read 2 to {len(LETTERS)} options from {column}. Give a list, or "
            f"label them A), B) and so on.{remedy}"
        )
    texts = [text_of(item, place, column) or "" for item in value]
    if not all(texts):
        raise CptError(f"{place}: one of the options is empty.{remedy}")
    own = [
        re.match(_LABEL.format(letter), t, re.IGNORECASE)
        for letter, t in zip(LETTERS, texts, strict=False)
    ]
    if all(own):
        texts = [
            text[label.end() :] or text for label, text in zip(own, texts, strict=True) if label
        ]
    return Options(texts, [str(label) for label in labels] if len(labels) == len(texts) else ())


def _unpacked(text: str) -> Any:
    if text[0] in "[{":
        # A printed NumPy array has no commas, and Python would join its strings.
        listed = re.sub(r"""(?<=['"])\s+(?=['"])""", ", ", text) if "," not in text else text
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return ast.literal_eval(listed)
    for names in (LETTERS, LETTERS.lower()):
        starts, at = [], 0
        for name in names:
            if not (found := re.compile(r"(?<![^\s,;|])" + _LABEL.format(name)).search(text, at)):
                break
            starts.append(found)
            at = found.end()
        if len(starts) > 1 and starts[0].start() == 0:
            ends = [found.start() for found in starts[1:]] + [len(text)]
            return [
                text[s.end() : end].rstrip(" \t\n,;|") for s, end in zip(starts, ends, strict=True)
            ]
    separator = next((mark for mark in ("\n", "|", ";") if mark in text), "\n")
    return [part for part in text.split(separator) if part.strip()]
