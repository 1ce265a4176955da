"""The sizes of a study that detect the smallest difference within a budget."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.power import Variances, detectable
from cpt_sgl.forecast.pilot import Pilot
from cpt_sgl.forecast.sweep_costs import Job, JobCost, Size, sweep_costs
from cpt_sgl.methods.limits import MAX_PROBLEM_RUNS, MAX_REPEATS

BRANCHES = (4, 8, 16, 32)
SHOWN = 3
# Further repeats are not worth their hours if they gain less than this factor.
AS_GOOD = 1.05


@dataclass(frozen=True)
class Design:
    size: Size
    concurrency: int
    gpu_hours: float
    jobs: Sequence[JobCost]
    # A share of Pass@1.
    detectable: float = 1
    # Whether it takes only the first problems of the dataset.
    is_limited: bool = False


def best_designs(
    jobs: Sequence[Job], hours: float, fixed: Collection[str], pilot: Pilot | None
) -> list[Design]:
    """Returns the best design for each of a few K, the most sensitive first.

    The keys in `fixed` keep their values. Raises CptError if the budget buys no design.
    """
    if len(jobs) < 2:
        raise CptError("--hours needs a sweep of two or more jobs, such as experiment=compare")
    first = jobs[0].settings
    for key in ("dataset", "branches", "repeats", "concurrency"):
        if any(getattr(job.settings, key) != getattr(first, key) for job in jobs):
            raise CptError(f"--hours needs jobs that agree in {key}: give it one value")
    sizes = [first.branches] if "branches" in fixed else sorted({*BRANCHES, first.branches})
    wholes = [_one_repeat(jobs, branches, fixed, pilot) for branches in sizes]
    variances = pilot.variances if pilot else Variances()
    found = (_best(whole, first.repeats, hours, fixed, variances) for whole in wholes)
    if not (designs := list(filter(None, found))):
        cheapest = min(wholes, key=lambda whole: whole.gpu_hours)
        raise CptError(
            f"{hours:g} GPU-hours buy no design that can detect a difference. One repeat of the "
            f"{cheapest.size.problems} problems takes {cheapest.gpu_hours:.3g} hours."
        )
    return sorted(designs, key=lambda design: (design.detectable, -design.size.branches))[:SHOWN]


def _one_repeat(
    jobs: Sequence[Job], branches: int, fixed: Collection[str], pilot: Pilot | None
) -> Design:
    """Prices one repeat of all problems at this K."""
    first = jobs[0].settings
    concurrency = first.concurrency
    if "concurrency" not in fixed:
        # As many branches are in flight as in the experiment.
        concurrency = max(1, first.concurrency * first.branches // branches)
    sizes = {"branches": branches, "concurrency": concurrency, "repeats": 1}
    costs = sweep_costs([Job(job.swept, job.settings.replace(**sizes)) for job in jobs], pilot)
    if obstacles := [cost.row.obstacle for cost in costs if cost.row.obstacle]:
        raise CptError(f"this sweep would fail: {obstacles[0]}")
    return Design(costs[0].sizes[0], concurrency, sum(cost.gpu_hours for cost in costs), costs)


def _best(
    whole: Design, repeats: int, hours: float, fixed: Collection[str], variances: Variances
) -> Design | None:
    """Returns the cheapest size of `whole` that detects about as much as any within the budget."""
    each = whole.gpu_hours / whole.size.problems
    most_runs = int(min(hours / each, MAX_PROBLEM_RUNS // len(whole.jobs)))
    designs = [
        replace(
            whole,
            size=size,
            gpu_hours=each * size.problems * size.repeats,
            detectable=difference,
            is_limited=size.problems < whole.size.problems,
        )
        for size in _sizes(whole.size._replace(repeats=repeats), most_runs, fixed)
        if (difference := detectable(variances, *size))
    ]
    best = min((design.detectable for design in designs), default=0)
    good = (design for design in designs if design.detectable <= AS_GOOD * best)
    return min(good, key=lambda design: design.gpu_hours, default=None)


def _sizes(whole: Size, most_runs: int, fixed: Collection[str]) -> Iterator[Size]:
    """Yields all problems with each number of repeats that fits, and then fewer with one more."""
    fitting = min(most_runs // whole.problems, MAX_REPEATS - 1)
    for repeats in [whole.repeats] if "repeats" in fixed else range(1, fitting + 2):
        problems = min(whole.problems, most_runs // repeats)
        if problems == whole.problems or "dataset.limit" not in fixed:
            yield whole._replace(problems=problems, repeats=repeats)
