"""CPT's steps between two barriers: the requests for chunks and notes, and what their replies mean.

`programs/cpt.py` sends the requests. Within a round, no branch waits for another's chunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from cpt_sgl.admission.claim import Activity
from cpt_sgl.client.lanes import Lane
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.extraction import NoteTaker
from cpt_sgl.methods.cpt.progress import Chunk, RoundProgress
from cpt_sgl.methods.cpt.rewriting import write_without_a_partial_reply
from cpt_sgl.methods.requests import Requests
from cpt_sgl.methods.rounds import open_lanes
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.votes import vote_if_cut_off
from cpt_sgl.methods.writing import think


@dataclass(frozen=True)
class StepRules:
    note_taker: NoteTaker
    step_tokens: int
    rewrites_replies: bool


class Round:
    def __init__(self, search: Search, rules: StepRules, steps: range) -> None:
        self._search, self._rules, self.steps = search, rules, steps
        self.branches: Sequence[Branch] = search.running()
        rules.note_taker.adopt_forks()
        most, aside = len(steps) * rules.step_tokens, rules.note_taker.aside
        self.lanes: Sequence[Lane] = open_lanes(search, self.branches, steps.start, most, aside)
        self.progress = RoundProgress(len(self.branches), steps, rules.note_taker.keys.last_step)

    def write_chunk(self, branch: Branch, step: int) -> Requests:
        search, rules, before = self._search, self._rules, branch.generated
        gives_notes = branch.listens or rules.note_taker.keys.after_thinking
        if rules.rewrites_replies and not branch.is_finishing:
            most = rules.step_tokens
            tokens = yield from write_without_a_partial_reply(search, branch, step, most)
        else:
            yield from think(
                search, branch, step, None if branch.is_finishing else rules.step_tokens
            )
            tokens = branch.generated - before
        vote_if_cut_off(search, branch)
        chunk = Chunk(tokens, branch.running, gives_notes and tokens > 0)
        self.progress.add_chunk(step, branch.index, chunk)

    def needs_notes(self, branch: Branch, step: int) -> bool:
        """Tells whether the chunk gets notes. A branch that has ended may wait for the others."""
        if not self.progress.chunk(step, branch.index).gives_notes:
            return False
        if not self.progress.is_settled(step):
            self._search.session.report(branch.index, branch.replica, Activity.WAITING)
        return self.progress.has_notes(step)

    def take_notes(self, branch: Branch, step: int) -> Requests:
        drafts = yield from self._rules.note_taker.extract(branch, step)
        self.progress.add_drafts(step, branch.index, drafts)

    def abort(self) -> None:
        self.progress.abort()
