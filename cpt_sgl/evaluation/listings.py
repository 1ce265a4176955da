"""Options that a question lists in its own text."""

import re
from collections.abc import Iterator, Sequence

from cpt_sgl.evaluation.answers import gold_in
from cpt_sgl.evaluation.choices import LETTERS, letters_in
from cpt_sgl.evaluation.judge import compare

# One list keeps to one way of writing its labels.
_LABELS = (
    r"\({}\)",
    r"\[{}\]",
    r"{}\)",
    r"{}\.(?!\w\.)",
    "{}:",
    "{}、",
    r"{} [-–)]\s",
    r"{}\*\*[.:)]",
)
_MARKUP = re.compile(r"\\(?:text|textbf|mathrm|mathbf|q?quad)\b|\\[ ,;]|[\s{}$*~]")
_WIDE = str.maketrans("\uff08\uff09\uff0e\uff1a", "().:")
_MOST_STARTS = 8


def listings_in(question: str) -> Iterator[list[str]]:
    """Yields the texts of each series of labels A, B and so on.

    The last runs to the question's end.
    """
    question = question.translate(_WIDE)
    for letters in (LETTERS, LETTERS.lower()):
        for style in (each for each in _LABELS if re.search(each.format(letters[1]), question)):
            label = r"(?<![A-Za-z\d(\\^_])" + style.format(f"(?P<letter>[{letters}])")
            marks = list(re.finditer(label, question))
            starts = [at for at, mark in enumerate(marks) if mark["letter"] == letters[0]]
            for start in reversed(starts[-_MOST_STARTS:]):
                series = _series(marks[start:], letters)
                ends = [*(mark.start() for mark in series[1:]), len(question)]
                if len(series) > 1:
                    yield [question[m.end() : end] for m, end in zip(series, ends, strict=True)]


def places_in(question: str, texts: Sequence[str]) -> list[int | None]:
    """Returns each text's position in the question's list that matches most of them."""
    best: list[int | None] = [None] * len(texts)
    for listing in listings_in(question):
        places: list[int | None] = []
        for text in texts:
            free = (at for at in range(len(listing)) if at not in places)
            places.append(next((at for at in free if _holds(listing, at, text)), None))
        # One option that is worded differently can only be the one that is left.
        if places.count(None) == 1 and len(listing) == len(texts) > 2:
            places[places.index(None)] = next(at for at in range(len(texts)) if at not in places)
        best = min(best, places, key=lambda each: each.count(None))
    return best


def letters_named(question: str, gold: str) -> str | None:
    """Returns the letters of the question's options that the gold names, by letter or text."""
    # `(a) 3, (b) 5` answers the parts of a question, and `a, b` may be two variables.
    letters = None if re.match(r"\W*[a-z]\b.*\w", gold) else letters_in(gold)
    is_words = re.fullmatch(r"[^\W\d]{2}[^\\=^]*", gold)
    if not letters and not is_words:
        return None
    for listing in listings_in(question):
        if letters and set(letters.split(", ")) <= set(LETTERS[: len(listing)]):
            return letters
        places = [at for at in range(len(listing)) if _holds(listing, at, gold)]
        if len(places) == 1 and is_words:
            return LETTERS[places[0]]
    return None


def letter_of(question: str, answer: str) -> str | None:
    """Returns the letter of the one option whose text or value the answer is."""
    listing = max(listings_in(question), key=len, default=[])
    if set(answer.split(", ")) <= set(LETTERS[: len(listing)]):
        return None
    places = [at for at in range(len(listing)) if _holds(listing, at, answer)]
    if not places:
        texts = [text.strip().partition("\n")[0] for text in listing]
        places = [at for at, text in enumerate(texts) if compare(gold_in(text), answer) == "equal"]
    return LETTERS[places[0]] if len(places) == 1 else None


def _series(marks: Sequence[re.Match[str]], letters: str) -> list[re.Match[str]]:
    """Picks the labels A, B and so on that make one list.

    Where the first label begins a line, so do the others, and one inside a text is none.
    """

    def begins_line(mark: re.Match[str]) -> bool:
        return mark.string[max(mark.start() - 20, 0) : mark.start()].rstrip(" \t*-").endswith("\n")

    if begins_line(marks[0]):
        series = _in_alphabetical_order(list(filter(begins_line, marks)), letters)
        if len(series) > 1 and not _goes_on(series, marks, letters):
            return series
    return _in_alphabetical_order(marks, letters)


def _in_alphabetical_order(marks: Sequence[re.Match[str]], letters: str) -> list[re.Match[str]]:
    """Picks the first A, then the first B after it, and so on."""
    series: list[re.Match[str]] = []
    for mark in marks:
        if mark["letter"] == letters[len(series) : len(series) + 1]:
            series.append(mark)
    return series


def _goes_on(series: list[re.Match[str]], marks: Sequence[re.Match[str]], letters: str) -> bool:
    following = letters[len(series) : len(series) + 1]
    return any(m["letter"] == following and m.start() > series[-1].start() for m in marks)


def _holds(listing: list[str], at: int, text: str) -> bool:
    """Tells whether the option at that place is `text`.

    An instruction may follow the last option.
    """
    own = listing[at].strip()
    ends = [found.start() for found in re.finditer(r"\n|[.?]\s", own)][:20]
    forms = [own, *(own[:end] for end in ends if at == len(listing) - 1)]
    return _bare(text) in map(_bare, forms)


def _bare(text: str) -> str:
    text = _MARKUP.sub("", re.sub(r"\s(?:or|and)$", "", text.rstrip())).rstrip(".,;|?-")
    return text[:1].lower() + text[1:] if text[1:3].islower() else text
