"""A small search on a real server whose pool holds only part of it."""

from dataclasses import replace

from experiments.flops import measure, workload_for
from experiments.support.harness import serve
from experiments.support.server_log import prefilled_in

FACTOR = 128
SIZES = ("branches=14", "workload.first_notes=40", "workload.lead_in_tokens=128")
RIVALS = {
    "deepconf": ("method.mode=offline",),
    "leap": ("branches=6", "max_tokens=12288", "method.step_tokens=64", "method.summary_tokens=8"),
}


def small_workload(name):
    return workload_for(name, "reference", FACTOR, *SIZES, *RIVALS.get(name, ()))


def play_branch_by_branch(server, name, folder, *keys):
    """In one order on any machine. Side by side, the threads' timing decides who is evicted."""
    with serve([*server.overrides, *keys], folder) as served:
        # To the client and to the estimate: room for one branch, and the real pool as a cache.
        facts = replace(served.facts, kv_tokens=1, host_tokens=served.facts.kv_tokens)
        # Longer branches than elsewhere, since the estimate's rounding would show.
        sizes = ("branches=7", "workload.first_notes=40", "workload.lead_in_tokens=64")
        return measure(workload_for(name, "reference", 64, *sizes), replace(served, facts=facts))


def play_on(server, name, folder, *keys):
    """The measurement, and the tokens that the server's log shows as prefilled."""
    with serve([*server.overrides, *keys], folder) as served:
        start = len(server.whole_log())
        run = measure(small_workload(name), served)
    return run, prefilled_in(server.whole_log()[start:])


def prefilled(run):
    return run.result.usage.prompt_tokens - run.result.usage.cached_tokens
