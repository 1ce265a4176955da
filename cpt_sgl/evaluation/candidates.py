"""How good the branches were among which a judge picked."""

from statistics import fmean
from typing import NamedTuple

from cpt_sgl.evaluation.grading import count_votes, is_right
from cpt_sgl.evaluation.metrics import is_selected
from cpt_sgl.records import Graded
from cpt_sgl.settings import TASKS_WITH_A_VOTE


class Candidates(NamedTuple):
    # None if the method stopped or forked some of them.
    pass_at_1: float | None
    vote_is_right: bool


def candidates_of(result: Graded) -> Candidates | None:
    """Scores the generation of the judge's pick, or else the one before the judge.

    A result without a judge is scored by its last generation. Returns None unless we graded it.
    """
    if result.gold is None or result.graded_by or result.task not in TASKS_WITH_A_VOTE:
        return None
    generation = last = result.branches[-1].generation
    if result.conclusion is not None:
        picked = result.branches[
            -1 if result.conclusion.branch is None else result.conclusion.branch
        ]
        generation = max(0, min(picked.generation, last - 1))
    # A restart has discarded them all, but only those that the method stopped had no vote.
    branches = [
        branch.replace(discarded=branch.finish_reason == "stopped")
        for branch in result.branches
        if branch.generation == generation
    ]
    votes = count_votes(branches, result.voting)
    return Candidates(
        None if is_selected(branches) else fmean(bool(branch.correct) for branch in branches),
        bool(votes) and is_right(votes[0], branches),
    )
