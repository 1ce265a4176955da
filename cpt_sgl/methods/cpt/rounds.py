"""A round is several steps without a barrier: each branch runs ahead in a thread of its own."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from cpt_sgl.admission.claim import Activity
from cpt_sgl.client.lanes import Fork
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.extraction import NoteTaker
from cpt_sgl.methods.cpt.progress import BranchStep, RoundProgress, StepOutput
from cpt_sgl.methods.cpt.rewriting import write_without_a_partial_reply
from cpt_sgl.methods.rounds import run_round
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.votes import vote_if_cut_off
from cpt_sgl.methods.writing import think


class Chunk(NamedTuple):
    """What a branch wrote in one step."""

    tokens: int
    gives_notes: bool


@dataclass(frozen=True)
class Rounds:
    search: Search
    note_taker: NoteTaker
    step_tokens: int
    rewrites_replies: bool

    @contextmanager
    def run(self, steps: range) -> Iterator[Iterator[StepOutput]]:
        """Runs the steps in the background, and gives their outputs in order."""
        session, running = self.search.session, self.search.running()
        progress = RoundProgress([branch.index for branch in running], steps)

        def run_branches() -> None:
            try:
                with session.cancelling_on_error():
                    self.start_round(steps, running, partial(self._work, progress))
            finally:
                for branch in running:
                    progress.retire(branch.index)

        with ThreadPoolExecutor(1) as background, session.cancelling_on_error():
            work = background.submit(run_branches)
            yield progress.outputs()
            work.result()

    def start_round(
        self, steps: range, branches: list[Branch], work: Callable[[Branch, Fork], None]
    ) -> None:
        most = len(steps) * self.step_tokens
        run_round(self.search, branches, steps.start, work, most, self.note_taker.aside)

    def run_free(self, step: int, most: int | None) -> StepOutput:
        running = self.search.running()
        before = sum(branch.generated for branch in running)
        write = partial(think, self.search, step=step, most=most)
        run_round(self.search, running, step, write, most)
        return StepOutput(len(running), sum(branch.generated for branch in running) - before)

    def write_chunk(self, branch: Branch, fork: Fork, step: int) -> Chunk:
        takes_notes = branch.listens or self.note_taker.keys.after_thinking
        search, before = self.search, branch.generated
        if self.rewrites_replies and not branch.is_finishing:
            tokens = write_without_a_partial_reply(search, branch, fork, step, self.step_tokens)
        else:
            think(search, branch, fork, step, None if branch.is_finishing else self.step_tokens)
            tokens = branch.generated - before
        return Chunk(tokens, takes_notes and tokens > 0)

    def _work(self, progress: RoundProgress, branch: Branch, fork: Fork) -> None:
        # One worker, so that a branch's extractions run in order, beside its next chunk.
        with ThreadPoolExecutor(1) as extractions:
            try:
                for step in progress.steps:
                    chunk, drafts = self.write_chunk(branch, fork, step), None
                    vote_if_cut_off(self.search, branch)
                    goes_on = self.note_taker.keys.last_step or progress.anyone_outlives(
                        step, branch.index, branch.running, partial(fork.turn_to, Activity.WAITING)
                    )
                    if goes_on and chunk.gives_notes:
                        extract = self.note_taker.extract
                        drafts = extractions.submit(extract, copy(branch), fork.aside(), step)
                    progress.add(BranchStep(branch.index, chunk.tokens, branch.running, drafts))
                    if not branch.running:
                        break
            finally:
                fork.turn_to(Activity.FINISHING)
                progress.retire(branch.index)
