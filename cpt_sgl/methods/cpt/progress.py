"""How far each branch of a round has come, gathered into whole steps in order."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from queue import SimpleQueue

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.errors import CancelledError


@dataclass(frozen=True)
class StepOutput:
    """One step of all its branches."""

    running: int
    generated_tokens: int
    # Each branch's notes, or None for one without room; None if the last step had none.
    drafts: dict[int, list[Draft] | None] | None = None


@dataclass(frozen=True)
class BranchStep:
    branch: int
    tokens: int
    survived: bool
    drafts: "Future[list[Draft] | None] | None"


class RoundProgress:
    """Collects the branches' steps.

    Their threads write to it, and the coordinator reads `outputs`.
    """

    def __init__(self, branches: Sequence[int], steps: range) -> None:
        self.steps = steps
        self._done: dict[int, SimpleQueue[BranchStep | None]] = {b: SimpleQueue() for b in branches}
        self._changed = threading.Condition()
        self._writing = set(branches)
        self._last_outlived = -1

    def add(self, step: BranchStep) -> None:
        self._done[step.branch].put(step)

    def retire(self, branch: int) -> None:
        """Records that the branch writes no more in this round, and wakes all who wait for it."""
        self._done[branch].put(None)
        with self._changed:
            self._writing.discard(branch)
            self._changed.notify_all()

    def anyone_outlives(
        self, step: int, branch: int, survived: bool, before_waiting: Callable[[], None]
    ) -> bool:
        """Waits until it is known whether any branch goes on after this step, and returns that.

        Algorithm 1 extracts nothing in the step in which the last branch ends.
        """
        with self._changed:
            if survived:
                self._last_outlived = max(self._last_outlived, step)
            else:
                self._writing.discard(branch)
            self._changed.notify_all()
            if self._last_outlived < step:
                before_waiting()
            self._changed.wait_for(lambda: self._last_outlived >= step or not self._writing)
            return self._last_outlived >= step

    def outputs(self) -> Iterator[StepOutput]:
        running = list(self._done)
        for _ in self.steps:
            done = [self._next_step(branch) for branch in running]
            running = [step.branch for step in done if step.survived]
            tokens = sum(step.tokens for step in done)
            drafts = {step.branch: step.drafts.result() for step in done if step.drafts}
            if not running:
                yield StepOutput(len(done), tokens, drafts or None)
                return
            yield StepOutput(len(done), tokens, drafts)

    def _next_step(self, branch: int) -> BranchStep:
        step = self._done[branch].get()
        if step is None:
            raise CancelledError(f"branch {branch} failed")
        return step
