"""Layouts: which notes a broadcast gives to which branches, and where in their context."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Literal, Protocol

from cpt_sgl.settings import LayoutName


@dataclass(frozen=True)
class Delivery:
    """`prefix` replaces the board before the prompt. The others follow the branch's history;
    `graft` has the tokens of `inline`, with the notes' KV computed once."""

    placement: Literal["prefix", "inline", "graft"]
    branches: Sequence[int]
    notes: Sequence[int]


class Layout(Protocol):
    def deliver(self, pool: Sequence[int], branches: Sequence[int]) -> list[Delivery]: ...


@dataclass
class Sampler:
    """Draws at most `size` notes."""

    size: int
    random: Random

    def in_order(self, notes: Sequence[int]) -> list[int]:
        """In pool order, so that a board that only grew keeps its cached beginning."""
        return sorted(self.random.sample(notes, min(self.size, len(notes))))


@dataclass
class Prefix:
    """Algorithm 1: one board for all."""

    sampler: Sampler

    def deliver(self, pool: Sequence[int], branches: Sequence[int]) -> list[Delivery]:
        return [Delivery("prefix", branches, self.sampler.in_order(pool))]


@dataclass
class PerBranch:
    """The authors' code: once the pool exceeds the board, each branch has its own sample."""

    sampler: Sampler

    def deliver(self, pool: Sequence[int], branches: Sequence[int]) -> list[Delivery]:
        size, random = self.sampler.size, self.sampler.random
        if len(pool) <= size:
            return [Delivery("prefix", branches, list(pool))]
        return [Delivery("prefix", [branch], random.sample(pool, size)) for branch in branches]


@dataclass
class Append:
    """Only what was admitted since the last delivery, after the history."""

    sampler: Sampler
    placement: Literal["inline", "graft"] = "inline"
    delivered: int = 0

    def deliver(self, pool: Sequence[int], branches: Sequence[int]) -> list[Delivery]:
        fresh, self.delivered = pool[self.delivered :], len(pool)
        return [Delivery(self.placement, branches, self.sampler.in_order(fresh))] if fresh else []


class Hybrid(Append):
    """The first, large broadcast as `prefix`, so that its KV is stored once; then as `append`."""

    def deliver(self, pool: Sequence[int], branches: Sequence[int]) -> list[Delivery]:
        if self.delivered:
            return super().deliver(pool, branches)
        self.delivered = len(pool)
        return Prefix(self.sampler).deliver(pool, branches)


LAYOUTS: dict[LayoutName, Callable[[Sampler], Layout]] = {
    "per_branch": PerBranch,
    "prefix": Prefix,
    "append": Append,
    "hybrid": Hybrid,
    "splice": lambda sampler: Append(sampler, "graft"),
}
