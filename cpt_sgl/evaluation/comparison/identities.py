"""Whether two formulas in some variables are one function, by their values at several points.

Variables are real. Each is tried with both signs, and a point counts only where both formulas are
defined. So `ln(1/x)` equals `-ln x`, which needs a positive x, but `sqrt(x^2)` is not x.
"""

from collections.abc import Iterator
from random import Random
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

Point = dict[Any, Any]

# The sizes of the variables at the points. The formulas' largest constant adds two more.
SIZES = (1, 0.3, 0.05, 3, 1, 9, 0.6, 2)
FEWEST_POINTS = 3
DIGITS = 100
_SERIES = (sympy.Sum, sympy.Product, sympy.Integral)
# Points say little about these. `floor(x) + 1` is `ceiling(x)` at all of them, but not at 2.
_OPAQUE = (AppliedUndef, sympy.floor, sympy.ceiling, sympy.Max, sympy.Min, *_SERIES)


class _UndefinedError(ArithmeticError):
    """The point is outside the formula's domain, as -1 is for a logarithm."""


def is_identity(x: Any, y: Any) -> bool:
    verdict = None if x.has(*_SERIES) or y.has(*_SERIES) else _agree_at_points(x, y)
    if verdict is False:
        return False
    if opaque := x.atoms(*_OPAQUE) | y.atoms(*_OPAQUE):
        # What holds for any value in their place holds for their own.
        unknowns = {part: sympy.Dummy() for part in sorted(opaque, key=sympy.default_sort_key)}
        verdict = _agree_at_points(x.xreplace(unknowns), y.xreplace(unknowns))
    return verdict is True or bool(sympy.simplify(x - y) == 0)


def _agree_at_points(x: Any, y: Any) -> bool | None:
    """None if too few points lie where both are defined."""
    numbers = x.atoms(sympy.Rational) | y.atoms(sympy.Rational)
    largest = max((max(abs(number.p), number.q) for number in numbers), default=1)
    # A large constant must not hide a small one.
    digits = DIGITS + largest.bit_length() // 3
    # Who writes `ln|x|` means negative values too, so it is not `ln x`.
    needs_one_domain = x.has(sympy.Abs) or y.has(sympy.Abs)
    agreed = 0
    try:
        for point in _points(x, y, largest):
            defined = [_is_defined(each, point) for each in (x, y)]
            if all(defined):
                if _differ_at(x, y, point, digits):
                    return False
                agreed += 1
            elif any(defined) and needs_one_domain:
                return False
    except (TypeError, ValueError):  # One of them has no number as its value, as f(x) has none.
        return None
    return True if agreed >= FEWEST_POINTS else None


def _points(x: Any, y: Any, largest: int) -> Iterator[Point]:
    """For each size: positive values, then each variable negative, then all that may be."""
    variables, random = sorted(x.free_symbols | y.free_symbols, key=str), Random(0)
    for size in map(sympy.Rational, (*SIZES, 2 * largest, sympy.Rational(1, 2 * largest))):
        positive = {each: size * sympy.Rational(random.uniform(0.6, 1.6)) for each in variables}
        yield positive
        negative = {}
        for variable, value in positive.items():
            point = positive | {variable: -value}
            yield point
            if _is_defined(x, point) and _is_defined(y, point):
                negative[variable] = -value
        if len(negative) > 1:
            yield positive | negative


def _is_defined(formula: Any, point: Point) -> bool:
    try:
        _value(formula, point, 20)
    except _UndefinedError:
        return False
    return True


def _differ_at(x: Any, y: Any, point: Point, digits: int) -> bool:
    """A true difference stays the same with twice the digits, while a rounding error shrinks."""
    try:
        rough, fine = (_value(x, point, n) - _value(y, point, n) for n in (digits, 2 * digits))
    except _UndefinedError:
        return False
    return bool(abs(fine - rough) < abs(fine) / 1000)


def _value(formula: Any, point: Point, digits: int) -> Any:
    """Worked out from the inside, so that `sqrt(a) sqrt(b)` is undefined where a root is."""
    if not formula.free_symbols or formula.is_Symbol:
        return point.get(formula, formula).evalf(digits)
    # A whole exponent stays exact, so that a negative base gives a real power.
    parts = [part if part.is_Integer else _value(part, point, digits) for part in formula.args]
    value = formula.func(*parts).evalf(digits)
    if not value.is_number:
        raise TypeError
    left_the_reals = not value.is_real and all(part.is_real for part in parts)
    if left_the_reals or not value.is_finite:
        raise _UndefinedError
    return value
