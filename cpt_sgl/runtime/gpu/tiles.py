"""Groups a batch's requests into tiles, each of which reads its shared KV once."""

import math
from collections import defaultdict
from typing import NamedTuple

from cpt_sgl.runtime.sharing.plan import Plan, Range


class Tile(NamedTuple):
    """Rows of the batch, and the positions at which all of them have the same KV."""

    rows: list[int]
    ranges: list[Range]

    @property
    def length(self) -> int:
        return sum(end - start for start, end in self.ranges)


def tiles_of(plan: Plan, most: int) -> list[Tile]:
    """Returns tiles of two to `most` rows. No row is in two, so one merge is enough.

    A branch may share a board with many, and its whole history with its fork. It joins the group
    that saves more for each row.
    """
    groups = sorted(_groups(plan), key=lambda group: _saving_per_row(group, most), reverse=True)
    tiles: list[Tile] = []
    taken: set[int] = set()
    for group in groups:
        free = [row for row in group.rows if row not in taken]
        count = math.ceil(len(free) / most)
        for index in range(count):
            rows = free[index::count]
            if len(rows) > 1:
                tiles.append(Tile(rows, group.ranges))
                taken.update(rows)
    return tiles


def _groups(plan: Plan) -> list[Tile]:
    """Returns each set of rows that has a span, with the spans of all the sets that contain it."""
    ranges: dict[frozenset[int], list[Range]] = defaultdict(list)
    for span in plan.spans:
        ranges[frozenset(span.rows)].append((span.start, span.end))
    sets_with: dict[int, list[frozenset[int]]] = defaultdict(list)
    for rows in ranges:
        for row in rows:
            sets_with[row].append(rows)
    groups = []
    for rows in ranges:
        common: list[Range] = []
        for other in sets_with[min(rows)]:
            if rows <= other:
                common += ranges[other]
        groups.append(Tile(sorted(rows), sorted(common)))
    return groups


def _saving_per_row(group: Tile, most: int) -> float:
    loads = math.ceil(len(group.rows) / most)
    return group.length * (1 - loads / len(group.rows))
