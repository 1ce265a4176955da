"""The steps between two barriers: how long a chunk is, and whether it gets notes.

`programs/cpt.py` sends the requests. Within a round, no branch waits for another's chunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cpt_sgl.admission.claim import Activity
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.extraction import NoteTaker
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.progress import Chunk, RoundProgress
from cpt_sgl.search.rewriting import cut_a_partial_reply
from cpt_sgl.search.state import Search
from cpt_sgl.search.votes import vote_if_cut_off


@dataclass(frozen=True)
class StepRules:
    # None: a branch writes to its end.
    step_tokens: int | None
    # None: no notes are taken.
    note_taker: NoteTaker | None = None
    rewrites_replies: bool = False


class Round(Lanes):
    def __init__(
        self, search: Search, branches: Sequence[Branch], steps: range, rules: StepRules
    ) -> None:
        notes, most = rules.note_taker, rules.step_tokens and len(steps) * rules.step_tokens
        super().__init__(search, branches, steps.start, most, notes.aside if notes else 0)
        self._rules, self.steps = rules, steps
        if notes:
            notes.adopt_forks()
        self.progress = RoundProgress(len(branches), steps, bool(notes and notes.keys.last_step))

    @property
    def note_taker(self) -> NoteTaker:
        assert self._rules.note_taker is not None
        return self._rules.note_taker

    def chunk_tokens(self, branch: Branch) -> int | None:
        writes_the_rest = self._rules.rewrites_replies and branch.is_finishing
        return None if writes_the_rest else self._rules.step_tokens

    def end_chunk(self, branch: Branch, step: int, before: Branch) -> Literal["whole", "cut"]:
        """Hands the chunk to the coordinator, and tells whether the authors' rule cut its end."""
        rules, tokens = self._rules, branch.generated - before.generated
        may_cut = rules.rewrites_replies and not before.is_finishing
        was_cut = may_cut and cut_a_partial_reply(branch, before.is_thinking, self.search.chat)
        vote_if_cut_off(self.search, branch)
        gives_notes = rules.note_taker is not None and before.listens and tokens > 0
        self.progress.add_chunk(step, branch.index, Chunk(tokens, branch.running, gives_notes))
        return "cut" if was_cut else "whole"

    def needs_notes(self, branch: Branch, step: int) -> bool:
        """Tells whether the chunk gets notes. A branch that has ended may wait for the others."""
        if not self.progress.chunk(step, branch.index).gives_notes:
            return False
        if not self.progress.is_settled(step):
            self.search.session.report(branch.index, branch.replica, Activity.WAITING)
        return self.progress.has_notes(step)

    def add_notes(self, branch: Branch, step: int, notes: list[Draft] | None) -> None:
        self.progress.add_drafts(step, branch.index, notes)
