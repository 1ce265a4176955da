"""Several steps without a barrier: branches run ahead, and reports come out in step order."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from queue import SimpleQueue

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.errors import CancelledError
from cpt_sgl.methods.branch import Branch
from cpt_sgl.programs import Fork
from cpt_sgl.records import Broadcast, Phase, Step


@dataclass(frozen=True)
class Report:
    """One step of all its branches."""

    running: int
    generated_tokens: int
    # (branch, draft) in branch order; None when no branch outlived the step.
    drafts: list[tuple[int, Draft]] | None = None
    skipped_extractions: int = 0

    def step(self, index: int, phase: Phase, broadcasts: list[Broadcast]) -> Step:
        return Step(
            index=index,
            phase=phase,
            running=self.running,
            generated_tokens=self.generated_tokens,
            broadcasts=broadcasts,
            skipped_extractions=self.skipped_extractions,
        )


@dataclass(frozen=True)
class Segment:
    """One step of one branch."""

    branch: int
    tokens: int
    survived: bool
    drafts: "Future[list[Draft] | None] | None"


class Round:
    def __init__(
        self,
        branches: Sequence[Branch],
        steps: range,
        think: Callable[[Fork, Branch, int], object],
        extract: Callable[[Branch, int], list[Draft] | None],
    ) -> None:
        self._steps, self._think, self._extract = steps, think, extract
        self._segments: dict[int, SimpleQueue[Segment | None]] = {
            branch.index: SimpleQueue() for branch in branches
        }
        self._progress = threading.Condition()
        self._writing = set(self._segments)
        self._last_outlived = -1

    def lane(self, branch: Branch, fork: Fork) -> None:
        # One worker, so that a branch's extractions run in order, beside its next chunk.
        with ThreadPoolExecutor(1) as extractions:
            try:
                for step in self._steps:
                    before = branch.generated
                    self._think(fork, branch, step)
                    tokens, drafts = branch.generated - before, None
                    if self._anyone_outlives(step, branch) and tokens:
                        drafts = extractions.submit(self._extract, copy(branch), step)
                    segment = Segment(branch.index, tokens, branch.running, drafts)
                    self._segments[branch.index].put(segment)
                    if not branch.running:
                        break
            finally:
                self.retire(branch.index)

    def retire(self, branch: int) -> None:
        """The branch will write no more in this round: wake all who wait for it."""
        self._segments[branch].put(None)
        with self._progress:
            self._writing.discard(branch)
            self._progress.notify_all()

    def reports(self) -> Iterator[Report]:
        running = list(self._segments)
        for _ in self._steps:
            segments = [self._next_segment(branch) for branch in running]
            running = [segment.branch for segment in segments if segment.survived]
            tokens = sum(segment.tokens for segment in segments)
            if not running:
                yield Report(len(segments), tokens)
                return
            written = {s.branch: s.drafts.result() for s in segments if s.drafts is not None}
            drafts = [(branch, draft) for branch, own in written.items() for draft in own or ()]
            yield Report(len(segments), tokens, drafts, list(written.values()).count(None))

    def _next_segment(self, branch: int) -> Segment:
        segment = self._segments[branch].get()
        if segment is None:
            raise CancelledError(f"branch {branch} failed")
        return segment

    def _anyone_outlives(self, step: int, branch: Branch) -> bool:
        """Algorithm 1 extracts nothing in the step in which the last branch ends."""
        with self._progress:
            if branch.running:
                self._last_outlived = max(self._last_outlived, step)
            else:
                self._writing.discard(branch.index)
            self._progress.notify_all()
            self._progress.wait_for(lambda: self._last_outlived >= step or not self._writing)
            return self._last_outlived >= step
