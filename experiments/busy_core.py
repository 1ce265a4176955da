"""Decoding on the demo model, on a quiet machine and while another process keeps a core busy."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import median
from unittest.mock import patch

import psutil

from experiments.support.batches import request, tokens
from experiments.support.harness import Findings, Served, arguments, serve

# A shared machine's speed drifts, so the contenders take turns, and each figure is a median.
QUIET_ROUNDS, BUSY_ROUNDS = 15, 3
# A round is quiet if other programs took less than this share of a core. Others are run again.
QUIET_SHARE, MOST_ROUNDS = 0.05, 45
# The demo's batch.
BRANCHES, PROMPT_TOKENS, STEPS = 6, 280, 12
THEIRS, OURS = "OpenMP's default wait", "our wait"
ENVIRONMENTS = {THEIRS: {"GOMP_SPINCOUNT": "300000"}, OURS: {}}


@contextmanager
def busy_core() -> Iterator[None]:
    # It also ends if this process is killed.
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**6))"
    with subprocess.Popen([sys.executable, "-c", spin]) as process:
        try:
            yield
        finally:
            process.kill()


def step_seconds(served: Served) -> float:
    """After the first call the prompts are cached."""
    prompts = [tokens(PROMPT_TOKENS, -1) + tokens(8, branch) for branch in range(BRANCHES)]
    return request(served, prompts, STEPS, "busy core") / STEPS


def others_seconds() -> float:
    """The processor time of all but this benchmark and its servers."""
    ours = [each.cpu_times() for each in (psutil.Process(), *psutil.Process().children(True))]
    machine = psutil.cpu_times()
    return machine.user + machine.nice + machine.system - sum(t.user + t.system for t in ours)


def one_round(servers: dict[str, Served]) -> dict[str, float]:
    return {name: step_seconds(served) for name, served in servers.items()}


def quiet_rounds(servers: dict[str, Served]) -> list[dict[str, float]]:
    rounds = []
    for _ in range(MOST_ROUNDS):
        started, taken = time.perf_counter(), others_seconds()
        times = one_round(servers)
        if others_seconds() - taken < QUIET_SHARE * (time.perf_counter() - started):
            rounds.append(times)
        else:
            print("Another program disturbed a round.", file=sys.stderr)
        if len(rounds) == QUIET_ROUNDS:
            return rounds
    sys.exit(f"Only {len(rounds)} of {MOST_ROUNDS} rounds were quiet: stop other programs first.")


def main() -> int:
    folder = arguments("busy_core", __doc__).parse_args().output
    findings = Findings(folder)
    # The target is for one of two cores. The servers and the busy process inherit these.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with ExitStack() as stack:
        # An idle server sleeps, so only one works at a time.
        servers: dict[str, Served] = {}
        for index, (name, own) in enumerate(ENVIRONMENTS.items()):
            with patch.dict(os.environ, own):
                servers[name] = stack.enter_context(serve(["model=demo"], folder / str(index)))
            step_seconds(servers[name])
        calm = quiet_rounds(servers)
        with busy_core():
            crowded = [one_round(servers) for _ in range(BUSY_ROUNDS)]
    print("seconds a step:", calm, crowded, file=sys.stderr)
    quiet, busy = ({n: median(t[n] for t in each) for n in servers} for each in (calm, crowded))
    findings.table(
        ["ms a step", "quiet", "one core busy", "slower"],
        [
            [n, f"{1000 * quiet[n]:.0f}", f"{1000 * busy[n]:.0f}", f"{busy[n] / quiet[n]:.1f}×"]
            for n in servers
        ],
    )
    cost = median(times[OURS] / times[THEIRS] for times in calm) - 1
    findings.at_most("slowdown with one core busy", busy[OURS] / quiet[OURS], 4)
    findings.at_most("cost on a quiet machine", cost, 0.1, "{:.1%}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
