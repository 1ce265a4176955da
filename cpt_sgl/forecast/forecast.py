"""The requests and the KV memory of a planned run."""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cpt_sgl.cost.flops import Estimator
from cpt_sgl.forecast.recording import RecordedRound, record
from cpt_sgl.forecast.replay import Replay
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.records import Request
from cpt_sgl.settings import Settings

# Longer branches are played at a smaller scale, which is quicker and changes little.
PLAYED_TOKENS = 2000


@dataclass(frozen=True)
class Cache:
    """One replica's, in tokens."""

    pool: int = sys.maxsize
    host: int = 0
    # How many such replicas share a problem's branches.
    replicas: int = 1


@dataclass(frozen=True)
class Forecast:
    rounds: Sequence[RecordedRound]
    # Lengths in `rounds` are divided by this.
    factor: int
    estimator: Estimator

    def replay(self, cache: Cache) -> tuple[list[Request], int]:
        """The server's counts, and the decode steps that it takes one after the other."""
        pool, kept = cache.pool // self.factor, max(cache.pool, cache.host) // self.factor
        replays = [Replay(pool, kept, self.factor) for _ in range(cache.replicas)]
        for recorded in self.rounds:
            for replica, replay in enumerate(replays):
                own = [lane for lane in recorded.lanes if lane.branch % len(replays) == replica]
                replay.play(recorded, own)
        requests = [request for replay in replays for request in replay.requests]
        return requests, self.factor * max(replay.steps for replay in replays)

    @cached_property
    def peak_kv_tokens(self) -> int:
        """The most tokens that are in use, or will be used again, at one time."""
        return self.factor * max(map(_peak, self.rounds))

    @property
    def shared_tokens(self) -> int:
        """The longest prompt and board, which every replica needs."""
        return self.factor * max(len(lane.head) for each in self.rounds for lane in each.lanes)


def forecast(settings: Settings) -> Forecast:
    """Methods other than CPT are taken for parallel sampling."""
    method, step_tokens = settings.method, 0
    if isinstance(method, Cpt):
        method, step_tokens = _with_assumed_steps(method, settings), method.step_tokens
    most = max(1, min(settings.max_tokens // PLAYED_TOKENS, settings.workload.note_tokens))
    factor = max(f for f in (1, 2, 4, 8, 16) if f <= most and step_tokens % f == 0)
    workload = Workload(settings.replace(method=method, ask_for_box=False), factor)
    return Forecast(record(workload), factor, (Cpt if step_tokens else Parallel).estimator)


def needed_kv_tokens(settings: Settings, problems: int, replicas: int) -> int:
    """On each replica, with that many problems in flight."""
    whole = forecast(settings)
    if problems >= replicas:
        return whole.peak_kv_tokens * math.ceil(problems / replicas)
    shared = whole.shared_tokens
    return problems * (shared + (whole.peak_kv_tokens - shared) // replicas)


def _with_assumed_steps(method: Cpt, settings: Settings) -> Cpt:
    schedule, sizes = method.schedule, settings.workload
    assumed = 1 if schedule.tau_start >= 1 else sizes.start_step
    start = assumed if schedule.start_step is None else schedule.start_step
    stop = schedule.stop_step or max(sizes.stop_step, start + schedule.window)
    return method.replace(schedule=schedule.replace(start_step=start, stop_step=stop))


def _peak(recorded: RecordedRound) -> int:
    """With every branch of a step side by side, each leaving after its extraction."""
    heads = sum(map(len, {lane.head for lane in recorded.lanes}))
    chunks: dict[int, list[tuple[int, int]]] = {}
    extracting = Counter[int]()
    for lane in recorded.lanes:
        chunk: tuple[int, ...] = ()
        for prompt, _, reply in recorded.exchanges[lane.branch]:
            own, output = len(prompt.tokens) - len(lane.head), len(reply.tokens)
            if prompt.purpose == "sampling":
                chunks.setdefault(prompt.step, []).append((output, own))
                chunk = prompt.tokens + reply.kept
            elif prompt.tokens[: len(chunk)] == chunk:
                extracting[prompt.step] += own + output
            else:
                extracting[prompt.step] += len(chunk) + own + output
    peaks = list(extracting.values())
    for step in chunks.values():
        staying = 0
        for count, (output, own) in enumerate(sorted(step, reverse=True), 1):
            staying += own
            peaks.append(staying + count * output)
    return heads + max(peaks, default=0)
