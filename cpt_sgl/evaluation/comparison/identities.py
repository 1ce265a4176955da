"""Whether two formulas in some variables are one function, by their values at several points.

Variables are real. Each is tried with both signs, and a point counts only where both formulas are
defined. So `ln(1/x)` equals `-ln x`, which needs a positive x, but `sqrt(x^2)` is not x.
"""

from collections.abc import Iterator
from random import Random
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

Point = dict[Any, Any]

# The sizes of the variables at the points. Formulas that have pieces get the further ones too.
SIZES, FURTHER_SIZES = (1, 0.3, 0.05, 2), (0.6, 1, 4, 9)
FEWEST_POINTS = 3
DIGITS = 120
# Beside a larger constant, a difference could hide beyond our digits.
LARGEST_CONSTANT = 10**60
_SMOOTH = (
    *(sympy.exp, TrigonometricFunction, HyperbolicFunction),
    *(sympy.factorial, sympy.binomial, sympy.gamma),
)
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
    """Tells whether the formulas agree at the test points.

    Returns None if those cannot decide it, as when too few lie where both formulas are defined.
    """
    # Who writes `ln|x|` means negative values too, so it is not `ln x`.
    needs_one_domain = x.has(sympy.Abs) or y.has(sympy.Abs)
    agreed = 0
    try:
        for point in _points(x, y):
            defined = [_is_defined(each, point) for each in (x, y)]
            if all(defined):
                if _differ_at(x, y, point):
                    return False
                agreed += 1
            elif any(defined) and needs_one_domain:
                return False
    except (TypeError, ValueError):  # One of them has no number as its value, as f(x) has none.
        return None
    is_settled = agreed >= FEWEST_POINTS and _largest_constant(x, y) <= LARGEST_CONSTANT
    return True if is_settled else None


def _points(x: Any, y: Any) -> Iterator[Point]:
    variables, random = sorted(x.free_symbols | y.free_symbols, key=str), Random(0)
    pieces, sizes = _pieces(x) + _pieces(y), list(SIZES)
    if pieces:
        # The pieces of `|x - 500|` meet at its constant.
        beyond = 2 * _largest_constant(*pieces)
        sizes += [*FURTHER_SIZES, beyond, sympy.Rational(1, beyond)]
    for size in map(sympy.Rational, sizes):
        positive = {each: size * sympy.Rational(random.uniform(0.6, 1.6)) for each in variables}
        yield positive
        if pieces:
            yield from _with_other_signs(positive, x, y)


def _with_other_signs(positive: Point, x: Any, y: Any) -> Iterator[Point]:
    """Makes each variable negative in turn, and then all that may be negative at once."""
    negative = {}
    for variable, value in positive.items():
        point = positive | {variable: -value}
        yield point
        if _is_defined(x, point) and _is_defined(y, point):
            negative[variable] = -value
    if len(negative) > 1:
        yield positive | negative


def _pieces(formula: Any) -> list[Any]:
    """Returns its roots, logarithms and the like, which may agree in one range and not in the
    next."""
    powers = formula.atoms(sympy.Pow)
    roots = [each for each in powers if each.base.free_symbols and not each.exp.is_Integer]
    functions = formula.atoms(sympy.Function, sympy.Max, sympy.Min)
    return roots + [each for each in functions if not isinstance(each, _SMOOTH)]


def _largest_constant(*formulas: Any) -> int:
    numbers = [number for formula in formulas for number in formula.atoms(sympy.Rational)]
    return max((max(abs(number.p), number.q) for number in numbers), default=1)


def _is_defined(formula: Any, point: Point) -> bool:
    try:
        _value(formula, point, 20)
    except _UndefinedError:
        return False
    return True


def _differ_at(x: Any, y: Any, point: Point) -> bool:
    """Tells whether the formulas differ at a point.

    A true difference stays the same with twice the digits, while a rounding error shrinks.
    """
    try:
        rough, fine = (_value(x, point, n) - _value(y, point, n) for n in (DIGITS, 2 * DIGITS))
    except _UndefinedError:
        return False
    return bool(abs(fine - rough) < abs(fine) / 1000)


def _value(formula: Any, point: Point, digits: int) -> Any:
    """Evaluates a formula from the inside, so that `sqrt(a) sqrt(b)` is undefined where a root
    is."""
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
