"""`cpt_shared` against SGLang's own choice of decode kernel, at the shapes of the planned run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cpt_sgl.doctor.check import Check, Status
from cpt_sgl.doctor.speed import deployment_on, stopwatch
from cpt_sgl.doctor.stopwatch import text
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.records import Problem
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import Setup, set_up
from cpt_sgl.runtime.switches import SHARED_BACKEND
from cpt_sgl.settings import Settings

KEY = f"server.attention_backend={SHARED_BACKEND}"
# A smaller gain is within the noise of this timing.
LEAST_GAIN = 1.03
UNSTEADY = (
    "The same steps took very different times, so this cannot tell which is faster. Try again when "
    "nothing else uses the machine."
)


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


@dataclass(frozen=True)
class Comparison:
    """The configured server's half is timed first. Only one server fits on the GPU at a time."""

    settings: Settings
    batches: Sequence[Batch]
    is_shared: bool
    step: MeanStep

    @staticmethod
    def begun_on(setup: Setup) -> "Comparison | Check":
        settings, flags = setup.searcher.settings, setup.facts.flags
        is_shared = flags.get("decode_attention_backend") == SHARED_BACKEND
        if settings.server.url is not None:
            return Check("skipped", "it takes two launches, so leave server.url out")
        if flags.get("device") == "cpu" and not is_shared:
            return Check("skipped", "it is for GPUs; a CPU server reads shared KV once anyway")
        batches = _batches(setup)
        return Comparison(settings, batches, is_shared, _mean_step(setup, batches))

    def finish(self, servers: Servers, problems: Sequence[Problem]) -> Check:
        server, other = self.settings.server, None if self.is_shared else SHARED_BACKEND
        own = {k: v for k, v in server.flags.items() if k != "decode_attention_backend"}
        server = server.replace(attention_backend=other, args=own, host_cache=0)
        try:
            with set_up(self.settings.replace(server=server), problems, servers) as setup:
                other_step = _mean_step(setup, self.batches)
        except CptError as error:
            if self.is_shared:
                raise
            # That it is not made for this model is no fault. A wrong result is worth a report.
            status: Status = "skipped" if "cannot work with" in str(error) else "warning"
            return Check(status, "not recommended", str(error))
        steps = (self.step, other_step) if self.is_shared else (other_step, self.step)
        return self._verdict(*steps)

    def _verdict(self, ours: MeanStep, theirs: MeanStep) -> Check:
        value = (
            "it equals plain attention, and the run's mean step takes "
            f"{1000 * ours.seconds:.1f} ms against {1000 * theirs.seconds:.1f} ms"
        )
        if not (ours.is_steady and theirs.is_steady):
            return Check("warning", value, UNSTEADY, {"recommended": False})
        details = {"recommended": (is_faster := theirs.seconds > LEAST_GAIN * ours.seconds)}
        if is_faster == self.is_shared:
            return Check("ok", value, "" if is_faster else "It is not worth using here.", details)
        advice = f"Add {KEY} to the run." if is_faster else f"Leave {KEY} out."
        return Check("ok" if is_faster else "warning", value, advice, details)


def _batches(setup: Setup) -> list[Batch]:
    """The run's mean step while little is shared, and that from the first broadcast on."""
    plan = forecast(setup.searcher.settings)
    replay = plan.replay(deployment_on(setup, 1).cache)[0]
    tokens = sum(r.completion_tokens for r in replay.requests)
    context = int(replay.context_tokens / max(1, tokens))
    groups = [(g.requests, g.head + g.grafted, steps) for g, steps in replay.sharing.items()]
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
    """Shorter in proportion, if it has more than `most` tokens in all, or too long a request."""
    scale = min(
        1,
        most / (batch.shared + batch.requests * batch.own),
        0.9 * context / (batch.shared + batch.own),
    )
    sizes = (max(1, int(scale * size)) for size in (batch.shared, batch.own))
    return Batch(batch.requests, next(sizes), next(sizes), batch.weight)


def _mean_step(setup: Setup, batches: Sequence[Batch]) -> MeanStep:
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
