"""From an answer's tokens to its shape. What has no clear meaning stays text, and whole."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import sympy

from cpt_sgl.evaluation.comparison import measures
from cpt_sgl.evaluation.comparison.formulas import TRIGONOMETRY, formula
from cpt_sgl.evaluation.comparison.notation import Token, Tokens, split, walk, written
from cpt_sgl.evaluation.comparison.remarks import THAT_IS, THAT_IS_ABOUT
from cpt_sgl.evaluation.comparison.shapes import (
    RATIO,
    SENTENCE,
    SET_BUILDER,
    SET_OPERATIONS,
    Listing,
    Numeral,
    Relation,
    Row,
    Shape,
    Text,
    Value,
)
from cpt_sgl.evaluation.comparison.values import SIGNIFICANT

_JOINTS = {",": ",", "and": "and", "or": "or", "或": "or", "和": "and", r"\\": ","}
_RELATIONS = ("=", r"\approx", r"\in", "<", ">", r"\le", r"\ge", r"\ne", THAT_IS, THAT_IS_ABOUT)
_EITHER_SIGN = (r"\pm", r"\mp")
_IN_A_BASE = re.compile(r"(-?)\(?(\d[\dA-Fa-f.]*|[A-F]+\d[\dA-F]*)\)?_\{\(?(\d+)\)?\}")
# `2nd last` and `5th onwards` are no places that are counted from the start.
_ORDINAL = re.compile(
    r"(?:the )?(\d*1(?=\W*st)|\d*2(?=\W*nd)|\d*3(?=\W*rd)|\d+(?=\W*th))"
    r"(?:\^\{ ?..\}|[a-z]{2})(?: ?(?!last|onward)([a-z]{3,}))?"
)
_DECIMAL = re.compile(r"-?\{?(\d*\.\d+)(?:[*×]10\^\{[+-]?\d+\})?\}?")
# These look like arithmetic, but the order of their parts counts.
_NO_FORMULA = re.compile(
    r"(?=(?:.*[A-Z]){2})[A-Z](?:[A-Z()]|_\{\d+\})+"  # A polygon or a molecule.
    r"|(?=(?:.*[A-Z][a-z]){2})(?:[A-Z][a-z]?(?:_\{\d+\})?)+"  # NaCl.
    r"|[A-Z](?: ?- ?[A-Z]){2,}"  # A path.
    r"|\d+-\d+-\d+|\d+/\d+/\d+"  # A date.
)
_LONGEST_UNIT = 24
# SymPy raises these for mismatched operands, and our parser raises UnreadableError.
_REFUSALS = (ValueError, TypeError, AttributeError, ZeroDivisionError, NotImplementedError)


def read(tokens: Tokens) -> Shape:
    while len(tokens) == 1 and tokens[0].is_group("{") and _is_mere_group(tokens[0]):
        tokens = tokens[0].inner
    if len(groups := split(tokens, [";"])[0]) > 1:
        parts = tuple(map(_labelled if all(map(_has_label, groups)) else read, groups))
        return Row(";", parts) if any(isinstance(p, Listing) for p in parts) else Listing(parts)
    listing = _listing(tokens)
    return listing.parts[0] if len(listing.parts) == 1 else listing


def _is_mere_group(group: Token) -> bool:
    """Tells whether braces only group. Those of {1, 2} make a set, even without backslashes."""
    return not any(token.text == "," for token in group.inner)


def _listing(tokens: Tokens) -> Listing:
    items, joints = split(tokens, _JOINTS)
    # `1, 2, and 3` has two joints in a row.
    if not all(item or joint != "," for item, joint in zip(items[1:], joints[1:], strict=False)):
        return Listing((Text(written(tokens)),))
    if not items[0] or not items[-1]:
        return Listing((Text(written(tokens)),))
    if len(items) > 1 and all(map(_has_label, filter(None, items))):
        return Listing(tuple(map(_labelled, filter(None, items))))
    parts: list[Shape] = []
    for item in filter(None, items):
        for part in map(_item, _with_each_sign(item)):
            # The name in `x = 1, 2` is that of both.
            last = parts[-1] if parts else None
            if isinstance(last, Relation) and last.signs == ("=",) and type(part) in (Value, Row):
                is_alike = type(part) is type(last.sides[1])
                part = replace(last, sides=(last.sides[0], part)) if is_alike else part
            parts.append(part)
    return Listing(tuple(parts), tuple(_JOINTS[joint] for joint in joints))


def _has_label(tokens: Tokens) -> bool:
    """Tells whether it begins with the label of a question's part, as in `(a) 3, (b) 5`."""
    is_label = re.fullmatch(r"\((?:[a-h1-9]|i+)\)", written(tokens[:1]))
    return bool(is_label) and len(tokens) > 1 and tokens[1].after_space


