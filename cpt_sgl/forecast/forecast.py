"""The requests and the KV memory of a planned run, on a cache that never evicts."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.lanes import Fork
from cpt_sgl.client.session import Session
from cpt_sgl.cost.flops import Estimator
from cpt_sgl.forecast.stand_ins import BlankEngine, RoughChat, SerialPrograms
from cpt_sgl.forecast.workload import Workload, WorkloadEngine, unrelated_vectors
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.cpt.progress import StepOutput
from cpt_sgl.methods.cpt.rounds import Rounds
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Request
from cpt_sgl.settings import Settings

# Longer branches are played at a smaller scale, which is quicker and changes little.
PLAYED_TOKENS = 2000


@dataclass(frozen=True)
class Forecast:
    requests: list[Request]
    # The most tokens that are in use, or will be used again, at one time.
    peak_kv_tokens: int
    estimator: Estimator


def forecast(settings: Settings) -> Forecast:
    """Methods other than CPT are taken for parallel sampling."""
    if not isinstance(settings.method, Cpt):
        return forecast_parallel(settings)
    method = _with_assumed_steps(settings.method, settings)
    workload = _scaled(settings.replace(method=method), method.step_tokens)
    attempt, peaks = _attempt(workload), list[int]()
    played = method.replace(step_tokens=method.step_tokens // workload.factor)
    parts = workload.prompt_parts()
    played.search(attempt, unrelated_vectors, parts, partial(_LockStep, peaks=peaks))
    return _summed_up(workload, attempt, max(peaks), Cpt.estimator)


def forecast_parallel(settings: Settings) -> Forecast:
    workload = _scaled(settings.replace(method=Parallel.model_construct(name="parallel")), 0)
    attempt = _attempt(workload)
    attempt.start_on(workload.prompt_parts().board.around(()))
    attempt.advance()
    return _summed_up(workload, attempt, _peak(attempt.branches), Parallel.estimator)


@dataclass(frozen=True)
class _LockStep(Rounds):
    """Rounds without threads, which note how much KV each step holds."""

    peaks: list[int] = field(default_factory=list)

    @contextmanager
    def run(self, steps: range) -> Iterator[Iterator[StepOutput]]:
        yield (self._step(step) for step in steps if self.attempt.running())

    def run_free(self, step: int) -> StepOutput:
        running = self.attempt.running()
        output = super().run_free(step)
        self.peaks.append(_peak(running))
        return output

    def _step(self, step: int) -> StepOutput:
        attempt, running = self.attempt, self.attempt.running()
        drafts: dict[int, list[Draft] | None] = {}

        def extract(branch: Branch, fork: Fork) -> None:
            drafts[branch.index] = self.note_taker.extract(branch, fork, step)

        attempt.run_round(running, step, lambda b, f: attempt.think(b, f, step, self.step_tokens))
        self.peaks.append(_peak(running))
        if not attempt.running():
            return StepOutput(len(running), 0)
        sent = len(attempt.session.ledger.requests)
        attempt.run_round(running, step, extract)
        added = attempt.session.ledger.requests[sent:]
        extra = sum(r.prompt_tokens - r.expected_cached_tokens + r.completion_tokens for r in added)
        self.peaks.append(_heads(running) + sum(len(branch.body) for branch in running) + extra)
        return StepOutput(len(running), 0, drafts)


def _with_assumed_steps(method: Cpt, settings: Settings) -> Cpt:
    schedule, sizes = method.schedule, settings.workload
    assumed = 1 if schedule.tau_start >= 1 else sizes.start_step
    start = assumed if schedule.start_step is None else schedule.start_step
    stop = schedule.stop_step or max(sizes.stop_step, start + schedule.window)
    return method.replace(schedule=schedule.replace(start_step=start, stop_step=stop))


def _scaled(settings: Settings, step_tokens: int) -> Workload:
    most = max(1, min(settings.max_tokens // PLAYED_TOKENS, settings.workload.note_tokens))
    factor = max(f for f in (1, 2, 4, 8, 16) if f <= most and step_tokens % f == 0)
    return Workload(settings.replace(ask_for_box=False), factor)


def _attempt(workload: Workload) -> Attempt:
    session = Session(WorkloadEngine(workload, BlankEngine()), workload.settings.seed)
    problem, chat = Problem(id="workload", question=""), RoughChat(workload.factor)
    settings, programs = workload.played_settings(), SerialPrograms(session)
    return Attempt(problem, 0, settings, session, programs, chat, Prompts(), sys.maxsize)


def _summed_up(workload: Workload, attempt: Attempt, peak: int, estimator: Estimator) -> Forecast:
    played = [
        request.replace(cached_tokens=request.expected_cached_tokens, graft_fallbacks=0)
        for request in attempt.session.ledger.requests
    ]
    return Forecast(workload.at_full_size(played), peak * workload.factor, estimator)


def _heads(branches: Sequence[Branch]) -> int:
    return sum(map(len, {branch.head for branch in branches}))


def _peak(branches: Sequence[Branch]) -> int:
    """Of branches that wrote their latest chunk side by side, each leaving at its end."""
    by_length = sorted(branches, key=lambda branch: len(branch.own) - branch.chunk_start)
    before = [len(b.body) - len(b.own) + b.chunk_start for b in by_length]
    bodies = (
        sum(before[rank:]) + (len(before) - rank) * (len(branch.own) - branch.chunk_start)
        for rank, branch in enumerate(by_length)
    )
    return _heads(branches) + max(bodies)
