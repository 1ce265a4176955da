"""Small faults in our source, made with Cosmic Ray's operators."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator

# The slips that a person makes. Cosmic Ray's others, such as `+` to `>>`, fail in any test.
OPERATORS = (
    *(f"ReplaceBinaryOperator_{pair}" for pair in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul")),
    *(f"ReplaceBinaryOperator_{pair}" for pair in ("FloorDiv_Mul", "Mod_FloorDiv", "Pow_Mul")),
    *(f"ReplaceComparisonOperator_{pair}" for pair in ("Eq_NotEq", "NotEq_Eq", "Is_IsNot")),
    *(f"ReplaceComparisonOperator_{pair}" for pair in ("Lt_LtE", "LtE_Lt", "Gt_GtE", "GtE_Gt")),
    *("ReplaceComparisonOperator_IsNot_Is", "ReplaceUnaryOperator_Delete_USub"),
    *("ReplaceUnaryOperator_Delete_Not", "AddNot", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceContinueWithBreak"),
    *("ReplaceBreakWithContinue", "NumberReplacer", "ZeroIterationForLoop"),
)
OPPOSITES = {"min": "max", "max": "min", "any": "all", "all": "any", "ceil": "floor"}


class _Opposite:
    """An operator that Cosmic Ray lacks: it takes the fastest for the slowest, and so on."""

    def mutation_positions(self, node: Any) -> Iterator[tuple[Any, Any]]:
        if node.type == "name" and node.value in OPPOSITES:
            yield node.start_pos, node.end_pos

    def mutate(self, node: Any, index: int) -> Any:
        node.value = OPPOSITES[node.value]
        return node


@dataclass(frozen=True)
class Mutant:
    path: Path
    line: int
    operator: str
    # Which of the operator's places in the file it changes.
    occurrence: int

    def source(self) -> str:
        text = self.path.read_text(encoding="utf-8")
        return str(mutate_code(text, _operator(self.operator), self.occurrence))


def mutants_of(path: Path) -> list[Mutant]:
    nodes, mutants = list(ast_nodes(get_ast(path.read_text(encoding="utf-8")))), []
    for name in (*OPERATORS, "Opposite"):
        operator = _operator(name)
        lines = (line for node in nodes for (line, _), _ in operator.mutation_positions(node))
        mutants += [Mutant(path, line, name, place) for place, line in enumerate(lines)]
    return mutants


@cache
def _operator(name: str) -> Any:
    return _Opposite() if name == "Opposite" else get_operator(f"core/{name}")()
