"""A small search on a real server whose pool holds only part of it."""

import re

from experiments.flops import measure, workload_for
from experiments.support.harness import serve

FACTOR = 64
SIZES = ("branches=14", "workload.first_notes=40", "workload.lead_in_tokens=64")
RIVALS = {
    "deepconf": ("method.mode=offline",),
    "leap": ("branches=6", "max_tokens=12288", "method.step_tokens=64", "method.summary_tokens=8"),
}


def play_on(server, name, folder, *keys):
    """The measurement, and the tokens that the server's log shows as prefilled."""
    workload = workload_for(name, "reference", FACTOR, *SIZES, *RIVALS.get(name, ()))
    with serve([*server.overrides, *keys], folder) as served:
        start = len(server.log)
        run = measure(workload, served)
    return run, sum(map(int, re.findall(r"#new-token: (\d+)", "".join(server.log[start:]))))


def prefilled(run):
    return run.result.usage.prompt_tokens - run.result.usage.cached_tokens
