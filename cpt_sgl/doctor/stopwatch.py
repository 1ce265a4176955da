"""Timing prefills and decode steps on one replica of a running server."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from random import Random
from statistics import median
from typing import NamedTuple

from cpt_sgl.client.engine import Decoding, Prompt
from cpt_sgl.client.session import Session
from cpt_sgl.forecast.workload import FILLER
from cpt_sgl.text.tokens import Tokens

# A step is timed over at most about this long, within these numbers of steps.
STEP_SECONDS, FEWEST_STEPS, MOST_STEPS = 3.0, 4, 32
# Long contexts are prefilled for about this long in all. A trial of this many tokens tells how far.
PREFILL_SECONDS, TRIAL = 20.0, 256
# Another program only ever slows a step. So while a median is more than STEADY times the quickest
# round, most rounds were disturbed, and there are further ones.
FEWEST_ROUNDS, MOST_ROUNDS, STEADY = 3, 9, 1.3


class Steps(NamedTuple):
    # For each batch.
    seconds: list[float]
    is_steady: bool


@dataclass(frozen=True)
class Stopwatch:
    # Without admission, which would count a shared head once for each request.
    session: Session
    # The run's own, since sampling is a part of each step.
    sampling: Decoding
    # Each run gets other seeds, or a server with drafts would know its text from the one before.
    _runs: Iterator[int] = field(default_factory=count, init=False)

    def prefill(self, *prompts: Tokens) -> float:
        """Returns the seconds that it takes to prefill what is not cached yet."""
        return self._run(prompts, 0)

    def affordable_tokens(self, context: int, pool: int) -> float:
        """Returns how many tokens the server can prefill in PREFILL_SECONDS."""
        trial = text(min(TRIAL, context // 2, pool // 2), 1000)
        return PREFILL_SECONDS * len(trial) / self.prefill(trial)

    def steps(self, batches: Sequence[Sequence[Tokens]]) -> Steps:
        """Returns the median decode step of each batch.

        They take turns, since a machine's speed drifts.
        """
        times: list[list[float]] = [[] for _ in batches]
        for rounds in range(1, MOST_ROUNDS + 1):
            for own, batch in zip(times, batches, strict=True):
                own.append(self.step(batch))
            is_steady = all(median(own) <= STEADY * min(own) for own in times)
            if is_steady and rounds >= FEWEST_ROUNDS:
                break
        return Steps(list(map(median, times)), is_steady)

    def step(self, prompts: Sequence[Tokens]) -> float:
        """Returns the seconds of one decode step of these cached prompts, without sending them."""
        first = self._run(prompts, 1)
        steps = max(FEWEST_STEPS, min(MOST_STEPS, round(STEP_SECONDS / first)))
        whole = self._run(prompts, 1 + steps)
        # A hiccup in the short run must not make a step look free.
        return max(whole - first, whole / 2) / steps

    def _run(self, prompts: Sequence[Tokens], tokens: int) -> float:
        own = self.sampling
        decoding = Decoding(tokens, own.temperature, own.top_p, own.top_k, ignore_eos=True)
        run = next(self._runs)
        requests = [Prompt(prompt, "sampling", run, b) for b, prompt in enumerate(prompts)]
        started = time.perf_counter()
        with ThreadPoolExecutor(len(requests)) as threads:
            list(threads.map(self.session.generate, requests, [decoding] * len(requests)))
        return time.perf_counter() - started


def text(length: int, number: int) -> Tokens:
    """Returns random tokens. Texts of different numbers share no more than a token or two."""
    return tuple(Random(number).choices(FILLER, k=length))