def _labelled(tokens: Tokens) -> Relation:
    return Relation((Text(written(tokens[:1])), read(tokens[1:])), ("=",))


def _with_each_sign(tokens: Tokens) -> list[Tokens]:
    """Returns both readings of a formula with ±, or else the formula alone.

    Whether two ± go together is not clear, unless one is a ∓. A set spreads its own.
    """
    signs = [token.text for token in walk(tokens) if token.text in _EITHER_SIGN]
    is_set = any(token.text == r"\{" for token in tokens)
    if not signs or is_set or (len(signs) > 1 and len(set(signs)) == 1):
        return [tokens]
    return [_signed(tokens, dict(zip(_EITHER_SIGN, each, strict=True))) for each in ("+-", "-+")]


def _signed(tokens: Tokens, signs: dict[str, str]) -> tuple[Token, ...]:
    return tuple(
        replace(token, text=signs.get(token.text, token.text), inner=_signed(token.inner, signs))
        for token in tokens
    )


def _item(tokens: Tokens) -> Shape:
    if not tokens:
        return Text("")
    sides, signs = split(tokens, _RELATIONS)
    if signs == [r"\approx"] and not sides[0]:
        return _item(sides[1])
    if signs:
        shapes = tuple(map(_item, sides))
        if not any(isinstance(shape, Row) and shape.kind == SENTENCE for shape in shapes):
            return Relation(shapes, tuple(signs))
        return _sentence(tokens)
    for kind in (*SET_OPERATIONS, RATIO):
        parts, marks = split(tokens, SET_OPERATIONS if kind in SET_OPERATIONS else [kind])
        if set(marks) == {kind} and all(parts):
            return Row(kind, tuple(map(_item, parts)))
    number = _numeral(tokens) or _ordinal(tokens)
    return _bracketed(tokens) or number or _value(tokens) or _sentence(tokens)


def _bracketed(tokens: Tokens) -> Shape | None:
    group = tokens[0]
    if group.kind != "group" or written(tokens[1:]) not in ("", "^{T}", "^{\\top\0}"):
        return None
    parts = split(group.inner, [",", ";"])[0]
    if len(parts) > 1 and group.text in ("(", "[", r"\langle"):
        kind = group.text + group.closer
        return Row(kind, tuple(map(_item, parts))) if len(tokens) == 1 or kind == "()" else None
    if len(tokens) > 1:
        return None
    if group.text == r"\begin{cases}":
        lines = [split(line, ["&"])[0] for line in split(group.inner, [r"\\"])[0] if line]
        rows = [
            Row("&", tuple(map(read, cells))) if cells[1:] else read(cells[0]) for cells in lines
        ]
        return Listing(tuple(rows))
    if group.text == r"\{" or (group.text == "{" and len(parts) > 1):
        return _set(group.inner)
    if group.is_group("(") and any(token.text in _RELATIONS for token in group.inner):
        return read(group.inner)
    return None


def _set(tokens: Tokens) -> Shape:
    if not tokens:
        return Text("\\emptyset\0")
    bars = [at for at, token in enumerate(tokens) if token.text in (r"\mid", "|", ":")]
    if bars and bars[0] and any(token.text in _RELATIONS for token in tokens[bars[0] :]):
        return Row(SET_BUILDER, (read(tokens[: bars[0]]), read(tokens[bars[0] + 1 :])))
    return replace(_listing(tokens), is_set=True)


