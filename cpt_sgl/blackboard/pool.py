"""The pool of distinct notes."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from cpt_sgl.blackboard.contradictions import Claims, claims
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.records import Note

Vectors = NDArray[np.float32]
Embed = Callable[[Sequence[str]], Vectors]

# Rounding must not let an exact copy pass a threshold of 1.
ROUNDING = 1e-6


class OwnRepeats:
    """By step, the duplicates of something that the same branch had already written."""

    def __init__(self) -> None:
        self.by_step, self._said = Counter[int](), set[tuple[int, int]]()

    def add(self, index: int, note: Note) -> None:
        point = (note.branch, index if note.merged_into is None else note.merged_into)
        self.by_step[note.step] += point in self._said
        self._said.add(point)


class Pool:
    """Append-only, so the same notes in the same order give the same pool."""

    def __init__(self, embed: Embed, threshold: float, keep_contradictions: bool = False) -> None:
        # Every note seen, and the indices of the admitted ones.
        self.notes: list[Note] = []
        self.admitted: list[int] = []
        self.own_repeats, self._embed = OwnRepeats(), embed
        self._threshold = threshold
        self._keep_contradictions = keep_contradictions
        self._vectors: list[Vectors] = []
        self._claims: list[Claims] = []

    def admit(self, drafts: Sequence[tuple[int, Draft]], step: int) -> int:
        """Judge (branch, draft) pairs one after the other. Returns how many were new."""
        if not drafts:
            return 0
        vectors = self._embed([draft.text for _, draft in drafts])
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
        before = len(self.admitted)
        # Columns: the pool so far, then a place for each draft that may join it.
        similarities = np.hstack([vectors @ block.T for block in (*self._vectors, vectors)])
        kept: list[int] = []
        for row, (branch, draft) in enumerate(drafts):
            to_pool = np.concatenate([similarities[row, :before], similarities[row, before:][kept]])
            said = claims(draft.text) if self._keep_contradictions else frozenset()
            twin = self._twin(to_pool, said)
            nearest = float(to_pool.max()) if len(to_pool) else None
            if twin is None:
                kept.append(row)
                self.admitted.append(len(self.notes))
                self._claims.append(said)
            self.notes.append(
                Note(
                    kind=draft.kind,
                    text=draft.text,
                    branch=branch,
                    step=step,
                    merged_into=None if twin is None else self.admitted[twin],
                    similarity=nearest if twin is None else float(to_pool[twin]),
                )
            )
            self.own_repeats.add(len(self.notes) - 1, self.notes[-1])
        self._vectors.append(vectors[kept])
        return len(kept)

    def _twin(self, similarities: Vectors, said: Claims) -> int | None:
        close = np.flatnonzero(similarities >= self._threshold - ROUNDING)
        twins = [int(place) for place in close if self._claims[place] == said]
        return max(twins, key=lambda place: float(similarities[place]), default=None)
