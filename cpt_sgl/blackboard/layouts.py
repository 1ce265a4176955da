"""Layouts: which notes a broadcast gives to which branches, and where in their context."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import ClassVar, Literal

from cpt_sgl.extensions.choices import Unit
from cpt_sgl.records import Note

Placement = Literal["prefix", "inline", "graft", "blank"]


@dataclass(frozen=True)
class Delivery:
    """Notes for some branches, and the place in their context where they go.

    `prefix` replaces the board before the prompt. `inline` and `graft` follow the branch's last
    whole thought and have the same tokens, but `graft` computes the notes' KV only once. `blank`
    interrupts in the same way, without notes.
    """

    placement: Placement
    branches: Sequence[int]
    # Positions in the pool, in the order in which the notes are shown.
    notes: Sequence[int]


@dataclass(frozen=True)
class Sampler:
    """Draws a board of at most `size` notes, with the problem's seeded random numbers."""

    size: int
    random: Random

    def draw(self, notes: Sequence[int]) -> list[int]:
        """Returns at most `size` of these notes, in their order of admission.

        So a board that only grew keeps its cached start.
        """
        return sorted(self.random.sample(notes, min(self.size, len(notes))))


class Layout(Unit):
    # Whether it delivers grafts, which need the server's splice plugin.
    grafts: ClassVar[bool] = False

    @abstractmethod
    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        """Returns what a broadcast gives to these branches.

        It is called before each broadcasting step. `pool` holds the admitted notes, oldest first.
        """


class PerBranch(Layout):
    """Samples a board for each branch once the pool exceeds it, as the authors' code does."""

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
    """Gives all branches one board before their prompt, as in Algorithm 1."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        return [Delivery("prefix", branches, sampler.draw(range(len(pool))))]


class Append(Layout):
    """Puts the notes that were admitted since the last delivery after each branch's history."""

    _delivered: int = 0

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        fresh, self._delivered = range(self._delivered, len(pool)), len(pool)
        placement: Placement = "graft" if self.grafts else "inline"
        return [Delivery(placement, branches, sampler.draw(fresh))] if fresh else []


class Hybrid(Append):
    """Sends the first, large broadcast as `prefix`, to store it once, and the rest as `append`."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        if self._delivered:
            return super().deliver(pool, branches, sampler)
        self._delivered = len(pool)
        return Prefix().deliver(pool, branches, sampler)


class Splice(Append):
    """Sends the tokens of `append`, but computes the notes' KV once for all branches."""

    grafts = True


class Blank(Append):
    """Interrupts wherever `append` would, and delivers no note. It is a control."""

    def deliver(
        self, pool: Sequence[Note], branches: Sequence[int], sampler: Sampler
    ) -> list[Delivery]:
        return [Delivery("blank", branches, []) for _ in super().deliver(pool, branches, sampler)]


SHARING_LAYOUTS: dict[str, type[Layout]] = {
    "per_branch": PerBranch,
    "prefix": Prefix,
    "append": Append,
    "hybrid": Hybrid,
    "splice": Splice,
}
LAYOUTS = SHARING_LAYOUTS | {"blank": Blank}
