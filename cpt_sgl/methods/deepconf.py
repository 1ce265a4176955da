"""DeepConf: votes weighted by the model's confidence, and traces stopped when it drops.

A trace is generated in chunks that continue from the cache. To stop one, we ask for no further
chunk, so nothing keeps running on the server and every token it made is counted.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cpt_sgl import programs
from cpt_sgl.client.engine import Decoding
from cpt_sgl.evaluation import judge
from cpt_sgl.evaluation.confidence import measure, token_confidence
from cpt_sgl.methods.consensus import Consensus
from cpt_sgl.methods.method import BaseMethod, Coordinator, Resources
from cpt_sgl.records import Voting
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import start_on_question
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.state import Search
from cpt_sgl.search.votes import answered
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import TASKS_WITH_A_VOTE, Count, PositiveShare, VoteName

# Without checks to make, this only bounds the size of an answer full of logprobs.
UNCHECKED_CHUNK = 2048

Percent = Annotated[float, Field(gt=0, le=100)]


class DeepConf(BaseMethod):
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

    def run(self, search: Search) -> None:
        start_on_question(search)
        search.outcome.voting = Voting(rule=self.vote, filter_percent=self.filter_percent)
        traces, status = _Traces(search, self), search.status
        count = self.warmup if self.mode == "online" else len(search.branches)
        warmups, rest = search.branches[:count], search.branches[count:]
        status.phase = "warm-up" if self.mode == "online" else "sampling"
        programs.for_each_branch(Lanes(search, warmups, 0), traces.write)
        if self.mode == "offline":
            return
        if not rest:
            search.outcome.warnings.append(
                f"branches={len(warmups)} is at most method.warmup={self.warmup}: every trace "
                "is a warm-up and none is stopped early. The threshold only filters the vote."
            )
        traces.learn_from(warmups)
        status.step, status.phase = 1, "online"
        # A trace pauses at a consensus, which one that waited for room may still undo.
        while undecided := [branch for branch in rest if traces.may_count(branch)]:
            programs.for_each_branch(Lanes(search, undecided, 0), traces.write)
        for branch in filter(traces.is_too_late, rest):
            branch.finish_reason, branch.discarded = "consensus", True


class _Traces:
    """What the traces of one problem share: the threshold, and the vote so far."""

    def __init__(self, search: Search, method: DeepConf) -> None:
        self._search, self._method = search, method
        self._threshold: float | None = None
        self._consensus: Consensus | None = None
        self._confidences: dict[int, list[float]] = defaultdict(list)
        self._chunks = Counter[int]()

    def learn_from(self, warmups: list[Branch]) -> None:
        search, method = self._search, self._method
        lowest = [branch.confidence.lowest for branch in warmups if branch.confidence]
        self._threshold = float(np.percentile(lowest, 100 - method.keep_percent))
        for branch in warmups:
            branch.discarded = self._is_low(branch) and not method.keep_all_warmups
        if method.consensus is not None and search.problem.task in TASKS_WITH_A_VOTE:
            voters = [answered(search, branch) for branch in warmups if not branch.discarded]
            self._consensus = Consensus(method.consensus, search.outcome.voting, voters)

    def may_count(self, branch: Branch) -> bool:
        return branch.running and not self.is_too_late(branch)

    def is_too_late(self, branch: Branch) -> bool:
        turn = (branch.generated, branch.index)
        return self._consensus is not None and self._consensus.comes_before(turn)

    def write(self, s: Any, branch: Branch) -> None:
        search, method, values = self._search, self._method, self._confidences[branch.index]
        while self.may_count(branch):
            step, most = self._chunks[branch.index], self._chunk(branch)
            reply = programs.write_chunk(s, search, branch, step, most, method.top_logprobs)
            values += map(token_confidence, reply.top_logprobs if reply else ())
            branch.confidence = measure(values, method.window)
            if branch.running and len(values) >= method.window and self._is_low(branch):
                branch.finish_reason = "low_confidence"
            self._chunks[branch.index] += 1
        if not branch.running:
            values.clear()
            branch.discarded = self._is_low(branch)
            if self._consensus is not None and not branch.discarded:
                self._consensus.add((branch.generated, branch.index), answered(search, branch))

    def _chunk(self, branch: Branch) -> int:
        if self._threshold is None:
            return UNCHECKED_CHUNK
        # Only a consensus can stop a trace before its first window is full.
        until_window = self._method.window - branch.generated if not self._method.consensus else 0
        return max(self._method.check_tokens, until_window)

    def _is_low(self, branch: Branch) -> bool:
        if self._threshold is None or branch.confidence is None:
            return False
        return branch.confidence.lowest < self._threshold
