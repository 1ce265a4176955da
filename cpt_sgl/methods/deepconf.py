"""DeepConf: votes weighted by the model's confidence, and traces stopped when it drops.

A trace is generated in chunks that continue from the cache. To stop one, we ask for no further
chunk, so nothing keeps running on the server and every token it made is counted.
"""

import threading
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.lanes import Fork
from cpt_sgl.evaluation import judge
from cpt_sgl.evaluation.confidence import measure, token_confidence
from cpt_sgl.evaluation.grading import count_votes
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.method import Coordinator, Method, Resources
from cpt_sgl.records import BranchResult, Voting
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import Count, PositiveShare, VoteName

# Without checks to make, this only bounds the size of an answer full of logprobs.
UNCHECKED_CHUNK = 2048

Percent = Annotated[float, Field(gt=0, le=100)]


class DeepConf(Method):
    estimator = "whole_traces"
    votes_by_majority = False

    mode: Literal["offline", "online"]
    vote: VoteName
    window: Count
    top_logprobs: Count
    filter_percent: Percent
    warmup: Count
    keep_percent: Percent
    keep_all_warmups: bool
    consensus: PositiveShare | None
    check_tokens: Count

    def needs(self) -> Needs:
        return Needs(raw_logprobs=True)

    def decodings(self, branch: Decoding) -> list[Decoding]:
        return [replace(branch, top_logprobs=self.top_logprobs)]

    def load(self, resources: Resources) -> Coordinator:
        judge.warm_up()
        return self.run

    def run(self, attempt: Attempt) -> None:
        attempt.start()
        attempt.outcome.voting = Voting(rule=self.vote, filter_percent=self.filter_percent)
        traces, status = _Traces(attempt, self), attempt.status
        count = self.warmup if self.mode == "online" else len(attempt.branches)
        warmups, rest = attempt.branches[:count], attempt.branches[count:]
        status.phase = "warm-up" if self.mode == "online" else "sampling"
        attempt.run_round(warmups, 0, traces.write)
        if self.mode == "offline":
            return
        if not rest:
            attempt.outcome.warnings.append(
                f"branches={len(warmups)} is at most method.warmup={self.warmup}: every trace "
                "is a warm-up and none is stopped early. The threshold only filters the vote."
            )
        lowest = [branch.confidence.lowest for branch in warmups if branch.confidence]
        traces.threshold = float(np.percentile(lowest, 100 - self.keep_percent))
        traces.judge(warmups, keep_all=self.keep_all_warmups)
        status.step, status.phase = 1, "online"
        attempt.run_round(rest, 0, traces.write)


class _Traces:
    """What the traces of one problem share: the threshold, and the vote so far."""

    def __init__(self, attempt: Attempt, method: DeepConf) -> None:
        self.threshold: float | None = None
        self._attempt, self._method = attempt, method
        self._voters: list[BranchResult] = []
        self._ballot_box = threading.Lock()
        self._agreed = False

    def write(self, branch: Branch, fork: Fork) -> None:
        method, values, step = self._method, list[float](), 0
        while branch.running:
            if self._agreed:
                branch.finish_reason, branch.discarded = "consensus", True
                return
            reply = self._attempt.think(
                branch, fork, step, self._chunk(branch), method.top_logprobs
            )
            values += map(token_confidence, reply.top_logprobs if reply else ())
            branch.confidence = measure(values, method.window)
            if branch.running and len(values) >= method.window and self._is_low(branch):
                branch.finish_reason = "low_confidence"
            step += 1
        if self.threshold is not None:
            self.judge([branch])

    def judge(self, finished: list[Branch], keep_all: bool = False) -> None:
        """Discard traces below the threshold, and see whether the others now agree."""
        attempt, consensus = self._attempt, self._method.consensus
        for branch in finished:
            branch.discarded = self._is_low(branch) and not keep_all
        kept = [branch for branch in finished if not branch.discarded]
        if consensus is None or not kept or attempt.problem.task == "code":
            return
        with self._ballot_box:
            self._voters += map(attempt.answered, kept)
            votes = count_votes(self._voters, attempt.outcome.voting)
            if votes and votes[0].weight >= consensus * sum(vote.weight for vote in votes):
                self._agreed = True

    def _chunk(self, branch: Branch) -> int:
        if self.threshold is None:
            return UNCHECKED_CHUNK
        # Only a consensus can stop a trace before its first window is full.
        until_window = self._method.window - branch.generated if not self._method.consensus else 0
        return max(self._method.check_tokens, until_window)

    def _is_low(self, branch: Branch) -> bool:
        if self.threshold is None or branch.confidence is None:
            return False
        return branch.confidence.lowest < self.threshold
