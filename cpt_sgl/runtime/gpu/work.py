"""A plan, cut into items of work and dealt evenly to the kernel's programs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cpt_sgl.runtime.gpu.shapes import BLOCK, NARROW_ROWS, requests_per_read
from cpt_sgl.runtime.sharing.plan import Plan

# Below this, a program would write more for the merge than it saves by running beside others.
LEAST_BLOCKS = 2
TO_ITS_END = -1

# One load for all the rows that fit into a tile: those rows, positions [start, end), and whether
# it is a context's tail, which grows. A plain tuple, since a plan makes hundreds.
Read = tuple[Sequence[int], int, int, bool]


@dataclass
class Work:
    """The contents of the kernel's buffers of the same names; `shares` for each kind of tile."""

    shares: list[list[int]] = field(default_factory=list)
    items: list[int] = field(default_factory=list)
    readers: list[int] = field(default_factory=list)
    # Tokens that a step need not load, of all that its contexts hold.
    saved: int = 0


def divide(plan: Plan, lengths: Sequence[int], group: int, programs: Sequence[int]) -> Work:
    """Cuts a plan into items of work.

    `programs` are those of the narrow tile and of the wide one, for each KV head.
    """
    work, narrow, wide = Work(), list[Read](), list[Read]()
    most = requests_per_read(group)
    for rows, start, end, _ in plan.spans:
        if len(rows) * group <= NARROW_ROWS:
            tiles = 1
            narrow.append((rows, start, end, False))
        else:
            tiles = -(-len(rows) // most)
            wide += [(rows[tile::tiles], start, end, False) for tile in range(tiles)]
        work.saved += (len(rows) - tiles) * (end - start)
    for row, (gaps, tail, length) in enumerate(zip(plan.gaps, plan.tails, lengths, strict=True)):
        alone = (row,)
        for start, end in gaps:
            narrow.append((alone, start, end, False))
        narrow.append((alone, tail, length, True))
    for reads, count in zip((narrow, wide), programs, strict=True):
        _deal(reads, count, work)
    return work


def _deal(reads: Sequence[Read], programs: int, work: Work) -> None:
    """Lays the reads end to end and cuts them into equal shares, so that a long one is split."""
    blocks = -sum([(start - end) // BLOCK for _, start, end, _ in reads])
    room = share = max(LEAST_BLOCKS, -(-blocks // programs))
    items, readers = work.items, work.readers
    firsts = [len(items) // 4]
    for rows, start, end, grows in reads:
        while start < end:
            if not room:
                firsts.append(len(items) // 4)
                room = share
            if (cut := start + room * BLOCK) > end:
                cut = end
            items += (start, TO_ITS_END if grows and cut == end else cut, len(readers), len(rows))
            readers += rows
            room, start = room + (start - cut) // BLOCK, cut
    work.shares.append(firsts + [len(items) // 4] * (programs + 1 - len(firsts)))
