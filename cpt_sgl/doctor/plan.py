"""The run's need against the server's pool, and a rough duration."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, replace

from cpt_sgl import units
from cpt_sgl.client.engine import WARM, Prompt
from cpt_sgl.client.session import Session
from cpt_sgl.doctor.check import Check, Status, judged
from cpt_sgl.doctor.serving import Serving, writing
from cpt_sgl.forecast.forecast import Cache, forecast
from cpt_sgl.records import Problem
from cpt_sgl.runs.pool_fit import Demand, pool_warnings
from cpt_sgl.runs.setup import Setup
from cpt_sgl.settings import Settings

PREFILL_TOKENS, DECODE_STEPS, MOST_BRANCHES = 2048, 32, 16
LONG_SECONDS = 7 * 86400


def check_pool(jobs: Sequence[tuple[Settings, Sequence[Problem]]], setup: Setup) -> Check:
    """Each job comes with its problems."""
    facts = setup.facts
    each = [
        Demand.of(replace(setup.solver, settings=job), problems, job.concurrency, len(facts.routes))
        for job, problems in jobs
    ]
    most = Demand(*map(max, zip(*map(astuple, each), strict=True)))
    longest = max(most.branch, most.request)
    needs = f"needs about {most.search:,} tokens, and {longest:,} for one request"
    if facts.kv_tokens is None:
        advice = "Set server.kv_tokens to a worker's pool."
        return Check("warning", f"{needs}; the pool is hidden", advice)
    value = f"{needs}; pool {facts.kv_tokens:,}, host cache {facts.host_tokens:,}"
    warnings = pool_warnings(most, facts)
    otherwise: Status = "failure" if facts.kv_tokens < most.branch else "warning"
    return judged(not warnings, value, " ".join(warnings), otherwise)


def check_duration(jobs: Sequence[tuple[Settings, int]], serving: Serving) -> Check:
    """Each job comes with its number of problems."""
    facts = serving.setup.facts
    per_token, per_step = _speeds(serving, min(MOST_BRANCHES, jobs[0][0].branches))
    seconds = 0.0
    for job, problems in jobs:
        plan, replicas = forecast(job), len(facts.routes)
        spread = replicas if job.concurrency < replicas else 1
        replay = plan.replay(Cache(facts.kv_tokens, facts.host_tokens, spread))[0]
        prefilled = plan.weight * sum(r.prompt_tokens - r.cached_tokens for r in replay.requests)
        each = prefilled * per_token + replay.steps * plan.workload.factor * per_step
        seconds += each * problems * job.repeats * spread / replicas
    value = (
        f"roughly {units.duration(seconds)}, at {1 / per_token:,.0f} prefilled tokens/s and "
        f"{1000 * per_step:.0f} ms a step; long contexts are slower"
    )
    advice = "Lower branches, repeats or dataset.limit, or start with experiment=quick."
    return judged(seconds < LONG_SECONDS, value, advice, "warning")


def _speeds(serving: Serving, branches: int) -> tuple[float, float]:
    """Seconds for a prefilled token, and for a decode step."""
    room = min(serving.setup.solver.context_length, serving.setup.facts.kv_tokens or 2**20)
    head = serving.text("speed", min(PREFILL_TOKENS, room // 2))
    forks = [Prompt((*head, head[b]), "sampling", branch=b) for b in range(branches)]
    # Without admission, which would count the head once for each of these loose requests.
    with Session(serving.setup.solver.engine) as session, ThreadPoolExecutor(branches) as threads:
        started = time.perf_counter()
        session.generate(Prompt(head, "warmup"), WARM)
        prefilled = time.perf_counter()
        list(threads.map(session.generate, forks, [writing(DECODE_STEPS)] * branches))
        return (prefilled - started) / len(head), (time.perf_counter() - prefilled) / DECODE_STEPS
