"""Collaborative Parallel Thinking on SGLang. These names and `extend` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpt_sgl.errors import CptError

if TYPE_CHECKING:
    from cpt_sgl.evaluation.grading import grade
    from cpt_sgl.records import Result
    from cpt_sgl.solver import Solver, solve

__all__ = ["CptError", "Result", "Solver", "grade", "solve"]

# Loaded on first use, since `cpt --help` and every SGLang server import this package.
_HOMES = {"solve": "solver", "Solver": "solver", "grade": "evaluation.grading", "Result": "records"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
