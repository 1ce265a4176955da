"""How long a forecast takes on some hardware."""

from dataclasses import dataclass

from cpt_sgl.client.replicas import replicas_per_problem
from cpt_sgl.cost.formulas import Work
from cpt_sgl.cost.timing import Seconds, Timing
from cpt_sgl.cost.usage import decode_positions, kv_read_bytes
from cpt_sgl.forecast.forecast import Cache, Forecast
from cpt_sgl.forecast.replay import Replay
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import ServerSettings


@dataclass(frozen=True)
class Deployment:
    """A server, and how many problems it is given at once. Sizes are one replica's, in tokens."""

    pool: int | None = None
    host: int = 0
    replicas: int = 1
    concurrency: int = 1

    @property
    def cache(self) -> Cache:
        return Cache(self.pool, self.host, replicas_per_problem(self.concurrency, self.replicas))


def duration(plan: Forecast, deployment: Deployment, timing: Timing) -> Seconds:
    """Returns the server's time for each problem, so that a run takes this times its problems."""
    cache = deployment.cache
    # The groups of replicas that each work on problems of their own.
    groups = deployment.replicas / cache.replicas
    times = (
        _on_one_replica(replay, plan.weight, deployment.concurrency / groups, cache.pool, timing)
        for replay in plan.replay(cache)
    )
    return max(times, key=lambda seconds: seconds.total) * (1 / groups)


def forecast_reads(
    plan: Forecast, cache: Cache, model: Architecture, server: ServerSettings
) -> float:
    """Returns the bytes of KV that the decode steps read, as `kv_read_bytes` in a result does."""
    requests = (request for replay in plan.replay(cache) for request in replay.requests)
    return plan.weight * kv_read_bytes(requests, model, server)


def _on_one_replica(
    replay: Replay, weight: float, problems: float, pool: int | None, timing: Timing
) -> Seconds:
    """Returns one replica's time for each problem.

    Problems that run side by side share their steps, as far as the pool holds them.
    """
    if pool is not None and problems > 1:
        problems = min(problems, max(1, pool / _mean_tokens(replay, weight)))
    steps = sum(n * timing.step(batch * weight * problems) for batch, n in replay.batches.items())
    reads = weight * timing.attention_in_steps(decode_positions(replay.requests))
    saved = sum(
        count * timing.saved_by_sharing(group.requests * weight, group.head)
        for group, count in replay.sharing.items()
    )
    # The replay counts a step for each token.
    steps, saved = (each / replay.drafts.tokens_per_step for each in (steps, saved))
    prefill = Work()
    for request in replay.requests:
        # A hit leaves one token to compute, which the replay counts as a step.
        times = 1 if request.branch is None else weight
        prefill.add(request.cached_tokens + 1, request.prompt_tokens, times=times)
    loads = timing.host_loads(weight * replay.host_tokens)
    return Seconds(max(0, reads - saved), steps / problems, timing.prefill(prefill), loads)


def _mean_tokens(replay: Replay, weight: float) -> float:
    """Returns the tokens that running requests hold in the KV pool, averaged over steps."""
    shared = sum(
        count * group.head * (group.requests * weight - 1)
        for group, count in replay.sharing.items()
    )
    return max(1, (weight * replay.context_tokens - shared) / max(1, replay.steps))
