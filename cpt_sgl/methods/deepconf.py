"""DeepConf: votes weighted by the model's confidence, and traces stopped when it drops.

A trace is generated in chunks that continue from the cache. To stop one, we ask for no further
chunk, so nothing keeps running on the server and every token it made is counted.
"""

import threading
from functools import partial

import numpy as np

from cpt_sgl.client.engine import Prompt
from cpt_sgl.evaluation.confidence import measure, token_confidence
from cpt_sgl.evaluation.grading import count_votes, with_answer
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.programs import Fork, run_lanes
from cpt_sgl.records import BranchResult, Voting
from cpt_sgl.settings import DeepConfSettings

# Without checks to make, this only bounds the size of an answer full of logprobs.
UNCHECKED_CHUNK = 2048


def run_deepconf(job: Job, method: DeepConfSettings) -> Outcome:
    return _DeepConf(job, method).run()


class _DeepConf:
    def __init__(self, job: Job, method: DeepConfSettings) -> None:
        self._job, self._method = job, method
        self._head = job.plain_prompt()
        voting = Voting(rule=method.vote, filter_percent=method.filter_percent)
        self._outcome = Outcome(job.start_branches(self._head), voting=voting)
        self._threshold: float | None = None
        self._voters: list[BranchResult] = []
        self._ballot_box = threading.Lock()
        self._agreed = False

    def run(self) -> Outcome:
        method, outcome, status = self._method, self._outcome, self._job.status
        count = method.warmup if method.mode == "online" else len(outcome.branches)
        warmups, rest = outcome.branches[:count], outcome.branches[count:]
        status.phase = "warm-up" if method.mode == "online" else "sampling"
        self._run(warmups, Prompt(self._head, "warmup"))
        if method.mode == "offline":
            return outcome
        if not rest:
            outcome.warnings.append(
                f"branches={len(warmups)} is at most method.warmup={method.warmup}: every trace "
                "is a warm-up and none is stopped early. The threshold only filters the vote."
            )
        lowest = [confidence.lowest for confidence in outcome.confidences.values()]
        self._threshold = float(np.percentile(lowest, 100 - method.keep_percent))
        self._judge(warmups, keep_all=method.keep_all_warmups)
        status.step, status.phase = 1, "online"
        self._run(rest)
        return outcome

    def _run(self, branches: list[Branch], shared: Prompt | None = None) -> None:
        run_lanes(self._job.session, [partial(self._trace, b) for b in branches], shared)

    def _trace(self, branch: Branch, fork: Fork) -> None:
        method, values, step = self._method, list[float](), 0
        while branch.running:
            if self._agreed:
                branch.finish_reason = "consensus"
                self._outcome.discarded.add(branch.index)
                return
            reply = self._job.think(fork, branch, step, self._chunk(branch), method.top_logprobs)
            values += map(token_confidence, reply.top_logprobs if reply else ())
            self._outcome.confidences[branch.index] = measure(values, method.window)
            if branch.running and len(values) >= method.window and self._is_low(branch):
                branch.finish_reason = "low_confidence"
            step += 1
        if self._threshold is not None:
            self._judge([branch])

    def _chunk(self, branch: Branch) -> int:
        if self._threshold is None:
            return UNCHECKED_CHUNK
        # Only a consensus can stop a trace before its first window is full.
        until_window = self._method.window - branch.generated if not self._method.consensus else 0
        return max(self._method.check_tokens, until_window)

    def _is_low(self, branch: Branch) -> bool:
        lowest = self._outcome.confidences[branch.index].lowest
        return self._threshold is not None and lowest < self._threshold

    def _judge(self, finished: list[Branch], keep_all: bool = False) -> None:
        """Discard traces below the threshold, and see whether the others now agree."""
        outcome, chat, consensus = self._outcome, self._job.chat, self._method.consensus
        outcome.discarded.update(b.index for b in finished if self._is_low(b) and not keep_all)
        kept = [branch for branch in finished if branch.index not in outcome.discarded]
        if consensus is None or not kept:
            return
        with self._ballot_box:
            for branch in kept:
                result = branch.result(chat).replace(confidence=outcome.confidences[branch.index])
                self._voters.append(with_answer(result, chat.thinks, self._job.problem.task))
            votes = count_votes(self._voters, outcome.voting)
            if votes and votes[0].weight >= consensus * sum(vote.weight for vote in votes):
                self._agreed = True
