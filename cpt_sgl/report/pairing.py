"""Differences between two runs, paired by problem."""

from collections import defaultdict
from statistics import fmean

from cpt_sgl.evaluation.intervals import difference_estimate, repeated_estimate
from cpt_sgl.evaluation.metrics import Measure, Score, by_problem
from cpt_sgl.records import Estimate
from cpt_sgl.report.runs import Run


def pass_at_1(score: Score) -> float | None:
    return score.pass_at(1)


def vote(score: Score) -> float | None:
    return score.correct


def paired(run: Run, other: Run, measure: Measure) -> list[tuple[float, float]]:
    """Returns both runs' means over repeats, for each problem that both have."""
    ours, theirs = by_problem(run.scores, measure), by_problem(other.scores, measure)
    ids = _common_ids(run, other) & ours.keys() & theirs.keys()
    return [(fmean(ours[i]), fmean(theirs[i])) for i in sorted(ids)]


def gaps(run: Run, other: Run, measure: Measure) -> list[float]:
    return [ours - theirs for ours, theirs in paired(run, other, measure)]


def points_ahead(run: Run, other: Run, accuracy: Measure) -> Estimate | None:
    """Returns the difference in points, with its interval for problems like these."""
    all_or_nothing = accuracy is vote
    return _in_points(
        difference_estimate(gaps(run, other, accuracy), all_or_nothing=all_or_nothing)
    )


def points_ahead_here(run: Run, other: Run, accuracy: Measure) -> Estimate | None:
    """Returns the difference with its interval for these very problems.

    Repeats are paired by number, since equal numbers have equal seeds and may share a probe.
    """
    ids, by_repeat = _common_ids(run, other), defaultdict(list)
    theirs = {(score.id, score.repeat): accuracy(score) for score in other.scores}
    for score in run.scores:
        ours, rival = accuracy(score), theirs.get((score.id, score.repeat))
        if score.id in ids and ours is not None and rival is not None:
            by_repeat[score.id].append(ours - rival)
    return _in_points(repeated_estimate(list(by_repeat.values())))


def _common_ids(run: Run, other: Run) -> set[str]:
    return {problem.id for problem in run.problems & other.problems}


def _in_points(share: Estimate | None) -> Estimate | None:
    if share is None:
        return None
    low, high = (None if bound is None else 100 * bound for bound in (share.low, share.high))
    return Estimate(mean=100 * share.mean, low=low, high=high)
