"""The notes that one branch has written, as its next extraction lists them."""

from collections.abc import Sequence

from cpt_sgl.blackboard.notes import Draft, distinct
from cpt_sgl.blackboard.pool import Pool


class History:
    """Lists every note."""

    def __init__(self) -> None:
        self.replies: list[Sequence[Draft]] = []

    def add(self, drafts: Sequence[Draft]) -> None:
        self.replies.append(drafts)

    def listed(self) -> tuple[Draft, ...]:
        return tuple(draft for reply in self.replies for draft in reply)


class DistinctHistory(History):
    """Leaves out verbatim repeats."""

    def listed(self) -> tuple[Draft, ...]:
        return distinct(super().listed())


class MergedHistory(History):
    """Deduplicates in a pool of its own. It embeds only if an extractor asks for the list."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self._pool, self._admitted = pool, 0

    def listed(self) -> tuple[Draft, ...]:
        for reply in self.replies[self._admitted :]:
            self._pool.admit([(0, draft) for draft in reply], step=0)
        self._admitted = len(self.replies)
        notes = (self._pool.notes[index] for index in self._pool.shown)
        return tuple(Draft(note.kind, note.text) for note in notes)
