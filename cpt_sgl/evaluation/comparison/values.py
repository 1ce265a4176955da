"""Whether two formulas have the same value."""

import sys
from decimal import Decimal
from typing import Any

import sympy

from cpt_sgl.evaluation.comparison.identities import is_identity, is_moderate
from cpt_sgl.evaluation.comparison.shapes import Value

DIGITS = 60
FLOAT_DIGITS = 17
# A decimal stands for a value that rounds to it, if it has this many places and digits.
PLACES, SIGNIFICANT = 6, 4


def same_value(a: Value, b: Value, strict: bool) -> bool:
    a, b = (x.as_measure if x.as_measure and y.unit else x for x, y in ((a, b), (b, a)))
    if a.unit and b.unit and a.unit != b.unit:
        return False
    pairs = [(a.formula, b.formula)]
    if not strict and {a.unit, b.unit} == {"%", None}:
        x, y = (each.formula / 100 if each.unit else each.formula for each in (a, b))
        pairs.append((x, y))
    return any(
        same_formula(x, y)
        or (not strict and (_rounds_to(x, y, b.digits) or _rounds_to(y, x, a.digits)))
        for x, y in pairs
    )


def same_formula(x: Any, y: Any) -> bool:
    if x == y:
        return True
    if x.is_Matrix or y.is_Matrix:
        is_alike = x.is_Matrix and y.is_Matrix and x.shape == y.shape
        return bool(is_alike) and all(map(same_formula, x, y))
    x, y = x.doit(), y.doit()
    if x == y or x.is_finite is False or y.is_finite is False:
        return bool(x == y)
    if not (x.is_number and y.is_number):
        return is_identity(x, y)
    gap = sympy.N(x - y, DIGITS, maxn=10 * DIGITS)
    # Where the terms cancel wholly, evalf gives a zero or a number without a single good digit.
    cancels = all(part == 0 or getattr(part, "_prec", 0) == 1 for part in gap.as_real_imag())
    return cancels and (is_moderate(x - y, {}) or bool(sympy.simplify(x - y) == 0))


def constant_ratio(x: Any, y: Any) -> Any:
    """Returns the real number other than zero that makes y into x, if there is one."""
    if x.is_Matrix or y.is_Matrix or y == 0 or x.free_symbols != y.free_symbols:
        return None
    ratio = sympy.simplify(x / y) if x.free_symbols else None
    return ratio if ratio is not None and ratio.is_number and ratio.is_nonzero else None


def _rounds_to(exact: Any, given: Any, digits: int) -> bool:
    if digits < SIGNIFICANT or not (exact.is_number and exact.is_real and given.is_real):
        return False
    # A printed float's last digits are those of its binary form.
    digits = min(digits, sys.float_info.dig) if digits <= FLOAT_DIGITS else digits
    one, other = (
        f"{Decimal(str(sympy.N(value, DIGITS))):.{digits - 1}e}" for value in (exact, given)
    )
    return one == other and digits - 1 - int(other.partition("e")[2]) >= PLACES
