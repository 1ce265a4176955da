"""DeepConf's measures of a trace's confidence, and the vote weights that follow from them."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from cpt_sgl.records import BranchResult, Confidence, Voting


def token_confidence(top_logprobs: Sequence[tuple[int, float]]) -> float:
    return round(-fmean(logprob for _, logprob in top_logprobs), 3)


def measure(values: Sequence[float], window: int) -> Confidence:
    """Sums up a trace's confidences, one for each token.

    A group is `window` tokens in a row; a shorter trace is one group.
    """
    # Whole thousandths add up exactly, so equal groups compare equal to a threshold.
    sums = np.cumsum(np.rint(np.array([0, *(values or [0])]) * 1000).astype(np.int64))
    size = min(window, len(sums) - 1)
    groups = (sums[size:] - sums[:-size]) / (1000 * size)
    return Confidence(
        mean=sums[-1] / (1000 * (len(sums) - 1)),
        tail=groups[-1],
        lowest=groups.min(),
        bottom=np.sort(groups)[: max(1, len(groups) // 10)].mean(),
    )


def vote_weights(branches: Sequence[BranchResult], voting: Voting) -> dict[int, float]:
    """Returns the weight of each branch that has a vote, by its index."""
    voters = {
        index: branch
        for index, branch in enumerate(branches)
        if branch.answer is not None and not branch.discarded and not branch.grading_limit
    }
    if voting.rule == "majority":
        return dict.fromkeys(voters, 1.0)
    name, filtered, _ = voting.rule.partition("_filtered")
    weights = {i: getattr(b.confidence, name) for i, b in voters.items() if b.confidence}
    if filtered and weights:
        bar = np.percentile(list(weights.values()), 100 - voting.filter_percent)
        return {index: weight for index, weight in weights.items() if weight >= bar}
    return weights
