"""The time of a decode step at the shapes of the planned run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cpt_sgl.doctor.speed import deployment_on, stopwatch
from cpt_sgl.doctor.stopwatch import text
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.runs.setup import Setup


@dataclass(frozen=True)
class Batch:
    """A decode step, and the share of the run's steps that it stands for."""

    requests: int
    shared: int
    own: int
    weight: float


class MeanStep(NamedTuple):
    seconds: float
    is_steady: bool


def batches_of_the_run(setup: Setup) -> list[Batch]:
    """Returns the run's mean decode step before the first broadcast, and its mean step after it."""
    plan = forecast(setup.searcher.settings)
    replay = plan.replay(deployment_on(setup, 1).cache)[0]
    tokens = sum(r.completion_tokens for r in replay.requests)
    context = int(replay.context_tokens / max(1, tokens))
    groups = [(g.requests, g.head, steps) for g, steps in replay.sharing.items()]
    least = min((shared for _, shared, _ in groups), default=0)
    own = context - sum(n * shared * steps for n, shared, steps in groups) // max(1, tokens)
    batches = []
    for phase in ([g for g in groups if g[1] == least], [g for g in groups if g[1] > least]):
        if steps := sum(count for *_, count in phase):
            requests = plan.weight * sum(n * count for n, _, count in phase) / steps
            shared = sum(length * count for _, length, count in phase) // steps
            batches.append(Batch(round(requests), shared, max(1, own), steps))
    context_length, pool = setup.searcher.context_length, setup.facts.kv_tokens or 2**20
    with stopwatch(setup) as watch:
        affordable = watch.affordable_tokens(context_length, pool)
    return [
        _within(batch, min(affordable, 0.9 * pool - 40 * batch.requests), context_length)
        for batch in batches or [Batch(1, 1, max(1, context), 1)]
    ]


def _within(batch: Batch, most: float, context: int) -> Batch:
    """Scales a batch down until it has `most` tokens and its requests fit the context."""
    scale = min(
        1,
        most / (batch.shared + batch.requests * batch.own),
        0.9 * context / (batch.shared + batch.own),
    )
    sizes = (max(1, int(scale * size)) for size in (batch.shared, batch.own))
    return Batch(batch.requests, next(sizes), next(sizes), batch.weight)


def mean_step(setup: Setup, batches: Sequence[Batch]) -> MeanStep:
    total, is_steady = 0.0, True
    for batch in batches:
        head = text(batch.shared, 0)
        prompts = [head + text(batch.own, 1 + number) for number in range(batch.requests)]
        with stopwatch(setup) as watch:
            watch.prefill(head)
            watch.prefill(*prompts)
            steps = watch.steps([prompts])
        total += batch.weight * steps.seconds[0]
        is_steady &= steps.is_steady
    return MeanStep(total / sum(batch.weight for batch in batches), is_steady)
