"""Whether two formulas in some variables are one function.

Variables are real, and only points where both formulas are defined count. So `ln(1/x)` equals
`-ln x`, which needs a positive x, but `sqrt(x^2)` is not x. One point can refute an identity. A few
points prove it only if the formulas have no corner or jump except where a variable is 0.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from random import Random
from typing import Any

import sympy
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

Point = dict[Any, Any]

# The sizes of the variables at the points.
SIZES, FEWEST_POINTS, DIGITS = (1, 0.3, 0.05, 2, 7), 3, 120
# Beside a larger or smaller term, a difference could hide beyond our digits.
LARGEST_TERM = 10**45
_SMOOTH = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.exp, TrigonometricFunction, HyperbolicFunction),
    *(sympy.factorial, sympy.binomial, sympy.gamma),
)
_SERIES = (sympy.Sum, sympy.Product, sympy.Integral)


class _UndefinedError(ArithmeticError):
    """The point is outside the formula's domain, as -1 is for a logarithm."""


def is_identity(x: Any, y: Any) -> bool:
    if not (x.has(*_SERIES) or y.has(*_SERIES)) and _agree_at_points(x, y) is False:
        return False
    reals = {each: sympy.Symbol(each.name, real=True) for each in x.free_symbols | y.free_symbols}
    x, y = x.xreplace(reals), y.xreplace(reals)
    unknowns: dict[Any, Any] = defaultdict(lambda: sympy.Symbol(f"${len(unknowns)}"))
    agree = _agree_at_points(_without_corners(x, unknowns), _without_corners(y, unknowns))
    return agree is True or bool(sympy.simplify(x - y) == 0)


def _without_corners(formula: Any, unknowns: Mapping[Any, Any]) -> Any:
    """Puts a new variable in place of each term that can make a corner: `|x^2 - 4|` becomes `|ab|`.

    An identity for all values of the new variables implies the original one.
    """
    if formula.is_number or formula.is_Symbol:
        return formula
    is_root = formula.is_Pow and formula.base.free_symbols and not formula.exp.is_Integer
    if not (is_root or isinstance(formula, sympy.Abs | sympy.log)):
        if isinstance(formula, _SMOOTH):
            return formula.func(*(_without_corners(part, unknowns) for part in formula.args))
        return unknowns[formula]
    inside = sympy.S.One
    for factor in sympy.Mul.make_args(sympy.factor(formula.args[0].rewrite("sincos"))):
        base, power = factor.as_base_exp()
        is_safe = base.is_Symbol or base.is_number or base.is_nonnegative or base.func is sympy.Abs
        base = _without_corners(base, unknowns) if is_safe else unknowns[base]
        inside *= base ** _without_corners(power, unknowns)
    return formula.func(inside, *(_without_corners(part, unknowns) for part in formula.args[1:]))


def _agree_at_points(x: Any, y: Any) -> bool | None:
    """Returns None if the points cannot tell, as when too few lie where both are defined."""
    # Who writes `ln|x|` means negative values too, so it is not `ln x`.
    needs_one_domain = x.has(sympy.Abs) or y.has(sympy.Abs)
    agreed = 0
    try:
        for point in _points(x, y):
            defined = [_is_defined(each, point) for each in (x, y)]
            if all(defined):
                if _differ_at(x, y, point):
                    return False
                agreed += is_moderate(x, point) and is_moderate(y, point)
            elif any(defined) and needs_one_domain:
                return False
    except (TypeError, ValueError):  # One of them has no number as its value, as f(x) has none.
        return None
    return True if agreed >= FEWEST_POINTS else None


def is_moderate(formula: Any, point: Point) -> bool:
    """Tells whether no term is huge or tiny at the point, as that of `2^{n+2024} - 1` is."""
    terms = sympy.preorder_traversal(formula.rewrite(sympy.tanh, sympy.coth, sympy.exp))
    sizes = (abs(value_at(term, point, 20)) for term in terms if not term.is_Add)
    return all(size == 0 or 1 / LARGEST_TERM < size < LARGEST_TERM for size in sizes)


def _points(x: Any, y: Any) -> Iterator[Point]:
    """For each size: all variables positive, each negative in turn, and all that may be at once."""
    variables, random = sorted(x.free_symbols | y.free_symbols, key=str), Random(0)
    for size in map(sympy.Rational, SIZES):
        positive = {each: size * sympy.Rational(random.uniform(0.6, 1.6)) for each in variables}
        flipped = {each: positive | {each: -positive[each]} for each in variables}
        yield from (positive, *flipped.values())
        free = [each for each in variables if all(_is_defined(f, flipped[each]) for f in (x, y))]
        if len(free) > 1:
            yield positive | {each: -positive[each] for each in free}


def _is_defined(formula: Any, point: Point) -> bool:
    try:
        value_at(formula, point, 20)
    except _UndefinedError:
        return False
    return True


def _differ_at(x: Any, y: Any, point: Point) -> bool:
    """Tells whether the formulas differ at a point.

    A true difference stays the same with twice the digits, while a rounding error shrinks.
    """
    try:
        rough, fine = (value_at(x, point, n) - value_at(y, point, n) for n in (DIGITS, 2 * DIGITS))
    except _UndefinedError:
        return False
    return bool(abs(fine - rough) < abs(fine) / 1000)


def value_at(formula: Any, point: Point, digits: int) -> Any:
    """Evaluates from the inside, so that `sqrt(a) sqrt(b)` is undefined where a root is."""
    if not formula.free_symbols or formula.is_Symbol:
        return point.get(formula, formula).evalf(digits)
    # A whole exponent stays exact, so that a negative base gives a real power.
    parts = [part if part.is_Integer else value_at(part, point, digits) for part in formula.args]
    value = formula.func(*parts).evalf(digits)
    if not value.is_number:
        raise TypeError
    left_the_reals = not value.is_real and all(part.is_real for part in parts)
    if left_the_reals or not value.is_finite:
        raise _UndefinedError
    return value
