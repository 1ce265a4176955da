"""Means over problems and repeats, with 95% intervals."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import fmean

from cpt_sgl.evaluation.intervals import mean_estimate, share_estimate
from cpt_sgl.records import (
    OUTSIDE,
    BranchResult,
    Cost,
    Estimate,
    Failure,
    Flops,
    Graded,
    Latency,
    Metrics,
    ProbeTotals,
    ProbeUse,
    Result,
    Usage,
    problem_key,
)
from cpt_sgl.standing import COUNTED_AS_WRONG, LEFT_OUT, SHARED_TRIE, UNSCORED, Doubt

CUT_OFF = ("length", "context")


def is_selected(branches: Iterable[BranchResult]) -> bool:
    """Tells whether a method stopped, discarded or forked some, so that they are no fair sample."""
    return any(
        b.finish_reason == "stopped" or b.discarded or b.forked_from is not None for b in branches
    )


@dataclass(frozen=True)
class Score:
    """A result without its texts: small enough to keep for a whole study."""

    id: str
    repeat: int
    # Equal for equal questions.
    problem: str
    gold: str | None
    answer: str | None
    # Of the vote's winner or the conclusion: right or wrong, or a score from 0 to 1.
    correct: float | None
    branches: int
    # The same for each branch that was not discarded. None without grades.
    kept: Sequence[float] | None
    cut_off: int
    grading_limits: int
    ballots: dict[str, bool | None]
    tokens: int
    seconds: float | None
    usage: Usage | None = None
    flops: Flops | None = None
    kv_read_bytes: int | None = None
    tokens_per_step: float | None = None
    doubts: Mapping[Cost, Sequence[Doubt]] = field(default_factory=dict)
    concurrency: int = 1
    latency: Latency | None = None
    broadcasts: int | None = None
    # The share of the branches, of all generations, that were given a note.
    got_a_note: float | None = None
    probe: ProbeUse | None = None
    # Which branches end is then no fair sample, whether or not this problem was stopped.
    may_stop_early: bool = False
    was_judged: bool = False
    graded_by: str | None = None
    # It should have scores, and has none. Like a failed problem, it counts as wrong.
    is_unscored: bool = False

    @staticmethod
    def of(graded: Graded, seconds: float | None = None) -> "Score":
        kept = [b for b in graded.branches if not b.discarded]
        is_ours = graded.graded_by is None
        is_graded = graded.correct is not None if is_ours else not graded.scoring_error
        last = max((branch.generation for branch in graded.branches), default=0)
        latest = [branch for branch in graded.branches if branch.generation == last]
        # If a method picks the answer itself, its last branches may be judges.
        was_judged = graded.conclusion is not None and last > 0
        result = graded if isinstance(graded, Result) else None
        own_tokens = sum(branch.tokens for branch in graded.branches)
        with_notes = result.branches_with_notes if result else None
        return Score(
            id=graded.id,
            repeat=graded.repeat,
            problem=problem_key(graded.id, graded.question),
            gold=graded.gold,
            answer=graded.answer,
            correct=graded.correct if is_ours else graded.score,
            branches=len(latest),
            kept=[(b.correct if is_ours else b.score) or 0 for b in kept] if is_graded else None,
            cut_off=sum(branch.finish_reason in CUT_OFF for branch in latest),
            grading_limits=sum(branch.grading_limit for branch in graded.branches),
            ballots={ballot.name: ballot.correct for ballot in graded.ballots},
            tokens=result.usage.completion_tokens if result else own_tokens,
            seconds=result.latency.total if result else seconds,
            may_stop_early=graded.early_stop != "never" or is_selected(latest) or was_judged,
            was_judged=was_judged,
            graded_by=graded.graded_by,
            is_unscored=graded.scoring_error is not None,
            usage=result.usage if result else None,
            flops=result.flops if result else None,
            kv_read_bytes=result.kv_read_bytes if result else None,
            tokens_per_step=result.tokens_per_step if result else None,
            doubts=result.doubts if result else {},
            concurrency=result.concurrency if result else 1,
            latency=result.latency if result else None,
            broadcasts=result.broadcasts if result else None,
            got_a_note=None if with_notes is None else with_notes / len(graded.branches),
            probe=result.probe if result else None,
        )

    @property
    def computed_flops(self) -> float | None:
        return self.flops.exact.computed if self.flops else None

    def pass_at(self, k: int) -> float | None:
        """Returns the expected best score of k branches, which is the unbiased Pass@k.

        If the method kept fewer than k branches, k is their number.
        """
        if self.kept is None or self.may_stop_early:
            return None
        ordered, k, best = sorted(self.kept), min(k, len(self.kept)), 0.0
        for below, (lower, score) in enumerate(pairwise([0, *ordered])):
            if score > lower:
                best += (score - lower) * (1 - math.comb(below, k) / math.comb(len(ordered), k))
        return best


Measure = Callable[[Score], float | None]


def summarise(scores: Sequence[Score], failures: Sequence[Failure] = ()) -> Metrics:
    scores, left_out = judged_alike(scores), [LEFT_OUT] if failures else []

    def accuracy(measure: Measure) -> Estimate | None:
        return accuracy_of(scores, failures, measure)

    def share(measure: Measure) -> Estimate | None:
        found = share_estimate(units(scores, measure))
        return found and found.with_doubts(left_out)

    def mean(measure: Measure, doubts: Iterable[Doubt] = ()) -> Estimate | None:
        found = mean_estimate(units(scores, measure), floor=0)
        return found and found.with_doubts([*doubts, *left_out])

    most = max((score.branches for score in scores), default=0)
    sizes = sorted({2**power for power in range(most.bit_length())} | {most} - {0})
    pass_at_k = {k: accuracy(lambda s, k=k: s.pass_at(k)) for k in sizes}  # type: ignore[misc]
    names = dict.fromkeys(name for score in scores for name in score.ballots)
    ballots = {n: accuracy(lambda s, n=n: s.ballots.get(n)) for n in names}  # type: ignore[misc]
    reads = doubts_about("kv_read_bytes", scores)
    knows_all_reads = all(score.kv_read_bytes is not None for score in scores)
    knows_all_notes = all(score.got_a_note is not None for score in scores)
    return Metrics(
        problems=len({score.problem for score in scores}),
        results=len(scores),
        pass_at_1=pass_at_k.get(1),
        pass_at_k={k: value for k, value in pass_at_k.items() if value},
        majority_vote=accuracy(lambda s: s.correct),
        ballots={name: value for name, value in ballots.items() if value},
        generated_tokens=mean(lambda s: s.tokens),
        cut_off=share(lambda s: None if s.may_stop_early else s.cut_off / s.branches),
        had_broadcast=share(lambda s: None if s.broadcasts is None else s.broadcasts > 0),
        got_a_note=share(lambda s: s.got_a_note) if knows_all_notes else None,
        latency=mean(lambda s: s.seconds, doubts_about("latency", scores)),
        flops=mean(lambda s: s.computed_flops, doubts_about("flops", scores)),
        paper_flops=mean(lambda s: s.flops.paper.estimator if s.flops else None),
        # A mean over only some of the results would not belong beside the others.
        kv_read_bytes=mean(lambda s: s.kv_read_bytes, reads) if knows_all_reads else None,
        tokens_per_step=mean(
            lambda s: s.tokens_per_step, [d.opposite() for d in reads & {SHARED_TRIE}]
        ),
        probes=_probe_totals([score.probe for score in scores if score.probe]),
        grading_limits=sum(score.grading_limits for score in scores),
        unscored=sum(score.is_unscored for score in scores),
    )


def doubts_about(cost: Cost, scores: Iterable[Score]) -> set[Doubt]:
    return {doubt for score in scores for doubt in score.doubts.get(cost, ())}


def accuracy_of(
    scores: Sequence[Score], failures: Sequence[Failure], measure: Measure
) -> Estimate | None:
    """Returns a share of right answers.

    Hard problems are likelier to fail, so failures count as wrong. The interval reaches up to
    where all of them were right.
    """
    doubts = [COUNTED_AS_WRONG] if failures else []
    if any(score.is_unscored for score in scores):
        doubts.append(UNSCORED)
    found, failures = share_estimate(units(scores, measure)), ungraded(scores, failures)
    if found is None or not failures:
        return found
    wrong, right = (share_estimate(units(scores, measure, failures, value)) for value in (0, 1))
    assert wrong is not None and right is not None
    return wrong.replace(high=right.high).with_doubts(doubts)


def ungraded(scores: Sequence[Score], failures: Sequence[Failure]) -> list[Failure]:
    """Returns the problems that failed, and those whose scoring did."""
    unscored = [Failure(id=s.id, repeat=s.repeat, error="") for s in scores if s.is_unscored]
    return [*failures, *unscored]


def _probe_totals(probes: Sequence[ProbeUse]) -> ProbeTotals | None:
    if not probes:
        return None
    return ProbeTotals(
        reused=sum(probe.was_reused for probe in probes),
        joined_latencies=sum(probe.has_joined_latency for probe in probes),
        reused_flops=sum(probe.flops for probe in probes if probe.was_reused),
        restore_flops=sum(probe.restore_flops for probe in probes),
        restore_seconds=sum(probe.restore_seconds for probe in probes),
    )


def judged_alike(scores: Sequence[Score]) -> list[Score]:
    """Applies one standard to all scores of a run.

    If any stopped early, the problems in which no branch was stopped are no fair sample either.
    If any has a scorer's or an outside grade, ours do not mix with those.
    """
    alike = list(scores)
    if any(score.may_stop_early for score in alike):
        alike = [replace(score, may_stop_early=True) for score in alike]
    if graders := {score.graded_by for score in alike if score.graded_by}:
        grader = OUTSIDE if OUTSIDE in graders else min(graders)
        has_answers = any(score.correct is not None for score in alike if score.graded_by == grader)
        for at, score in enumerate(alike):
            if score.graded_by != grader:
                alike[at] = replace(score, correct=None, kept=None, ballots={}, is_unscored=True)
            elif has_answers and score.correct is None and not score.is_unscored:
                alike[at] = replace(score, correct=0)
    return alike


def units(
    scores: Sequence[Score],
    measure: Measure,
    failures: Sequence[Failure] = (),
    failed_as: float = 0,
) -> list[float]:
    """Returns the independent values of a measure.

    Repeats of a problem are not independent, so a problem is one unit, unless it is alone.
    """
    values, problem_of = defaultdict(list), {score.id: score.problem for score in scores}
    for score in scores:
        if (value := measure(score)) is not None:
            values[score.problem].append(float(value))
    for failure in failures:
        values[problem_of.get(failure.id, failure.id)].append(failed_as)
    problems = list(values.values())
    return problems[0] if len(problems) == 1 else [fmean(repeats) for repeats in problems]
