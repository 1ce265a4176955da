"""Scores from the user's own function, in place of our grades."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

import numpy as np

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.grading import grade_result, thought_and_reply, with_score
from cpt_sgl.extensions.choices import imported
from cpt_sgl.extensions.faults import calling_function
from cpt_sgl.records import Graded, Problem

G = TypeVar("G", bound=Graded)

NOT_YET = "the scorer did not finish"


@dataclass(frozen=True)
class Scorer:
    path: str
    function: Callable[[str, Problem], object]

    @staticmethod
    def load(path: str, key: str = "dataset.scorer") -> "Scorer":
        """`path` must come from the user's command, and never from a run folder."""
        function = imported(key, path)
        if not callable(function):
            raise CptError(f"{key}: {path} is no function")
        return Scorer(path, function)

    def unscored(self, result: G, cause: str = NOT_YET) -> G:
        """Returns the result as it is saved while it has no scores."""
        blank = result.replace(
            graded_by=self.path,
            scoring_error=cause,
            branches=[with_score(branch, None) for branch in result.branches],
            conclusion=result.conclusion and result.conclusion.replace(score=None),
        )
        return grade_result(blank)

    def scored(self, result: G) -> G:
        """Never raises CptError: a failure is recorded in the result."""
        try:
            return self._with_scores(result)
        except CptError as error:
            return self.unscored(result, str(error))

    def _with_scores(self, result: G) -> G:
        problem = Problem(
            id=result.id, question=result.question, answer=result.gold, task=result.task
        )
        branches, conclusion = [], result.conclusion
        for index, branch in enumerate(result.branches):
            score = None
            if not branch.discarded or (conclusion and conclusion.branch == index):
                _, reply = thought_and_reply(branch, result.thinking, result.thinking_format)
                score = self._score(reply, problem)
            branches.append(with_score(branch, score))
        if conclusion is not None and conclusion.branch is None:
            conclusion = conclusion.replace(score=self._score(conclusion.answer, problem))
        return grade_result(
            result.replace(
                graded_by=self.path, scoring_error=None, branches=branches, conclusion=conclusion
            )
        )

    def _score(self, reply: str | None, problem: Problem) -> float:
        if not reply or not reply.strip():
            return 0.0
        with calling_function(self.path):
            score = self.function(reply.strip(), problem)
        if not isinstance(score, Real | np.bool_) or not 0 <= float(score) <= 1:
            raise CptError(f"{self.path} returned {repr(score)[:60]}, and no number from 0 to 1")
        return float(score)
