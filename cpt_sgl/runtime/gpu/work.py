"""A plan, cut into items of work and dealt evenly to the kernel's programs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cpt_sgl.runtime.gpu.shapes import BLOCK, NARROW_ROWS, requests_per_read
from cpt_sgl.runtime.sharing.plan import Plan

# Below this, a program would write more for the merge than it saves by running beside others.
LEAST_BLOCKS = 2
TO_ITS_END = -1


class Read(NamedTuple):
    """One load of positions [start, end), for all the rows that fit into a tile."""

    rows: Sequence[int]
    start: int
    end: int
    # It is a context's tail, and so longer in every step.
    grows: bool = False


@dataclass
class Work:
    """The contents of the kernel's buffers of the same names; `shares` for each kind of tile."""

    shares: list[list[int]] = field(default_factory=list)
    items: list[int] = field(default_factory=list)
    readers: list[int] = field(default_factory=list)
    # Tokens that a step need not load, of all that its contexts hold.
    saved: int = 0


def divide(plan: Plan, lengths: Sequence[int], group: int, programs: Sequence[int]) -> Work:
    """`programs` are those of the narrow tile and of the wide one, for each KV head."""
    work, narrow, wide = Work(), list[Read](), list[Read]()
    for rows, start, end, _ in plan.spans:
        tiles = -(-len(rows) // requests_per_read(group))
        work.saved += (len(rows) - tiles) * (end - start)
        reads = narrow if len(rows) * group <= NARROW_ROWS else wide
        reads += [Read(rows[tile::tiles], start, end) for tile in range(tiles)]
    for row, (gaps, tail, length) in enumerate(zip(plan.gaps, plan.tails, lengths, strict=True)):
        narrow += [Read((row,), start, end) for start, end in gaps]
        narrow.append(Read((row,), tail, length, True))
    for reads, count in zip((narrow, wide), programs, strict=True):
        _deal(reads, count, work)
    return work


def _deal(reads: Sequence[Read], programs: int, work: Work) -> None:
    """Lays the reads end to end and cuts them into equal shares, so that a long one is split."""
    blocks = sum(-(-(read.end - read.start) // BLOCK) for read in reads)
    room = share = max(LEAST_BLOCKS, -(-blocks // programs))
    items, readers = work.items, work.readers
    firsts = [len(items) // 4]
    for rows, start, end, grows in reads:
        while start < end:
            if not room:
                firsts.append(len(items) // 4)
                room = share
            cut = min(end, start + room * BLOCK)
            items += (start, TO_ITS_END if grows and cut == end else cut, len(readers), len(rows))
            readers += rows
            room, start = room + (start - cut) // BLOCK, cut
    work.shares.append(firsts + [len(items) // 4] * (programs + 1 - len(firsts)))
