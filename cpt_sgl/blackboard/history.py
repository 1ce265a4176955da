"""The notes that one branch has written, as its next extraction lists them."""

from collections.abc import Sequence
from itertools import chain

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Pool


class History:
    """Merges repeats in a pool of its own. It embeds only if an extractor asks for the list."""

    def __init__(self, pool: Pool | None) -> None:
        """Without a pool, as in a forecast, only verbatim repeats are left out."""
        self.replies: list[Sequence[Draft]] = []
        self._pool, self._admitted = pool, 0

    def add(self, drafts: Sequence[Draft]) -> None:
        self.replies.append(drafts)

    def listed(self) -> tuple[Draft, ...]:
        if self._pool is None:
            return tuple(dict.fromkeys(chain(*self.replies)))
        for reply in self.replies[self._admitted :]:
            self._pool.admit([(0, draft) for draft in reply], step=0)
        self._admitted = len(self.replies)
        notes = (self._pool.notes[index] for index in self._pool.shown)
        return tuple(Draft(note.kind, note.text) for note in notes)
