"""How far each branch of a round has come, gathered into whole steps in order."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.errors import CancelledError

# By branch. None stands for a branch whose context had no room for an extraction.
Drafts = dict[int, list[Draft] | None]


class Chunk(NamedTuple):
    """What a branch wrote in one step."""

    tokens: int
    branch_goes_on: bool
    gives_notes: bool


@dataclass(frozen=True)
class StepOutput:
    """One step of all its branches."""

    running: int
    generated_tokens: int
    # None in the free run, and in a last step without extractions.
    drafts: Drafts | None = None


class RoundProgress:
    """The branches' threads add to it, and the coordinator reads `outputs`."""

    def __init__(self, branches: int, steps: range, last_step_has_notes: bool) -> None:
        self._branches, self._steps = branches, steps
        self._last_step_has_notes = last_step_has_notes
        self._chunks: dict[int, dict[int, Chunk]] = defaultdict(dict)
        self._drafts: dict[int, Drafts] = defaultdict(dict)
        self._ended, self._last_outlived, self._is_aborted = 0, -1, False
        self._changed = threading.Condition()

    def add_chunk(self, step: int, branch: int, chunk: Chunk) -> None:
        with self._changed:
            self._chunks[step][branch] = chunk
            if chunk.branch_goes_on:
                self._last_outlived = max(self._last_outlived, step)
            else:
                self._ended += 1
            self._changed.notify_all()

    def add_drafts(self, step: int, branch: int, drafts: list[Draft] | None) -> None:
        with self._changed:
            self._drafts[step][branch] = drafts
            self._changed.notify_all()

    def abort(self) -> None:
        """Makes every wait raise CancelledError, now and later."""
        with self._changed:
            self._is_aborted = True
            self._changed.notify_all()

    def chunk(self, step: int, branch: int) -> Chunk:
        return self._chunks[step][branch]

    def is_settled(self, step: int) -> bool:
        """Tells whether `has_notes` can answer without waiting."""
        is_known = self._last_outlived >= step or self._ended == self._branches
        return is_known or self._last_step_has_notes

    def has_notes(self, step: int) -> bool:
        """Algorithm 1 takes no notes in the step in which the last branch ends."""
        self._wait_for(lambda: self.is_settled(step))
        return self._last_outlived >= step or self._last_step_has_notes

    def outputs(self) -> Iterator[StepOutput]:
        running = self._branches
        for step in self._steps:
            if running:
                yield self._output(step, running)
                running = sum(chunk.branch_goes_on for chunk in self._chunks[step].values())

    def _output(self, step: int, running: int) -> StepOutput:
        self._wait_for(lambda: len(self._chunks[step]) == running)
        chunks = self._chunks[step].values()
        expected = sum(chunk.gives_notes for chunk in chunks) if self.has_notes(step) else 0
        self._wait_for(lambda: len(self._drafts[step]) == expected)
        drafts = dict(sorted(self._drafts.pop(step).items()))
        tokens = sum(chunk.tokens for chunk in chunks)
        if drafts or any(chunk.branch_goes_on for chunk in chunks):
            return StepOutput(running, tokens, drafts)
        return StepOutput(running, tokens)

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._is_aborted or condition())
            if self._is_aborted:
                raise CancelledError("the problem was cancelled")
