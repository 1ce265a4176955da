"""The pool of distinct notes."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.novelty import says_more
from cpt_sgl.blackboard.substrings import bare, one_holds_the_other, same_texts
from cpt_sgl.records import Note

Vectors = NDArray[np.float32]
Embed = Callable[[Sequence[str]], Vectors]
# Whether a note that holds another, or is held by it, is that note's twin: `first` prefers such a
# twin to a similar one, and `last` takes it only if none is similar.
Substrings = Literal["never", "first", "last"]

# Rounding must not let an exact copy pass a threshold of 1.
ROUNDING = 1e-6


class OwnRepeats:
    """Counts, by step, the notes in which a branch repeats something that it wrote before."""

    def __init__(self) -> None:
        self.by_step, self._said = Counter[int](), set[tuple[int, int]]()

    def add(self, index: int, note: Note) -> bool:
        """Returns whether the note is such a repeat."""
        point = (note.branch, index if note.merged_into is None else note.merged_into)
        is_repeat = point in self._said
        if is_repeat:
            self.by_step[note.step] += 1
        self._said.add(point)
        return is_repeat


class Pool:
    """The pool of notes: all that the branches have written, without duplicates.

    A note never leaves its place, so the same notes in the same order give the same pool.
    """

    def __init__(
        self,
        embed: Embed,
        threshold: float,
        keep_new_facts: bool = False,
        *,
        substrings: Substrings = "never",
        keep_shorter: bool = False,
    ) -> None:
        """By the paper's rule, a note that is similar to a pooled one is a duplicate.

        With `keep_new_facts` it is admitted if it says more, but not counted for the schedule. With
        `keep_shorter`, a duplicate that is shorter than its twin is shown in its place.
        """
        # Every note seen. For each place in the pool, the index of the note that was admitted to
        # it, and of the note that it shows now.
        self.notes: list[Note] = []
        self.admitted: list[int] = []
        self.shown: list[int] = []
        # The places of the notes that the paper's rule admits.
        self.counted: list[int] = []
        self.own_repeats, self._embed = OwnRepeats(), embed
        self._threshold, self._keep_new_facts = threshold, keep_new_facts
        self._substrings, self._keep_shorter = substrings, keep_shorter
        self._bare: list[str] = []
        # A block of vectors for each call of `admit`, and each place's row in all the blocks.
        self._vectors: list[Vectors] = []
        self._rows = np.zeros(0, dtype=np.intp)

    def for_a_history(self) -> "Pool | None":
        """Returns an empty pool for one branch's own notes, with the authors' rules for those."""
        return Pool(self._embed, self._threshold, substrings="first", keep_shorter=True)

    def admit(self, drafts: Sequence[tuple[int, Draft]], step: int) -> int:
        """Judges (branch, draft) pairs one after the other. Returns how many were new."""
        groups = self._groups(drafts)
        if not groups:
            return 0
        vectors = self._embed([draft.text for _, (draft, *_) in groups])
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
        before, stored = len(self.admitted), sum(map(len, self._vectors))
        # Columns: the stored vectors, then one for each draft, which may join the pool.
        similarities = np.hstack([vectors @ block.T for block in (*self._vectors, vectors)])
        columns = np.concatenate([self._rows, np.zeros(len(groups), dtype=np.intp)])
        for row, (branch, (draft, *copies)) in enumerate(groups):
            note = Note(kind=draft.kind, text=draft.text, branch=branch, step=step)
            place = self._judge(note, similarities[row, columns[: len(self.admitted)]])
            if self.shown[place] == len(self.notes) - 1:
                columns[place] = stored + row
            for copy in copies:
                twin = self.admitted[place]
                self._record(note.replace(kind=copy.kind, text=copy.text, merged_into=twin))
        self._store(vectors, columns[: len(self.admitted)], stored)
        return len(self.admitted) - before

    def _groups(self, drafts: Sequence[tuple[int, Draft]]) -> list[tuple[int, list[Draft]]]:
        """Returns each draft to be judged, followed by its copies in the same reply."""
        if self._substrings == "never":
            return [(branch, [draft]) for branch, draft in drafts]
        groups = []
        for branch, pairs in groupby(drafts, key=lambda pair: pair[0]):
            own = [draft for _, draft in pairs]
            for positions in same_texts([draft.text for draft in own]):
                groups.append((branch, [own[at] for at in positions]))
        return groups

    def _judge(self, note: Note, similarities: Vectors) -> int:
        """Records the note, and returns its place or that of its twin."""
        plain = "" if self._substrings == "never" else bare(note.text)
        close = np.flatnonzero(similarities >= self._threshold - ROUNDING).tolist()
        twin = self._twin(similarities, close, plain)
        if twin is None or self._is_kept(note.text, {twin, *close}):
            if twin is None:
                self.counted.append(len(self.admitted))
            self.admitted.append(len(self.notes))
            self.shown.append(len(self.notes))
            self._bare.append(plain)
            nearest = float(similarities.max()) if len(similarities) else None
            self._record(note.replace(similarity=nearest, is_counted=twin is None))
            return len(self.admitted) - 1
        if self._keep_new_facts and similarities.max() >= self._threshold:
            twin = int(similarities.argmax())
        replaces = self._keep_shorter and len(note.text) < len(self.notes[self.shown[twin]].text)
        if replaces:
            self.shown[twin], self._bare[twin] = len(self.notes), plain
        similarity = float(similarities[twin])
        self._record(
            note.replace(merged_into=self.admitted[twin], similarity=similarity, replaces=replaces)
        )
        return twin

    def _twin(self, similarities: Vectors, close: list[int], plain: str) -> int | None:
        """Returns the place of the note's twin by the paper's rule."""
        twins = [place for place in close if self.notes[self.admitted[place]].is_counted]
        similar = max(twins, key=lambda place: float(similarities[place]), default=None)
        if self._substrings == "never" or (self._substrings == "last" and similar is not None):
            return similar
        for place in self.counted:
            if one_holds_the_other(self._bare[place], plain):
                return place
        return similar

    def _is_kept(self, text: str, twins: set[int]) -> bool:
        if not self._keep_new_facts:
            return False
        return says_more(text, [self.notes[self.shown[place]].text for place in twins])

    def _record(self, note: Note) -> None:
        self.own_repeats.add(len(self.notes), note)
        self.notes.append(note)

    def _store(self, vectors: Vectors, columns: NDArray[np.intp], stored: int) -> None:
        """Keeps only those of the new vectors that a place in the pool has."""
        is_new = columns >= stored
        self._vectors.append(vectors[columns[is_new] - stored])
        self._rows = columns
        self._rows[is_new] = stored + np.arange(np.count_nonzero(is_new))
