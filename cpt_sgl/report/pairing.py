"""Differences between two runs, paired by problem."""

from collections import defaultdict
from statistics import fmean

from cpt_sgl.evaluation.intervals import difference_estimate, mean_estimate, repeated_estimate
from cpt_sgl.evaluation.metrics import Measure, Score, doubts_about, ungraded
from cpt_sgl.records import Cost, Estimate, Failure
from cpt_sgl.report.runs import Run
from cpt_sgl.standing import COUNTED_AS_WRONG, Doubt

COSTS: dict[Cost, Measure] = {
    "flops": lambda score: score.computed_flops,
    "kv_read_bytes": lambda score: score.kv_read_bytes,
    "latency": lambda score: score.seconds,
}


def pass_at_1(score: Score) -> float | None:
    return score.pass_at(1)


def vote(score: Score) -> float | None:
    return score.correct


def paired(
    run: Run, other: Run, measure: Measure, failed_as: tuple[float, float] | None = None
) -> list[tuple[float, float]]:
    """Returns both runs' means over repeats, for each problem that both have.

    `failed_as` are the values of each run's failures. Without them, those are left out.
    """
    ours = _by_id(run, measure, None if failed_as is None else failed_as[0])
    theirs = _by_id(other, measure, None if failed_as is None else failed_as[1])
    copies = defaultdict(list)
    for name, key in sorted(_common(run, other).items()):
        if name in ours and name in theirs:
            copies[key].append(name)
    return [
        (
            fmean(v for name in names for v in ours[name]),
            fmean(v for name in names for v in theirs[name]),
        )
        for names in copies.values()
    ]


def points_ahead(run: Run, other: Run, accuracy: Measure) -> Estimate | None:
    """Returns the difference in points, with its interval for problems like these.

    Failures count as wrong, and the interval holds whichever way they would have gone.
    """

    def ahead(failed_as: tuple[float, float]) -> Estimate | None:
        gaps = [ours - theirs for ours, theirs in paired(run, other, accuracy, failed_as)]
        return _in_points(difference_estimate(gaps, all_or_nothing=accuracy is vote))

    found, worst, best = map(ahead, ((0, 0), (0, 1), (1, 0)))
    if found is None or worst is None or best is None:
        return None
    return found.replace(low=worst.low, high=best.high).with_doubts(_failure_doubts(run, other))


def cost_gap(run: Run, other: Run, cost: Cost) -> Estimate | None:
    gaps = [ours - theirs for ours, theirs in paired(run, other, COSTS[cost])]
    return _unless_biased(mean_estimate(gaps), run, other, cost)


def times_less(run: Run, other: Run, cost: Cost) -> Estimate | None:
    """Returns the other's cost over the run's."""
    pairs = paired(run, other, COSTS[cost])
    ours, theirs = sum(own for own, _ in pairs), sum(its for _, its in pairs)
    return _unless_biased(Estimate(mean=theirs / ours) if ours else None, other, run, cost)


def _unless_biased(found: Estimate | None, first: Run, second: Run, cost: Cost) -> Estimate | None:
    """Marks a difference or ratio of two runs' costs. That of two lower bounds is undefined."""
    theirs = [doubt.opposite() for doubt in doubts_about(cost, second.scores)]
    found = found and found.with_doubts([*doubts_about(cost, first.scores), *theirs])
    return None if found is None or found.standing == "biased" else found


def points_ahead_here(run: Run, other: Run, accuracy: Measure) -> Estimate | None:
    """Returns the difference with its interval for these very problems.

    Repeats are paired by number, since equal numbers have equal seeds and may share a probe.
    """
    if _failure_doubts(run, other):
        return None
    ids, by_repeat = _common(run, other), defaultdict(list)
    theirs = {(score.id, score.repeat): accuracy(score) for score in other.scores}
    for score in run.scores:
        ours, rival = accuracy(score), theirs.get((score.id, score.repeat))
        if score.id in ids and ours is not None and rival is not None:
            by_repeat[ids[score.id]].append(ours - rival)
    return _in_points(repeated_estimate(list(by_repeat.values())))


def _common(run: Run, other: Run) -> dict[str, str]:
    """Returns the key of each problem that both runs have, by its id."""
    return {problem.id: problem.key for problem in run.problems & other.problems}


def _by_id(run: Run, measure: Measure, failed_as: float | None) -> dict[str, list[float]]:
    values = defaultdict(list)
    for score in run.scores:
        if (value := measure(score)) is not None:
            values[score.id].append(float(value))
    if values and failed_as is not None:
        for failure in _ungraded(run):
            values[failure.id].append(failed_as)
    return values


def _failure_doubts(run: Run, other: Run) -> list[Doubt]:
    common = _common(run, other)
    sides = ((run, COUNTED_AS_WRONG), (other, COUNTED_AS_WRONG.opposite()))
    return [doubt for side, doubt in sides if any(f.id in common for f in _ungraded(side))]


def _ungraded(run: Run) -> list[Failure]:
    return ungraded(run.scores, run.summary.failures)


def _in_points(share: Estimate | None) -> Estimate | None:
    if share is None:
        return None
    low, high = (None if bound is None else 100 * bound for bound in (share.low, share.high))
    return Estimate(mean=100 * share.mean, low=low, high=high)