def _numeral(tokens: Tokens) -> Numeral | None:
    if found := _IN_A_BASE.fullmatch(text := written(tokens)):
        return Numeral(found[1] + found[2].upper(), found[3])
    # Competitions pad their answers to three digits. More are a string of digits.
    return Numeral(text, None) if re.fullmatch(r"0\d{3,}", text) else None


def _ordinal(tokens: Tokens) -> Value | None:
    """Reads an ordinal. What it counts is its unit, so `9th grade` is 9, but not `9th floor`."""
    found = _ORDINAL.fullmatch(written(tokens, " ").strip())
    if found is None or (found[2] and tokens[-1].kind != "word"):
        return None
    return Value(sympy.Integer(found[1]), found[2])


def _value(tokens: Tokens) -> Value | None:
    text = written(tokens, " ").strip()
    is_text = all(token.font == "text" for token in tokens)
    if _NO_FORMULA.fullmatch(text) or (is_text and re.fullmatch(r"\d+-\d+|[^\W\d]( \w)+", text)):
        return None
    currencies = [token for token in tokens[:2] if token.text in measures.CURRENCIES]
    if currencies:
        value = _value([token for token in tokens if token is not currencies[0]])
        unit = measures.CURRENCIES[currencies[0].text]
        return replace(value, unit=unit) if value and value.unit in (None, unit) else None
    doubtful = None
    for measure, is_plain in _measures(tokens):
        if is_plain:
            return measure
        doubtful = doubtful or measure
    value = _plain_value(tokens)
    return value and replace(value, as_measure=doubtful)


def _measures(tokens: Tokens) -> Iterator[tuple[Value, bool]]:
    """Yields each way to read the end as a unit, the longest first, and whether it plainly is
    one."""
    for at in range(max(1, len(tokens) - _LONGEST_UNIT), len(tokens)):
        last, first = tokens[at - 1 : at + 1]
        is_inside_run = last.kind == first.kind == "letter" and last.font == first.font
        if first.kind == "number" or (is_inside_run and not first.after_space):
            continue
        unit = measures.unit_of(tokens[at:])
        if unit == "°" and _has_trigonometry(tokens):
            continue
        if unit and (value := _plain_value(tokens[:at])) and value.unit in (None, unit):
            is_number = not value.formula.free_symbols
            is_plain = measures.is_plainly_unit(tokens[at:], tokens[:at], after_number=is_number)
            yield replace(value, unit=unit), is_plain


def _has_trigonometry(tokens: Tokens) -> bool:
    return any(token.text in TRIGONOMETRY for token in walk(tokens))


def _plain_value(tokens: Tokens) -> Value | None:
    """Reads the tokens as one formula.

    Outside a sine and its like, degrees are the unit of the whole, as in `180° - x`.
    """
    is_angle = any(t.text == r"\degree" for t in walk(tokens)) and not _has_trigonometry(tokens)
    try:
        value = formula(tokens)
        if is_angle:
            value = formula(_without_degrees(tokens))
    except _REFUSALS:
        return None
    decimal = _DECIMAL.fullmatch(written(tokens))
    written_digits = decimal[1].replace(".", "").lstrip("0") if decimal else ""
    # 1.000000 is exactly 1, and stands for no other value.
    digits = len(written_digits) if len(written_digits.rstrip("0")) >= SIGNIFICANT else 0
    return Value(sympy.sympify(value), "°" if is_angle else None, digits)


def _without_degrees(tokens: Tokens) -> tuple[Token, ...]:
    kept = (token for token in tokens if token.text != r"\degree")
    return tuple(replace(token, inner=_without_degrees(token.inner)) for token in kept)


def _sentence(tokens: Tokens) -> Shape:
    """Reads words with formulas between them.

    Two such answers need the same words and equal formulas.
    """
    runs = [(is_word, list(run)) for is_word, run in groupby(tokens, lambda t: t.kind == "word")]
    if len(runs) == 1:
        return Text(written(tokens))
    return Row(
        SENTENCE, tuple(Text(written(run)) if is_word else _item(run) for is_word, run in runs)
    )
