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

    def of_a_gap(self, branches: int, repeats: float) -> float:
        """Returns the variance of the gap between two equally good runs, on one problem."""
        return 2 * (self.between_runs + self.within_a_run / branches) / repeats


def detectable(
    variances: Variances, problems: int, branches: int, repeats: int, copies: float = 1
) -> float | None:
    """Returns the smallest difference whose interval excludes zero in 80% of studies.

    It is a share, or None if the problems are too few. Pairing by a shared probe is not counted.
    Each question may stand `copies` times among the problems.
    """
    problems, noise = round(problems / copies), variances.of_a_gap(branches, repeats * copies)
    if problems < 2:
        return None
    z = NormalDist().inv_cdf(POWER)
    for thousandths in range(1, 501):
        difference = thousandths / 1000
        spread = noise + UNEVENNESS * difference**2
        if difference >= _half_width(spread, problems) + z * math.sqrt(spread / problems):
            return difference
    return None


def chance_within(
    margin: float,
    variances: Variances,
    problems: int,
    branches: int,
    repeats: int,
    copies: float = 1,
) -> float:
    """Returns how often two equally good runs get the verdict "within the margin", a share."""
    problems, noise = round(problems / copies), variances.of_a_gap(branches, repeats * copies)
    if problems < 2:
        return 0
    half_width, gap = (
        _half_width(noise, problems),
        NormalDist(0, math.sqrt(noise / problems) or 1e-9),
    )
    # Beyond the half-width, the verdict is "better".
    return gap.cdf(half_width) - gap.cdf(half_width - margin)


def _half_width(spread: float, problems: int) -> float:
    return t_value(problems - 1) * math.sqrt((spread + 2 * IMAGINED_GAP / problems) / problems)


def within_a_run(scores: Iterable[Score]) -> float | None:
    """Returns the mean variance among a result's branches, or None if no result shows it."""
    found = [variance(kept) for score in scores if (kept := _usable(score))]
    return fmean(found) if found else None


def between_runs(runs: Iterable[Sequence[Score]]) -> float | None:
    """Returns the variance among repeats that their branches do not explain.

    It is None if no problem has two repeats in one run.
    """
    found = []
    for scores in runs:
        problems = defaultdict(list)
        for score in scores:
            if kept := _usable(score):
                problems[score.problem].append(kept)
        for repeats in (each for each in problems.values() if len(each) > 1):
            explained = fmean(variance(kept) / len(kept) for kept in repeats)
            found.append(variance(map(fmean, repeats)) - explained)
    return max(0.0, fmean(found)) if found else None


def _usable(score: Score) -> list[float]:
    """Returns the branches' scores, if they are a fair sample of two or more."""
    if score.kept is None or len(score.kept) < 2 or score.may_stop_early:
        return []
    return list(map(float, score.kept))
