"""Whether two answers are equal. Symmetric, and run only in the judge's child process.

Grading is lenient: `40%` equals both 40 and 0.4, and 0.333333 equals 1/3. That is not transitive.
Votes use a strict equality that is, so their groups depend on no order and on no other branch.
"""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Any

import sympy
from math_verify import LatexExtractionConfig, parse, verify

from cpt_sgl.evaluation import spelling

DIGITS = 60
# A decimal stands for a value that rounds to it, if it has this many places and digits.
PLACES, SIGNIFICANT = 6, 4
_COORDINATES = set("xyz")


def equal(first: str, second: str, strict: bool) -> bool:
    texts = [spelling.spelt_plainly(text) for text in (first, second)]
    in_percent = ["%" in text for text in texts]
    texts = [text.replace("%", "").strip() for text in texts]
    if spelling.without_spaces(texts[0]) == spelling.without_spaces(texts[1]):
        return True
    words = [spelling.as_words(text) for text in texts]
    if all(words):
        return words[0] == words[1]
    (digits, base), (other_digits, other_base) = map(spelling.digits_and_base, texts)
    if base or other_base:
        return digits == other_digits and (
            base == other_base or not (strict or (base and other_base))
        )
    readings = [list(_readings(text)[: 1 if strict else None]) for text in texts]
    for own, is_percent in zip(readings, in_percent, strict=True):
        if is_percent and not strict and not all(in_percent):
            own += [value / 100 for value in own if isinstance(value, sympy.Expr)]
    return any(_same(a, b, strict) for a in readings[0] for b in readings[1])


@lru_cache(maxsize=1024)
def _readings(text: str) -> tuple[Any, ...]:
    found = (_parse(form) for form in spelling.forms(text))
    return tuple(_as_set(value) for value in found if value is not None)


def _parse(text: str) -> Any:
    config = [LatexExtractionConfig(boxed_match_priority=0)]
    found = parse(
        f"$\\boxed{{{text}}}$", config, extraction_mode="first_match", parsing_timeout=None
    )
    if not found or isinstance(found[0], str):
        return None
    # math-verify takes i for a variable.
    imaginary = {symbol: sympy.I for symbol in found[0].free_symbols if str(symbol) == "i"}
    return found[0].xreplace(imaginary) if imaginary else found[0]


def _as_set(value: Any) -> Any:
    """An inequality in one variable as the numbers that satisfy it."""
    parts = value.args if isinstance(value, sympy.And | sympy.Or | sympy.FiniteSet) else [value]
    inequalities = (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge)
    if (
        parts
        and all(isinstance(part, inequalities) for part in parts)
        and len(value.free_symbols) == 1
    ):
        with suppress(NotImplementedError, TypeError, ValueError):
            combine = sympy.Intersection if isinstance(value, sympy.And) else sympy.Union
            return combine(*(part.as_set() for part in parts))
    return value


def _same(a: Any, b: Any, strict: bool) -> bool:
    if strict or not (_is_equation(a) and _is_equation(b)):
        a, b = _stated(a), _stated(b)
    if isinstance(a, sympy.MatrixBase) and isinstance(b, sympy.MatrixBase):
        return bool(a.shape == b.shape) and _in_order(list(a), list(b), strict)
    if isinstance(a, sympy.Interval) and isinstance(b, sympy.Interval):
        is_alike = (a.left_open, a.right_open) == (b.left_open, b.right_open)
        return is_alike and _in_order((a.start, a.end), (b.start, b.end), strict)
    if isinstance(a, sympy.Tuple) and isinstance(b, sympy.Tuple):
        return _in_order(a.args, b.args, strict)
    for unordered in (sympy.FiniteSet, sympy.Union):
        if isinstance(a, unordered) and isinstance(b, unordered):
            return _covers(a.args, b.args, strict) and _covers(b.args, a.args, strict)
    if _is_plain(a) and _is_plain(b):
        return _same_value(a, b, strict)
    if _is_equation(a) != _is_equation(b) or (strict and type(a) is not type(b)):
        return False
    options = {"float_rounding": DIGITS, "numeric_precision": DIGITS, "timeout_seconds": None}
    return any(verify(x, y, raise_on_error=True, **options) for x, y in ((a, b), (b, a)))


def _in_order(a: Sequence[Any], b: Sequence[Any], strict: bool) -> bool:
    return len(a) == len(b) and all(_same(x, y, strict) for x, y in zip(a, b, strict=True))


def _covers(a: Sequence[Any], b: Sequence[Any], strict: bool) -> bool:
    """Where each part names its own variable, the names count."""
    if len({part.lhs for part in (*a, *b) if _is_equation(part)}) > 1 and all(
        map(_is_equation, (*a, *b))
    ):
        return all(any(x.lhs == y.lhs and _same(x.rhs, y.rhs, strict) for y in b) for x in a)
    return all(any(_same(x, y, strict) for y in b) for x in a)


def _is_equation(value: Any) -> bool:
    return isinstance(value, sympy.Eq)


def _is_plain(value: Any) -> bool:
    return isinstance(value, sympy.Expr) and not isinstance(value, sympy.MatrixBase)


def _stated(value: Any) -> Any:
    """The right side of `n = 11` or `m + n = 11`; the equation of a curve stays as it is."""
    if isinstance(value, sympy.FiniteSet) and len(value.args) == 1:
        return _stated(value.args[0])
    if isinstance(value, sympy.And) and all(map(_is_equation, value.args)):
        chain = getattr(value, "_unsorted_args", value.args)
        is_chain = all(x.rhs == y.lhs for x, y in pairwise(chain))
        return chain[-1].rhs if is_chain else value
    if not _is_equation(value):
        return value
    left, right = value.lhs, value.rhs
    if not isinstance(left, sympy.Expr) or left.is_Symbol or left.is_Function or left.is_number:
        return right
    terms = sympy.Add.make_args(left)
    variables = [str(symbol) for term in terms for symbol in term.free_symbols]
    is_curve = len(terms) > 1 and (
        any(term.is_number for term in terms)
        or len(set(variables)) < len(variables)
        or (set(variables) <= _COORDINATES and not all(term.is_Symbol for term in terms))
    )
    return value if is_curve or right == 0 or right.free_symbols else right


def _same_value(a: Any, b: Any, strict: bool) -> bool:
    x, y = _exact(a), _exact(b)
    if x == y:
        return True
    if not (x.is_number and y.is_number):
        return bool(sympy.simplify(x - y) == 0)
    if not (x.is_finite is not False and y.is_finite is not False):
        return False
    gap = sympy.N(x - y, DIGITS, maxn=10 * DIGITS)
    # Where the terms cancel wholly, evalf gives a zero or a number without a single good digit.
    if all(part == 0 or part._prec == 1 for part in gap.as_real_imag()):
        return True
    return not strict and any(
        _rounds_to(exact, given, own) for exact, given, own in ((x, y, b), (y, x, a))
    )


def _exact(value: Any) -> Any:
    return value.xreplace({f: sympy.Rational(str(f)) for f in value.atoms(sympy.Float)}).doit()


def _rounds_to(exact: Any, given: Any, as_written: Any) -> bool:
    decimals = [Decimal(str(each)).normalize() for each in as_written.atoms(sympy.Float)]
    digits = max((len(decimal.as_tuple().digits) for decimal in decimals), default=0)
    if digits < SIGNIFICANT or not (exact.is_real and given.is_real):
        return False
    one, other = (
        f"{Decimal(str(sympy.N(value, DIGITS))):.{digits - 1}e}" for value in (exact, given)
    )
    return one == other and digits - 1 - int(other.partition("e")[2]) >= PLACES
