"""The vote of fewer branches, from random subsets. It holds only for independent branches."""

import numpy as np

from cpt_sgl.evaluation.grading import is_right
from cpt_sgl.records import Graded

DRAWS = 1000


def vote_of_subsets(result: Graded, size: int) -> float | None:
    """Returns the share of subsets of `size` branches whose majority is right.

    Tied answers share a subset's vote, since the order of the branches is arbitrary.
    """
    if result.correct is None or result.graded_by:
        return None
    right = np.array([is_right(vote, result.branches) for vote in result.votes])
    if not right.any():
        return 0.0
    voters = [len(vote.branches) for vote in result.votes]
    silent = len(result.branches) - sum(voters)
    # A seed for each result, so that the errors of the draws average out over a run.
    random = np.random.default_rng([result.repeat, *result.id.encode()])
    counts = random.multivariate_hypergeometric([*voters, silent], size, DRAWS)[:, :-1]
    leads = (counts == counts.max(axis=1, keepdims=True)) & (counts > 0)
    return float(((leads & right).sum(axis=1) / np.maximum(1, leads.sum(axis=1))).mean())
