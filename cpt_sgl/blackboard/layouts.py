"""Layouts: which notes a broadcast gives to which branches, and where in their context."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import ClassVar, Literal

from cpt_sgl.extensions.choices import Unit
from cpt_sgl.records import Note

Placement = Literal["prefix", "inline", "graft"]


@dataclass(frozen=True)
class Delivery:
    """`prefix` replaces the board before the prompt. The others follow the branch's history;
    `graft` has the tokens of `inline`, with the notes' KV computed once."""

    placement: Placement
    branches: Sequence[int]
    # Positions in the pool, in the order in which the notes are shown.
    notes: Sequence[int]


@dataclass(frozen=True)
class Sampler:
    """The board's size, and the problem's seeded random numbers."""

    size: int
    random: Random

    def draw(self, notes: Sequence[int]) -> list[int]:
        """At most `size`, in pool order, so that a board that only grew keeps its cached start."""
        return sorted(self.random.sample(notes, min(self.size, len(notes))))


class Layout(Unit):
    # Whether it delivers grafts, which need the server's splice plugin.
    grafts: ClassVar[bool] = False

    @abstractmethod
    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        """Called before each broadcasting step, with the admitted notes, oldest first."""


class PerBranch(Layout):
    """The authors' code: once the pool exceeds the board, each branch has its own sample."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        every = range(len(pool))
        if len(pool) <= sampler.size:
            return [Delivery("prefix", branches, every)]
        return [
            Delivery("prefix", [branch], sampler.random.sample(every, sampler.size))
            for branch in branches
        ]


class Prefix(Layout):
    """Algorithm 1: one board for all."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        return [Delivery("prefix", branches, sampler.draw(range(len(pool))))]


class Append(Layout):
    """Only what was admitted since the last delivery, after the history."""

    _delivered: int = 0

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        fresh, self._delivered = range(self._delivered, len(pool)), len(pool)
        placement: Placement = "graft" if self.grafts else "inline"
        return [Delivery(placement, branches, sampler.draw(fresh))] if fresh else []


class Hybrid(Append):
    """The first, large broadcast as `prefix`, so that its KV is stored once; then as `append`."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        if self._delivered:
            return super().deliver(pool, branches, sampler)
        self._delivered = len(pool)
        return Prefix().deliver(pool, branches, sampler)


class Splice(Append):
    """The tokens of `append`, with the notes' KV computed once and grafted."""

    grafts = True


LAYOUTS: dict[str, type[Layout]] = {
    "per_branch": PerBranch,
    "prefix": Prefix,
    "append": Append,
    "hybrid": Hybrid,
    "splice": Splice,
}
