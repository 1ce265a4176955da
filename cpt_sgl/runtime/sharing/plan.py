"""The plan of a batch: which positions its requests can read together.

It is made from token ids, on the host. Requests with one namespace and one beginning have the same
KV there, which is the radix cache's own rule. Keys are stored after RoPE, so attention over a
context is the merge of attention over any parts of it.
"""

from bisect import insort
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

TOKEN = np.dtype(np.int32)
# A shorter span, or one that saves fewer reads of a token, costs more to merge than it saves.
SHORTEST, LEAST_SAVING = 16, 96

Range = tuple[int, int]


class Graft(NamedTuple):
    start: int
    end: int
    # Equal for grafts whose KV is equal.
    identity: Hashable


@dataclass(frozen=True, eq=False)
class Member:
    """A request, as far as it can share. Its context is always longer than `tokens`."""

    namespace: str
    # The beginning of its prompt, as TOKENs.
    tokens: bytes = b""
    grafts: tuple[Graft, ...] = ()


class Span(NamedTuple):
    """Positions [start, end), whose KV is equal in these rows of the batch."""

    rows: tuple[int, ...]
    start: int
    end: int
    # A graft is a copy in slots of its own; a prefix is in the very same slots.
    is_graft: bool = False


@dataclass(frozen=True)
class Plan:
    """Which KV a batch reads together.

    Each position of each row is in exactly one span, gap or tail.
    """

    spans: list[Span]
    # Each row's unshared KV: the gaps between its spans, and the tail from a position on.
    gaps: list[list[Range]]
    tails: list[int]

    @staticmethod
    def of(spans: list[Span], rows: int) -> "Plan":
        gaps, tails = [list[Range]() for _ in range(rows)], [0] * rows
        for own, start, end, _ in sorted(spans, key=attrgetter("start")):
            for row in own:
                if tails[row] < start:
                    gaps[row].append((tails[row], start))
                tails[row] = end
        return Plan(spans, gaps, tails)


class Planner:
    """Plans batch after batch.

    It compares tokens only for new members, or those with new neighbours.
    """

    def __init__(self, page_size: int = 1) -> None:
        self._page_size = page_size
        self._members: Sequence[Member] = ()
        self._plan = Plan([], [], [])
        self._order: list[Member] = []
        self._common: dict[tuple[Member, Member], int] = {}

    def plan(self, members: Sequence[Member]) -> Plan:
        """Returns the batch's plan.

        It is the very same object for as long as the members stay the same.
        """
        if members != self._members:
            rows = {member: row for row, member in enumerate(members)}
            # Their order puts requests with one beginning side by side.
            self._order = [member for member in self._order if member in rows]
            known = set(self._order)
            for member in (member for member in members if member not in known):
                insort(self._order, member, key=attrgetter("namespace", "tokens"))
            self._common = {
                pair: self._common[pair] if pair in self._common else self._shared_length(*pair)
                for pair in pairwise(self._order)
            }
            prefixes = _prefixes([rows[m] for m in self._order], list(self._common.values()))
            self._members = members
            self._plan = Plan.of(_with_grafts(list(prefixes), members), len(members))
        return self._plan

    def _shared_length(self, first: Member, second: Member) -> int:
        """Returns the tokens in the whole pages that two members share.

        The cache shares no part of a page.
        """
        common = _common_length(first, second)
        return common - common % self._page_size


def _common_length(first: Member, second: Member) -> int:
    if first.namespace != second.namespace:
        return 0
    count = min(len(first.tokens), len(second.tokens)) // TOKEN.itemsize
    if not count:
        return 0
    differs = np.frombuffer(first.tokens, TOKEN, count) != np.frombuffer(
        second.tokens, TOKEN, count
    )
    at = int(differs.argmax())
    return at if differs[at] else count


def _is_worthwhile(rows: int, length: int) -> bool:
    return length >= SHORTEST and (rows - 1) * length >= LEAST_SAVING


def _prefixes(rows: list[int], common: list[int]) -> Iterator[Span]:
    """Yields the branches of the rows' prefix tree. `common[i]` is what rows i and i + 1 share."""
    groups = [(0, len(rows), 0)]
    while groups:
        low, high, start = groups.pop()
        if high - low < 2:
            continue
        depth = min(common[low : high - 1])
        if _is_worthwhile(high - low, depth - start):
            yield Span(tuple(sorted(rows[low:high])), start, depth)
            start = depth
        cuts = [at + 1 for at in range(low, high - 1) if common[at] == depth]
        groups += [(a, b, start) for a, b in pairwise([low, *cuts, high]) if b - a > 1]


def _with_grafts(prefixes: list[Span], members: Sequence[Member]) -> list[Span]:
    """Adds the grafts as spans, and cuts each out of the prefix that holds it, since more rows have
    it."""
    alike: dict[tuple[Graft, ...], list[int]] = defaultdict(list)
    holders: dict[Graft, list[int]] = defaultdict(list)
    for row, member in enumerate(members):
        alike[member.grafts].append(row)
    for own, rows in alike.items():
        for graft in own:
            holders[graft] += rows
    grafts = {
        graft: Span(tuple(sorted(rows)), graft.start, graft.end, is_graft=True)
        for graft, rows in holders.items()
        if _is_worthwhile(len(rows), graft.end - graft.start)
    }
    if not grafts:
        return prefixes
    holes: dict[int, tuple[Range, ...]] = {}
    for own, rows in alike.items():
        holes |= dict.fromkeys(rows, tuple(sorted((g.start, g.end) for g in own if g in grafts)))
    return [*grafts.values(), *(piece for prefix in prefixes for piece in _around(prefix, holes))]


def _around(prefix: Span, holes: dict[int, tuple[Range, ...]]) -> list[Span]:
    pieces = defaultdict(list)
    for row in prefix.rows:
        for piece in _between(holes[row], prefix.start, prefix.end):
            pieces[piece].append(row)
    return [
        Span(tuple(rows), start, end)
        for (start, end), rows in pieces.items()
        if _is_worthwhile(len(rows), end - start)
    ]


@lru_cache(maxsize=4096)
def _between(holes: tuple[Range, ...], start: int, end: int) -> tuple[Range, ...]:
    """Returns what the holes leave of the positions [start, end)."""
    starts = [start, *(max(start, after) for _, after in holes)]
    ends = [*(min(end, before) for before, _ in holes), end]
    return tuple((a, b) for a, b in zip(starts, ends, strict=True) if a < b)
