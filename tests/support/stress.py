"""One random run of the real threads for each seed. `python -m tests.support.stress FROM TO`."""

import faulthandler
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from random import Random

from cpt_sgl.client.engine import NOT_STARTED
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CancelledError, ServerError
from cpt_sgl.extend import Extractor
from cpt_sgl.records import Problem
from tests.support.scripted import Model, settings_for, solver_for

# Above any honest run on a busy machine, and above admission's own remedy for a stall.
WATCHDOG_SECONDS = 90
STEP = "method.step_tokens=16"
CPT = (STEP, "method.extraction.max_tokens=60", "method.schedule.window=3")
METHODS = {
    "cpt": CPT,
    "authors": ("method=authors", *CPT),
    "parallel": ("method=parallel",),
    "leap": ("method=leap", STEP, "method.summary_tokens=30", "method.answer_tokens=8"),
    "deepconf": ("method=deepconf", "method.window=4", "method.warmup=2", "method.check_tokens=8"),
}


class Mixed(Extractor):
    """A fork or a chat, by the step. `first` is what the run takes it for."""

    first: str

    def request(self, reasoning):
        is_sample = not reasoning.branch.head
        wants_a_fork = self.first == "fork" if is_sample else len(reasoning.text) // 16 % 2
        return reasoning.fork("Notes?") if wants_a_fork else reasoning.chat("Notes", reasoning.text)


EXTRACTORS = ["fork", "fork", "cue", "transcript"]
EXTRACTORS += [{"_target_": "tests.support.stress.Mixed", "first": k} for k in ("fork", "chat")]


class Unsteady:
    """A scripted model for each problem, with random delays, retractions and failures."""

    def __init__(self, texts, random, delay=0.0, accident=None):
        self._texts, self._random, self._delay, self._accident = texts, random, delay, accident
        self._models, self._interrupted, self._closed = {}, set(), set()
        self.interrupt, self.close = self._interrupted.add, self._closed.add

    def open(self, scope):
        self._models[scope] = Model(
            self._texts,
            lambda branch, step: [f"N{step}{branch}"] if step < 2 else [],
            lambda branch, at: -1.0 - (branch * 7 + at // 9) % 3,
        )

    def generate(self, call):
        is_late = call.prompt.purpose != "sampling" or self._random.random() < 0.2
        time.sleep(self._delay * self._random.random() * is_late)
        if call.scope in self._closed:
            raise CancelledError("the problem was cancelled")
        if call.scope in self._interrupted:
            return NOT_STARTED
        has_an_accident = self._random.random() < 0.05
        if has_an_accident and self._accident == "failure":
            raise ServerError("injected")
        reply = self._models[call.scope].generate(call)
        return replace(reply, retractions=int(has_an_accident and self._accident == "retraction"))


@dataclass(frozen=True)
class Scenario:
    settings: object
    texts: list
    pool: int
    replicas: int
    problems: int
    delay: float
    accident: str | None


def scenario_for(seed):
    random = Random(seed)
    name = random.choice(["cpt"] * 3 + list(METHODS))
    settings = settings_for(*METHODS[name])
    method, stops = settings.method, ["never"] * 3 + ["decided"] * (name != "deepconf")
    if name in ("cpt", "authors"):
        start = random.choice([None, 1, 2])
        method = method.replace(
            layout=random.choice(["per_branch", "prefix", "append", "hybrid", "splice"]),
            extractor=random.choice(EXTRACTORS),
            overlap=random.random() < 0.8,
            schedule=method.schedule.replace(start_step=start, stop_step=start and start + 1),
        )
    count, longest = random.randint(2, 6), random.choice([40, 70])
    replies = ("", "</think>", "</think>" + "." * 9 + "</think>")
    boxes = [rf"{random.choice(replies)}\boxed{{{random.choice('112')}}}" for _ in range(count)]
    return Scenario(
        settings.replace(
            method=method, branches=count, max_tokens=longest, early_stop=random.choice(stops)
        ),
        ["." * random.randrange(longest) + box for box in boxes],
        pool=random.choice([10, 200, 1000, 2000, 3000, 4000]),
        replicas=random.choice([1, 1, 2]),
        problems=random.choice([1, 1, 2, 3]),
        delay=random.choice([0, 0.004, 0.02]),
        accident=random.choice([None, None, None, "retraction", "failure", "cancel"]),
    )


def outcome(result, trace):
    """All that must not depend on the pool or on timing."""
    if result.early_stop != "never":
        return result.answer
    kept = [b.finish_reason if b.discarded else b for b in result.branches]
    return result.answer, result.votes, kept, trace.steps, trace.notes, trace.insertions


def solve_at_once(solver, attempts, cancel_after=None):
    """Each one's result and trace, or its error. Daemon threads, so that a hang can be reported."""
    ends = [None] * len(attempts)

    def solve(index):
        try:
            ends[index] = solver.solve(attempts[index])
        except BaseException as error:
            ends[index] = error

    threads = [threading.Thread(target=solve, args=(i,), daemon=True) for i in range(len(attempts))]
    for thread in threads:
        thread.start()
    if cancel_after is not None:
        time.sleep(cancel_after)
        attempts[0].session.cancel()
    deadline = time.monotonic() + WATCHDOG_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
    if None in ends:
        faulthandler.dump_traceback(sys.__stderr__)
        for attempt in attempts:
            attempt.session.cancel()
        raise AssertionError(f"no end in {WATCHDOG_SECONDS} s")
    return ends


def stress(seed):
    """Raises AssertionError. Returns what the run met with."""
    scenario, random, problem = scenario_for(seed), Random(seed), Problem(id="p", question="?")
    calm = solver_for(Unsteady(scenario.texts, random), scenario.settings)
    (expected,) = solve_at_once(calm, [calm.begin(problem, 0)])
    replicas = Replicas(scenario.replicas, scenario.pool, problems=scenario.problems)
    engine = Unsteady(scenario.texts, random, scenario.delay, scenario.accident)
    solver = solver_for(engine, scenario.settings, replicas=replicas)
    attempts = [solver.begin(problem, 0) for _ in range(scenario.problems)]
    cancel_after = 0.03 * random.random() if scenario.accident == "cancel" else None
    met = Counter()
    for end in solve_at_once(solver, attempts, cancel_after):
        if isinstance(end, BaseException):
            allowed = {"failure": ServerError, "cancel": CancelledError}.get(scenario.accident)
            assert type(end) is allowed, f"seed {seed}: {end!r}"
            met[scenario.accident] += 1
            continue
        result, trace = end
        assert outcome(result, trace) == outcome(*expected), f"seed {seed}"
        assert not any("none was in flight" in text for text in result.warnings), f"seed {seed}"
        met.update(wait=bool(result.usage.waits), retraction=bool(result.usage.retractions))
        met.update(stop=any(b.finish_reason == "early_stop" for b in result.branches))
    for locked in replicas.schedulers:
        with locked.event() as scheduler:
            left = (scheduler.admitted, scheduler.queue, scheduler.pending, scheduler.in_flight)
        assert not any(left), f"seed {seed}"
    return met


if __name__ == "__main__":
    print(sum(map(stress, range(*map(int, sys.argv[1:]))), Counter()))
