"""Whether two answers are equal. Symmetric, and run only in the judge's child process.

Each answer is read whole, and its parts are compared with the other's. Only a name or a unit may be
missing on one side. Grading is more lenient than a vote, which is `strict`: `40%` equals 0.4 too,
0.333333 equals 1/3, and `34_7` equals 34.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import sympy

from cpt_sgl.evaluation.comparison import lists, spelling
from cpt_sgl.evaluation.comparison.notation import Tokens, tokens_of, walk, written
from cpt_sgl.evaluation.comparison.reading import read
from cpt_sgl.evaluation.comparison.regions import INEQUALITIES, region_of
from cpt_sgl.evaluation.comparison.shapes import (
    RATIO,
    SENTENCE,
    Listing,
    Numeral,
    Relation,
    Row,
    Shape,
    Value,
)
from cpt_sgl.evaluation.comparison.statements import spread, statement_of, with_plain_arguments
from cpt_sgl.evaluation.comparison.values import constant_ratio, same_formula, same_value

_TUPLES = ("()", "[]", r"\langle\rangle")
_MIRRORED = {"<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le", "=": "=", r"\ne": r"\ne"}


def equal(first: str, second: str, strict: bool) -> bool:
    if written(likeliest_tokens(first)) == written(likeliest_tokens(second)):
        return True
    a, b = readings_of(first), readings_of(second)
    pairs = [(a[0], b[0])]
    if not strict:
        # A less likely reading needs the other answer to suggest it.
        pairs += [(x, b[0]) for x in a[1:]] + [(a[0], y) for y in b[1:]]
        pairs += [(x, b[0]) for x in _as_letters(first, second)]
        pairs += [(a[0], y) for y in _as_letters(second, first)]
    pairs.append((with_plain_arguments(a[0]), with_plain_arguments(b[0])))
    return any(_Comparison(strict).same(x, y) for x, y in dict.fromkeys(pairs))


@lru_cache(maxsize=1024)
def likeliest_tokens(text: str, *, spelt_out: bool = False) -> Tokens:
    """Returns the tokens of the text's likeliest form."""
    return tokens_of(spelling.forms(spelling.spelt_plainly(text))[0], spelt_out=spelt_out)


@lru_cache(maxsize=1024)
def readings_of(text: str) -> tuple[Shape, ...]:
    return tuple(read(tokens_of(form)) for form in spelling.forms(spelling.spelt_plainly(text)))


def _as_letters(text: str, other: str) -> list[Shape]:
    """Reads `1/2 at` as a product, if the other answer has the variables a and t."""
    tokens = likeliest_tokens(text, spelt_out=True)
    if tokens == likeliest_tokens(text) or not _letters_in(tokens) <= _letters_in(
        likeliest_tokens(other)
    ):
        return []
    return [read(tokens)]


def _letters_in(tokens: Tokens) -> set[str]:
    return {token.text for token in walk(tokens) if token.kind == "letter"}


