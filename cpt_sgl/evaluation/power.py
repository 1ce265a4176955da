"""The difference in Pass@1 that a study can detect."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean, variance

from cpt_sgl.evaluation.intervals import IMAGINED_GAP, t_value
from cpt_sgl.evaluation.metrics import Score

POWER = 0.8
# The mean of p(1 − p) over Qwen3-4B's rates p on 90 contest problems.
BRANCH_VARIANCE = 0.075
# A guess at the correlation among the branches of a run that shares notes.
CORRELATION = 0.3
# The variance of an effect on the odds among those problems, over its squared mean.
UNEVENNESS = 1.3


@dataclass(frozen=True)
class Variances:
    """How much a branch's correctness varies on one problem."""

    within_a_run: float = BRANCH_VARIANCE * (1 - CORRELATION)
    # The part that all branches of a run have in common.
    between_runs: float = BRANCH_VARIANCE * CORRELATION


def detectable(variances: Variances, problems: int, branches: int, repeats: int) -> float | None:
    """Returns the smallest difference whose interval excludes zero in 80% of studies.

    It is a share, or None if the problems are too few. Pairing by a shared probe is not counted.
    """
    if problems < 2:
        return None
    noise = 2 * (variances.between_runs + variances.within_a_run / branches) / repeats
    t, z = t_value(problems - 1), NormalDist().inv_cdf(POWER)
    for thousandths in range(1, 501):
        difference = thousandths / 1000
        spread = noise + UNEVENNESS * difference**2
        half_width = t * math.sqrt((spread + 2 * IMAGINED_GAP / problems) / problems)
        if difference >= half_width + z * math.sqrt(spread / problems):
            return difference
    return None


def within_a_run(scores: Iterable[Score]) -> float | None:
    """Returns the mean variance among a result's branches, or None if no result shows it."""
    found = [_within(score) for score in scores if _is_usable(score)]
    return fmean(found) if found else None


def between_runs(runs: Iterable[Sequence[Score]]) -> float | None:
    """Returns the variance among repeats that their branches do not explain.

    It is None if no problem has two repeats in one run.
    """
    found = []
    for scores in runs:
        problems = defaultdict(list)
        for score in filter(_is_usable, scores):
            problems[score.problem].append(score)
        for repeats in (each for each in problems.values() if len(each) > 1):
            explained = fmean(_within(score) / score.kept for score in repeats)
            found.append(variance([s.kept_correct / s.kept for s in repeats]) - explained)
    return max(0.0, fmean(found)) if found else None


def _is_usable(score: Score) -> bool:
    return score.kept > 1 and score.pass_at(1) is not None


def _within(score: Score) -> float:
    return score.kept_correct * (score.kept - score.kept_correct) / (score.kept * (score.kept - 1))
