"""The notes that one branch has written, as its next extraction lists them."""

from collections.abc import Sequence

from cpt_sgl.blackboard.notes import Draft, distinct
from cpt_sgl.blackboard.pool import Pool


class History:
    """Lists every note."""

    def __init__(self) -> None:
        self._replies: list[Sequence[Draft]] = []

    def add(self, drafts: Sequence[Draft]) -> None:
        self._replies.append(drafts)

    def listed(self) -> tuple[Draft, ...]:
        return tuple(draft for reply in self._replies for draft in reply)


class DistinctHistory(History):
    """Leaves out verbatim repeats."""

    def listed(self) -> tuple[Draft, ...]:
        return distinct(super().listed())


class MergedHistory(History):
    """Deduplicates in a pool of its own. It embeds only if an extractor asks for the list."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self._pool = pool

    def listed(self) -> tuple[Draft, ...]:
        while self._replies:
            self._pool.admit([(0, draft) for draft in self._replies.pop(0)], step=0)
        notes = (self._pool.notes[index] for index in self._pool.shown)
        return tuple(Draft(note.kind, note.text) for note in notes)
