"""Options that come with a score each, so that the best are the right ones."""

from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import LETTERS
from cpt_sgl.problems import names
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.options import Options, read_options
from cpt_sgl.problems.rows import by_key, first_of, key_of, unprinted

_FLAGS = {"true": 1.0, "false": 0.0}


def scored_options(cells: Cells) -> tuple[Options, str] | None:
    """Returns the options, and the letters of the right ones."""
    chosen = cells.settings.options_column
    for key in [key_of(chosen)] if chosen else [*names.SCORED_OPTIONS, *names.OPTIONS]:
        value = unprinted(cells.peek(key))
        beside = next((n for n in names.SCORES if _scores_beside(cells, n, value)), None)
        pairs = _scores_beside(cells, beside, value) if beside else _pairs(value, key)
        scores = [score for _, mark in pairs if (score := _score(mark)) is not None]
        if not pairs or len(scores) < len(pairs):
            continue
        name = cells.take("options", [key])[0][0]
        if beside:
            cells.take("answer", [beside])
        else:
            cells.columns.used.setdefault("answer", {})[name] = None
        options = read_options([text for text, _ in pairs], cells, [name])
        if max(scores) <= 0:
            raise CptError(f"{cells.place}: no option in {name!r} is marked as right")
        best = (LETTERS[at] for at, score in enumerate(scores) if score == max(scores))
        return options, ", ".join(best)
    return None


def _scores_beside(cells: Cells, key: str, texts: Any) -> list[tuple[Any, Any]]:
    marks = cells.peek(key)
    if isinstance(texts, list) and isinstance(marks, list) and len(texts) == len(marks):
        # A list of the right options' numbers would hold none twice.
        is_flags = {_score(mark) for mark in marks} == {0, 1}
        return list(zip(texts, marks, strict=True)) if is_flags or "score" in key else []
    return []


def _pairs(value: Any, key: str) -> list[tuple[Any, Any]]:
    """Returns each option with its score, from records, two lists side by side, or a mapping."""
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        pairs = []
        for record in map(by_key, value):
            text = first_of(record, "text", "value", "content", "answer")
            pairs.append((text, first_of(record, "score", "correct", "is_correct")))
        return pairs
    if not isinstance(value, dict):
        return []
    named = by_key(value)
    if isinstance(named.get("choices"), list) and isinstance(named.get("labels"), list):
        return list(zip(named["choices"], named["labels"], strict=False))
    # A struct has every row's options, and nulls for those that this row lacks.
    pairs = [(str(name), item) for name, item in value.items() if item is not None]
    if key in names.SCORED_OPTIONS:
        return pairs
    # In {"A": 0, "B": 1}, the numbers are the options themselves.
    labels = "".join(name for name, _ in pairs).upper()
    is_labelled = any(series.startswith(labels) for series in (LETTERS, "0123456789", "123456789"))
    is_flags = {_score(item) for _, item in pairs} == {0, 1}
    return pairs if is_flags and not is_labelled else []


def _score(mark: Any) -> float | None:
    try:
        return _FLAGS[text] if (text := str(mark).lower()) in _FLAGS else float(text)
    except ValueError:
        return None
