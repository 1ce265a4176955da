"""What an equation says of its left side: `n = 11` gives the answer 11 the name n."""

from dataclasses import dataclass, replace
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from cpt_sgl.evaluation.comparison.remarks import THAT_IS, THAT_IS_ABOUT
from cpt_sgl.evaluation.comparison.shapes import Listing, Relation, Row, Shape, Text, Value
from cpt_sgl.evaluation.comparison.values import same_formula

_COORDINATES = set("xyz")
# How far the decimal in `1/3 ≈ 0.33` may be off.
_ROUGHLY = 0.05


@dataclass(frozen=True)
class Statement:
    names: tuple[Shape, ...]
    value: Shape


def statement_of(shape: Shape) -> Statement | None:
    """Splits an equation into its value and names. None for a curve, or a wrong calculation."""
    if not isinstance(shape, Relation):
        return None
    sides, signs = list(shape.sides), list(shape.signs)
    while len(sides) > 1 and _restates(sides[-2], signs[-1], sides[-1]):
        last, sign = sides.pop(), signs.pop()
        sides[-1] = last if sign in ("=", THAT_IS) else sides[-1]
    if not set(signs) <= {"=", r"\approx", r"\in"}:
        return None
    *others, value = sides
    is_open_chain = len(others) > 1 and isinstance(value, Value) and not value.formula.is_number
    # In `L = 2a = 8`, the step `2a` is no name by itself. Another equation must have it too.
    steps = [side for side in others if not _is_name(side, value)]
    have_variables = all(isinstance(step, Value) and step.formula.free_symbols for step in steps)
    if is_open_chain or not have_variables or (steps and steps == others):
        return None
    return Statement(tuple(others), value)


def spread(shape: Shape) -> Shape:
    """Rewrites `(x, y) = (1, 2)` as `x = 1, y = 2`, and `x ∈ {1, 2}` as `x = 1, x = 2`."""
    match shape:
        case Relation((Row("()", names), Row("()", values)), ("=",)) if len(names) == len(values):
            return Listing(
                tuple(Relation(pair, ("=",)) for pair in zip(names, values, strict=True))
            )
        case Relation((name, Listing(values, is_set=True)), ("\\in",)):
            return Listing(tuple(Relation((name, value), ("=",)) for value in values))
    return shape


def with_plain_arguments(shape: Shape) -> Shape:
    """Renames the arguments of definitions, so that `f(x) = 3x` and `f(n) = 3n` are the same.

    All must have the same arguments, since `f(a) = 2, f(b) = 1` gives two values of one function.
    """
    parts: Any = shape.parts if isinstance(shape, Listing) else (shape,)
    arguments, *others = set(map(_arguments_of, parts))
    if others or not arguments:
        return shape
    plain = {old: sympy.Symbol(f"#{place}") for place, old in enumerate(arguments)}
    parts = tuple(
        Relation(tuple(Value(s.formula.xreplace(plain), s.unit) for s in part.sides), part.signs)
        for part in parts
    )
    return replace(shape, parts=parts) if isinstance(shape, Listing) else parts[0]


def _arguments_of(shape: Shape) -> tuple[Any, ...]:
    match shape:
        case Relation((Value(AppliedUndef(args=arguments)), Value(body)), ("=",)):
            # A constant does not show that they are variables: `f(a) = 3` is not `f(b) = 3`.
            are_used = body.has(*arguments) or set(map(str, arguments)) <= set("xnt")
            return arguments if are_used and all(each.is_Symbol for each in arguments) else ()
    return ()


def _restates(first: Shape, sign: str, second: Shape) -> bool:
    if not (isinstance(first, Value) and isinstance(second, Value)):
        return False
    x, y = first.formula, second.formula
    if first.unit and second.unit and first.unit != second.unit:
        return False
    if sign in (r"\approx", THAT_IS_ABOUT) and x.is_number and y.is_number:
        return bool(abs(x - y) <= _ROUGHLY * abs(x))
    y = y / 100 if second.unit == "%" != first.unit else y
    return sign in ("=", THAT_IS) and same_formula(x, y)


def _is_name(name: Shape, value: Shape) -> bool:
    if isinstance(name, Row):
        return name.kind in ("()", ":") and all(_is_name(part, value) for part in name.parts)
    if not isinstance(name, Value):
        return isinstance(name, Text) and bool(name.text)
    left = name.formula
    right = value.formula if isinstance(value, Value) else sympy.S.One
    if left in (sympy.E, sympy.I) or left.is_Symbol or isinstance(left, AppliedUndef):
        return not right.has(left)
    if left.is_Matrix or left.is_number:
        return False
    if right.free_symbols:
        return _is_given_in_other_terms(left, right)
    return bool(left.is_Function or (right != 0 and not _is_curve(left)))


def _is_given_in_other_terms(left: Any, right: Any) -> bool:
    """Tells whether the left side names a quantity that the right gives in other variables.

    That is so in `PA^2 + PB^2 = 2R^2` and `Y(s)/X(s) = 1/s`, but not in `y^2 = 4x`.
    """
    calls = left.atoms(AppliedUndef)
    variables = left.xreplace({call: sympy.Dummy() for call in calls}).free_symbols
    is_unsolved = len(variables) == 1 or any(term.is_number for term in sympy.Add.make_args(left))
    has_coordinates = any(str(variable) in _COORDINATES for variable in variables)
    shares_terms = right.has(*variables, *(call.func for call in calls))
    return not (is_unsolved or has_coordinates or shares_terms)


def _is_curve(left: Any) -> bool:
    """Tells whether a left side is that of a curve, or of an equation yet to be solved.

    The `m + n` that a problem asks for is neither.
    """
    terms = sympy.Add.make_args(left)
    variables = [str(symbol) for term in terms for symbol in term.free_symbols]
    if len(variables) == len(terms) == 1:
        return variables[0] in _COORDINATES or bool(left.is_Mul)
    return len(terms) > 1 and (
        any(term.is_number for term in terms)
        or len(set(variables)) < len(variables)
        or (set(variables) <= _COORDINATES and not all(term.is_Symbol for term in terms))
    )
