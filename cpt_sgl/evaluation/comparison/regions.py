"""The set of numbers that an answer describes, as an interval, an inequality or a set."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import sympy

from cpt_sgl.evaluation.comparison.shapes import (
    SET_BUILDER,
    Listing,
    Relation,
    Row,
    Shape,
    Text,
    Value,
)

INEQUALITIES = {"<": sympy.Lt, ">": sympy.Gt, r"\le": sympy.Le, r"\ge": sympy.Ge, r"\ne": sympy.Ne}
_OPERATIONS = {r"\cup": sympy.Union, r"\cap": sympy.Intersection, r"\setminus": sympy.Complement}
_REALS = sympy.Interval(-sympy.oo, sympy.oo)
_NAMED = {r"\mathbb{R}": _REALS, "\\emptyset\0": sympy.EmptySet, "allrealnumbers": _REALS}


@dataclass(frozen=True)
class Region:
    numbers: Any
    # None where the answer names no variable.
    variable: Any = None


class _NoRegionError(ValueError):
    pass


def region_of(shape: Shape) -> Region | None:
    with suppress(ValueError, TypeError, NotImplementedError):
        return _region(shape)
    return None


def _region(shape: Shape) -> Region:
    match shape:
        case Text(name) | Value(sympy.Symbol(name=name)) if name in _NAMED:
            return Region(_NAMED[name])
        case Row("()" | "[]" | "(]" | "[)" as kind, (start, end)) if start != end:
            return Region(
                _filled(sympy.Interval(_bound(start), _bound(end), kind[0] == "(", kind[1] == ")"))
            )
        case Row(kind, parts) if kind in _OPERATIONS:
            regions = [_region(part) for part in parts]
            return Region(
                _filled(_OPERATIONS[kind](*(r.numbers for r in regions))), _one_variable(regions)
            )
        case Row(kind, (head, condition)) if kind == SET_BUILDER:
            region = _region(condition)
            domain = _region(head) if isinstance(head, Relation) else Region(_REALS, _bound(head))
            if region.variable != domain.variable:
                raise _NoRegionError
            return Region(_filled(region.numbers & domain.numbers))
        case Listing(parts, is_set=True):
            return Region(sympy.FiniteSet(*map(_bound, parts)))
        case Listing():
            return _joined(shape)
        case Relation((Value(sympy.Symbol() as variable), domain), ("\\in",)):
            return Region(_region(domain).numbers, variable)
        case Relation((Value(sympy.Symbol() as variable), point), ("=",)):
            return Region(sympy.FiniteSet(_bound(point)), variable)
        case Relation(_, signs) if set(signs) <= INEQUALITIES.keys():
            return _solved(shape)
    raise _NoRegionError


def _bound(shape: Shape) -> Any:
    if not isinstance(shape, Value) or shape.unit not in (None, "°") or shape.formula.is_Matrix:
        raise _NoRegionError
    return shape.formula


def _filled(numbers: Any) -> Any:
    """Refuses an empty set, since two answers that describe nothing are not therefore the same."""
    if numbers == sympy.EmptySet:
        raise _NoRegionError
    return numbers


def _one_variable(regions: list[Region]) -> Any:
    variables = {region.variable for region in regions} - {None}
    if len(variables) > 1:
        raise _NoRegionError
    return next(iter(variables), None)


def _joined(listing: Listing) -> Region:
    """Joins the parts of a list into one region.

    A comma is an `or` between parts that exclude each other, and else an `and`.
    """
    regions = [_region(part) for part in listing.parts]
    sets, words = [region.numbers for region in regions], set(listing.joints) - {","}
    are_apart = all(a & b == sympy.EmptySet for a, b in combinations(sets, 2))
    are_conditions = all(region.variable is not None for region in regions)
    # `(1, 2), (3, 4)` may be two points, but no point lies at infinity.
    are_intervals = are_apart and any(each.has(sympy.oo, -sympy.oo) for each in sets)
    if len(words) > 1 or not (are_conditions or are_intervals):
        raise _NoRegionError
    combine = sympy.Union if words == {"or"} or (are_apart and not words) else sympy.Intersection
    return Region(_filled(combine(*sets)), _one_variable(regions))


def _solved(relation: Relation) -> Region:
    sides = [_bound(side) for side in relation.sides]
    symbols = set().union(*(side.free_symbols for side in sides))
    # Among several letters, the variable is the one that stands alone: `x > a`, `a < x < b`.
    alone = sides[1] if len(sides) == 3 else sides[0]
    variable = symbols.pop() if len(symbols) == 1 else alone
    if not variable.is_Symbol:
        raise _NoRegionError
    if len(sides) == 3 and sides[1] == variable and not (sides[0] + sides[2]).has(variable):
        if set(relation.signs) <= {">", r"\ge"}:
            return Region(_between(sides[::-1], relation.signs[::-1]), variable)
        if set(relation.signs) <= {"<", r"\le"}:
            return Region(_between(sides, relation.signs), variable)
    numbers = _REALS
    for (left, right), sign in zip(pairwise(sides), relation.signs, strict=True):
        numbers &= _satisfying(left, sign, right, variable)
    return Region(_filled(numbers), variable)


def _between(sides: list[Any], signs: tuple[str, ...]) -> Any:
    return _filled(sympy.Interval(sides[0], sides[2], *(sign in ("<", ">") for sign in signs)))


def _satisfying(left: Any, sign: str, right: Any, variable: Any) -> Any:
    if left == variable and not right.has(variable) and sign != r"\ne":
        if sign in ("<", r"\le"):
            return sympy.Interval(-sympy.oo, right, True, sign == "<")
        return sympy.Interval(right, sympy.oo, sign == ">", True)
    gap = left - right
    # SymPy solves a periodic inequality for one period only.
    if gap.free_symbols != {variable} or any(
        f.func != sympy.Abs and f.has(variable) for f in gap.atoms(sympy.Function)
    ):
        raise _NoRegionError
    return INEQUALITIES[sign](left, right).as_set()
