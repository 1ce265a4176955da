"""Names for the columns of a sheet that has no header, where its cells leave no doubt."""

import re
from collections.abc import Sequence

from cpt_sgl.evaluation.choices import LETTERS

SHAPES = "question and answer; id, question and answer; or question, options and the right letter"


def guessed_header(rows: Sequence[Sequence[str]]) -> list[str] | None:
    """Returns column names for the first `rows`, or None if they fit none of SHAPES or may have a
    header."""
    if not rows or len({len(row) for row in rows}) > 1:
        return None
    first, *others = columns = list(zip(*rows, strict=True))
    has_ids = len(others) > 1 and all(re.fullmatch(r"[\w./-]*\d[\w./-]*", cell) for cell in first)
    if not others:
        return None
    questions, *options, answers = others if has_ids else columns
    letters = list(LETTERS[: len(options)])
    if options:
        fits = 1 < len(options) <= len(LETTERS) and all(
            re.fullmatch(rf"[A-{letters[-1]}](?:[,; ]*[A-{letters[-1]}])*", cell, re.IGNORECASE)
            and (cell.isupper() or len(cell) == 1)
            for cell in answers
        )
    else:
        numbers = [bool(re.search(r"\d", cell)) for cell in answers]
        is_like_the_rest = numbers[0] or not all(numbers[1:]) or len(rows) == 1
        fits = asks(questions[0]) or (_is_question(questions[0], numbers[0]) and is_like_the_rest)
    if not fits:
        return None
    header = ["question", *letters, "answer"]
    return ["id", *header] if has_ids else header


def asks(text: str) -> bool:
    """Tells whether a text is a question, and so neither a title nor a column's name."""
    return "?" in text and len(text.split()) > 2


def _is_question(text: str, has_number_as_answer: bool) -> bool:
    """Tells whether a text is likelier a question than a column's name in other words than ours."""
    if re.search(r"[?\uff1f=+]|[.。]$", text) or len(text.split()) > 5:
        return True
    return has_number_as_answer and (len(text.split()) > 2 or len(text) > 15)
