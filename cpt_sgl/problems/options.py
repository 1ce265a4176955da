"""The options of a multiple-choice problem, and which of them its gold names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import plain_number
from cpt_sgl.evaluation.choices import LETTERS, letters_in, listed
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.meanings import MEANINGS, Meaning, Readings
from cpt_sgl.problems.rows import by_key, first_of, literal_in, text_of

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

    def readings(self, gold: str, items: Sequence[str] = ()) -> Readings:
        """Returns the letters that a gold names, under each meaning in which it names any."""
        each = [self._one(item) for item in items or self._items_in(gold)]
        own = str.maketrans(LETTERS[: len(self.own_letters)], self.own_letters)
        found: Readings = {}
        for meaning in MEANINGS:
            if all(meaning in one for one in each):
                found[meaning] = listed([one[meaning].translate(own) for one in each])
        return found

    def _items_in(self, gold: str) -> list[str]:
        """Splits a gold that names several options, such as `BD` or `2;4`."""
        letters = letters_in(gold) or ""
        if len(letters) > 1 and gold not in self.texts:
            return letters.split(", ")
        return [gold] if self._one(gold) else re.split(r"\s*[,;|]\s*", gold.strip("[]"))

    def shown_by(self, gold: str) -> Meaning | None:
        """Returns the meaning that a file's golds have, if this one can have no other."""
        by_label, by_text = self._by_label(gold), self._by_text(gold)
        if by_label and not by_text:
            return "letter"
        return "text" if by_text and not by_label and not gold.isdecimal() else None

    def could_lack(self, gold: str) -> bool:
        """Tells whether the gold looks like one more option, as 0 does beside 2, 4 and 6."""
        if gold.isdecimal() and not self._by_label(gold) and not self._by_text(gold):
            return any(re.search(r"\d", text) for text in self.texts)
        return not self.readings(gold)

    def _one(self, gold: str) -> Readings:
        by_label, by_text = self._by_label(gold), self._by_text(gold)
        if by_label:
            # The text of option A may be `C`, as that of a vitamin is.
            text = by_text or by_label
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

    def _by_text(self, gold: str) -> str | None:
        texts = [plain_number(text) for text in self.texts]
        return LETTERS[texts.index(gold)] if gold in texts else None


def read_options(value: Any, cells: Cells, columns: Sequence[str]) -> Options:
    """Reads options from a list, a mapping or one string, which was found in those columns."""
    items, labels = _labelled(_unpacked(value.strip()) if isinstance(value, str) else value)
    column, remedy = ", ".join(columns), cells.columns.to_ignore(columns, "the options")
    if not isinstance(items, list) or not 2 <= len(items) <= len(LETTERS):
        raise CptError(
            f"{cells.place}: cannot read 2 to {len(LETTERS)} options from {column}. Give a list, "
            f"or label them A), B) and so on.{remedy}"
        )
    texts = [text_of(item, cells.place, column) or "" for item in items]
    if not all(texts):
        raise CptError(f"{cells.place}: one of the options is empty.{remedy}")
    own_labels = list(map(str, labels)) if len(labels) == len(texts) else []
    return Options(_without_letters(texts), own_labels)


def _labelled(value: Any) -> tuple[Any, list[Any]]:
    """Returns the options in a mapping or in a list of records, and their labels."""
    if isinstance(value, dict):
        named = by_key(value)
        if isinstance(named.get("text"), list):
            return named["text"], named.get("label") or []
        # A struct has every row's labels, and nulls for those that this row lacks.
        labels = [label for label in value if value[label] is not None]
        return [value[label] for label in labels], labels
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        texts = [first_of(item, "text", "value", "content") for item in value]
        labels = [first_of(item, "label", "key") for item in value]
        return texts, list(filter(None, labels))
    return value, []


def _without_letters(texts: list[str]) -> list[str]:
    """Removes `A)`, `B)` and so on, if every option begins with its own."""
    bare = []
    for letter, text in zip(LETTERS, texts, strict=False):
        label = re.match(_LABEL.format(letter), text, re.IGNORECASE)
        if label is None:
            return texts
        bare.append(text[label.end() :] or text)
    return bare


def _unpacked(text: str) -> Any:
    """Returns the options that one string holds, or None if it is not clear where they part."""
    if text[0] in "[{":
        # A printed NumPy array has no commas, and Python would join its strings.
        source = text if "," in text else re.sub(r"""(?<=['"])\s+(?=['"])""", ", ", text)
        if value := literal_in(source):
            return value
    for letters in (LETTERS, LETTERS.lower()):
        starts, at = [], 0
        for letter in letters:
            if not (found := re.compile(r"(?<![^\s,;|])" + _LABEL.format(letter)).search(text, at)):
                break
            starts.append(found)
            at = found.end()
        if len(starts) > 1 and starts[0].start() == 0:
            ends = [found.start() for found in starts[1:]] + [len(text)]
            return [
                text[s.end() : end].rstrip(" \t\n,;|") for s, end in zip(starts, ends, strict=True)
            ]
    if "\n" in text:
        return [line for line in text.split("\n") if line.strip()]
    # Either mark may also belong to an option, as the bars of |x| do.
    if text.startswith("|") or ("|" in text and ";" in text):
        return None
    return re.split(r"[|;]", text.rstrip("|;"))