@dataclass(frozen=True)
class _Comparison:
    strict: bool

    def same(self, a: Shape, b: Shape) -> bool:
        return a == b or self._fits(a, b) or self._same_region(a, b)

    def _fits(self, a: Shape, b: Shape) -> bool:
        if type(a) is not type(b):
            return self._stands_for(a, b) or self._stands_for(b, a)
        match a, b:
            case Value(), Value():
                return same_value(a, b, self.strict)
            case Numeral(), Numeral():
                return not self.strict and a.digits == b.digits and None in (a.base, b.base)
            case Row(), Row():
                return self._same_row(a, b)
            case Listing(), Listing():
                return self._same_listing(a, b)
            case Relation(), Relation():
                return self._same_relation(a, b)
        return False

    def _stands_for(self, a: Shape, b: Shape) -> bool:
        """Tells whether `a` is another way to write `b`, which has another shape."""
        match a, b:
            case Relation(), Listing() if isinstance(listing := spread(a), Listing) and (
                self._same_listing(listing, b)
            ):
                return True
            case Relation(), _:
                said = statement_of(a)
                return said is not None and not lists.names_in(b) and self.same(said.value, b)
            case Listing((only,), is_set=True), Value() | Row():
                return isinstance(only, type(b)) and self.same(only, b)
            case Listing(is_set=False), Row(kind, parts) if kind in _TUPLES:
                names = lists.names_in(a)
                is_tuple = "or" not in a.joints and len(set(names)) == len(names)
                return is_tuple and self._in_order(lists.by_name(a), parts)
            case Row(kind, parts), Value(matrix) if kind in _TUPLES and matrix.is_Matrix:
                rows = [Row(kind, tuple(map(Value, row))) for row in matrix.tolist()]
                return self._in_order(
                    parts, list(map(Value, matrix)) if 1 in matrix.shape else rows
                )
            case Row(kind, (Value(top, None), Value(bottom, None))), Value() if kind == RATIO:
                return bottom != 0 and self.same(Value(top / bottom), b)
            case Numeral(digits, str()), Value(number, None):
                return not self.strict and digits == str(number)
        return False

    def _in_order(self, a: Sequence[Shape], b: Sequence[Shape]) -> bool:
        return len(a) == len(b) and all(map(self.same, a, b))

    def _in_any_order(self, a: Sequence[Shape], b: Sequence[Shape]) -> bool:
        """Tells whether the parts are equal in some order.

        Each is matched once, so repeats count.
        """
        if len(a) != len(b):
            return False
        left, unmatched = list(b), []
        for part in a:
            if part in left:
                left.remove(part)
            else:
                unmatched.append(part)
        for part in unmatched:
            if (twin := next((other for other in left if self.same(part, other)), None)) is None:
                return False
            left.remove(twin)
        return True

    def _same_row(self, a: Row, b: Row) -> bool:
        if a.kind != b.kind:
            # The brackets of a pair may be those of an interval.
            are_tuples = {a.kind, b.kind} <= set(_TUPLES) and not (region_of(a) and region_of(b))
            return are_tuples and self._in_order(a.parts, b.parts)
        if a.kind in (r"\cup", r"\cap"):
            return self._in_any_order(a.parts, b.parts)
        if a.kind == SENTENCE and any(map(_differs_in_kind, a.parts, b.parts)):
            return False
        return self._in_order(a.parts, b.parts) or (a.kind == RATIO and _in_proportion(a, b))

    def _same_listing(self, a: Listing, b: Listing) -> bool:
        if len({sum(isinstance(part, Listing) for part in each.parts) for each in (a, b)}) > 1:
            return False
        if a.is_set and b.is_set and len(a.parts) == len(b.parts) == 1:
            return self.same(a.parts[0], b.parts[0])
        if lists.hedges(a) != lists.hedges(b):
            return False
        if lists.holds_values(a) and lists.holds_values(b):
            return self._in_any_order(a.parts, b.parts)
        words = [[joint for joint in each.joints if joint != ","] for each in (a, b)]
        if ("or" in words[0]) != ("or" in words[1]):
            return False
        if any(len(set(each)) > 1 for each in words):
            return words[0] == words[1] and self._in_order(a.parts, b.parts)
        if lists.holds_values(a) or lists.holds_values(b):
            # Which value has which name follows from the order alone.
            is_set = a.is_set or b.is_set
            return not is_set and self._in_order(lists.by_name(a), lists.by_name(b))
        is_free = lists.has_free_order(a) and lists.has_free_order(b)
        return (self._in_any_order if is_free else self._in_order)(a.parts, b.parts)

    def _same_relation(self, a: Relation, b: Relation) -> bool:
        x, y = statement_of(a), statement_of(b)
        if x and y and (not x.names or not y.names or self._in_any_order(x.names, y.names)):
            return (r"\in" in a.signs) == (r"\in" in b.signs) and self.same(x.value, y.value)
        mirrored = Relation(b.sides[::-1], tuple(_MIRRORED.get(s, "") for s in b.signs[::-1]))
        if set(a.signs + b.signs) == {"="} and self._in_any_order(a.sides, b.sides):
            return True
        return any(
            a.signs == other.signs
            and (self._in_order(a.sides, other.sides) or _rearranges(a, other))
            for other in (b, mirrored)
        )

    def _same_region(self, a: Shape, b: Shape) -> bool:
        if not (_describes_region(a) or _describes_region(b)):
            return False
        x, y = region_of(a), region_of(b)
        if x is None or y is None or len({x.variable, y.variable} - {None}) > 1:
            return False
        return self._same_set(x.numbers, y.numbers)

    def _same_set(self, x: Any, y: Any) -> bool:
        if x == y or type(x) is not type(y) or len(x.args) != len(y.args):
            return bool(x == y)
        if isinstance(x, sympy.Interval):
            ends = ([Value(each.start), Value(each.end)] for each in (x, y))
            return x.args[2:] == y.args[2:] and self._in_order(*ends)
        if isinstance(x, sympy.FiniteSet):
            return self._in_any_order(list(map(Value, x.args)), list(map(Value, y.args)))
        return isinstance(x, sympy.Union) and all(map(self._same_set, x.args, y.args))


def _describes_region(shape: Shape) -> bool:
    """Tells whether it may be a range of numbers.

    A list of values is none, since its repeats count.
    """
    if isinstance(shape, Listing):
        return not shape.is_set and any(map(_describes_region, shape.parts))
    return not isinstance(shape, Relation) or bool(set(shape.signs) & {*INEQUALITIES, r"\in"})


def _differs_in_kind(a: Shape, b: Shape) -> bool:
    """Tells whether two parts of sentences differ in shape or unit.

    There, neither may be missing.
    """
    return type(a) is not type(b) or getattr(a, "unit", None) != getattr(b, "unit", None)


def formulas_in(shapes: Sequence[Shape]) -> list[Any]:
    """Returns the shapes' formulas if all are values without a unit, and else nothing."""
    found = [shape.formula for shape in shapes if isinstance(shape, Value) and not shape.unit]
    return found if len(found) == len(shapes) else []


def _in_proportion(a: Row, b: Row) -> bool:
    x, y = formulas_in(a.parts), formulas_in(b.parts)
    if not x or len(x) != len(y) or 0 in (*x, *y):
        return False
    # 2:30 and 1:15 may be times of day.
    are_times = all(each[0].is_Integer and each[-1] in range(10, 60) for each in (x, y))
    return not are_times and all(
        same_formula(p * y[0], q * x[0]) for p, q in zip(x, y, strict=True)
    )


def _rearranges(a: Relation, b: Relation) -> bool:
    """Tells whether one relation is the other with its terms moved, or scaled."""
    x, y = formulas_in(a.sides), formulas_in(b.sides)
    if not x or not y or not set(a.signs) <= _MIRRORED.keys():
        return False
    for sign, (p, q), (r, s) in zip(a.signs, pairwise(x), pairwise(y), strict=True):
        ratio = None if p.is_Matrix or r.is_Matrix else constant_ratio(p - q, r - s)
        if ratio is None or not (ratio.is_positive or sign in ("=", r"\ne")):
            return False
    return True
