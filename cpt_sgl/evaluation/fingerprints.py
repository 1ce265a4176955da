"""Numbers of which two answers share at least one if they are equal in a vote.

A vote then compares only answers that share one. Unequal answers may share one too.
"""

import hashlib
import pickle
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from random import Random
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from cpt_sgl.evaluation.comparison.equality import formulas_in, likeliest_tokens, readings_of
from cpt_sgl.evaluation.comparison.identities import DIGITS, value_at
from cpt_sgl.evaluation.comparison.notation import written
from cpt_sgl.evaluation.comparison.regions import region_of
from cpt_sgl.evaluation.comparison.shapes import RATIO, Listing, Relation, Row, Shape, Text, Value
from cpt_sgl.evaluation.comparison.statements import statement_of, with_plain_arguments
from cpt_sgl.evaluation.judge import key_of_number

MOST_KEYS = 256


def fingerprint(text: str) -> tuple[str, list[int] | None]:
    """Returns a name for how the answer is read, and its keys, or None if it has none."""
    shape, keys = readings_of(text)[0], None
    with suppress(ArithmeticError, TypeError, ValueError, AttributeError):
        forms = {shape, with_plain_arguments(shape), Text(written(likeliest_tokens(text)))}
        keys = [key for form in forms for key in _keys_of(form)]
    return hashlib.sha256(pickle.dumps(shape)).hexdigest(), keys


def _keys_of(shape: Shape) -> set[int]:
    """Raises an error for a formula that has no value at our point, or for too many keys."""
    region = region_of(shape)
    keys = {sum(map(_key, _ends(region.numbers)))} if region else set()
    match shape:
        case Value(formula, as_measure=measure):
            keys.add(sum(map(_key, formula)) if formula.is_Matrix else _key(formula))
            return keys | _keys_of(measure) if measure else keys
        case Row(kind, parts) if kind == RATIO and (terms := formulas_in(parts)):
            return {_key(sum(terms[:-1]) / terms[-1])}
        case Row(_, parts) | Listing(parts):
            return keys | _sums(parts)
        case Relation(sides):
            # Moving terms and scaling both sides keep the ratio of their gap at two points.
            pairs = pairwise(formulas_in(sides))
            if gaps := [a - b for a, b in pairs if not (a.is_Matrix or b.is_Matrix)]:
                keys.add(sum(_key(_at(gap, 0) / _at(gap, 1)) for gap in gaps))
            said = statement_of(shape)
            return keys | _sums(sides) | (_keys_of(said.value) if said else set())
    return keys | {zlib.crc32(ascii(shape).encode())}


def _sums(parts: Iterable[Shape]) -> set[int]:
    """Combines the parts' keys in a way that ignores their order and their brackets."""
    sums = {0}
    for part in parts:
        sums = {key + total for key in _keys_of(part) for total in sums}
        if len(sums) > MOST_KEYS:
            raise ValueError
    return sums


def _ends(numbers: Any) -> list[Any]:
    if isinstance(numbers, sympy.Union):
        return [end for part in numbers.args for end in _ends(part)]
    return [each for each in numbers.args if isinstance(each, sympy.Expr)]


def _key(formula: Any) -> int:
    return key_of_number(complex(_at(formula, 0)))


def _at(formula: Any, point: int) -> Any:
    calls = {call: sympy.Symbol(call.name) for call in formula.atoms(AppliedUndef)}
    formula = formula.xreplace(calls).doit()
    values = {each: Random(f"{each} {point}").uniform(0.2, 0.9) for each in formula.free_symbols}
    return value_at(formula, {each: sympy.Rational(values[each]) for each in values}, DIGITS)
