"""The run's need against the server's KV pool."""

from collections.abc import Sequence
from dataclasses import astuple, replace

from cpt_sgl.doctor.check import Check, Status, judged
from cpt_sgl.records import Problem
from cpt_sgl.runs.pool_fit import Demand, pool_warnings
from cpt_sgl.runs.setup import Setup
from cpt_sgl.settings import Settings


def check_pool(jobs: Sequence[tuple[Settings, Sequence[Problem]]], setup: Setup) -> Check:
    """Checks that the KV pool holds the largest of these jobs. Each comes with its problems."""
    facts = setup.facts
    each = [
        Demand.of(
            replace(setup.searcher, settings=job), problems, job.concurrency, len(facts.routes)
        )
        for job, problems in jobs
    ]
    most = Demand(*map(max, zip(*map(astuple, each), strict=True)))
    longest = max(most.branch, most.request)
    needs = f"needs about {most.search:,} tokens, and {longest:,} for one request"
    if facts.kv_tokens is None:
        advice = "Set server.kv_tokens to a worker's KV pool."
        return Check("warning", f"{needs}; the KV pool is hidden", advice)
    value = f"{needs}; KV pool {facts.kv_tokens:,}, host cache {facts.host_tokens:,}"
    warnings = pool_warnings(most, facts)
    otherwise: Status = "failure" if facts.kv_tokens < most.branch else "warning"
    return judged(not warnings, value, " ".join(warnings), otherwise)
