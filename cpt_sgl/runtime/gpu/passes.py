"""A step's attention as passes of one kernel: `prepare` once a step, then `attend` in each layer.

The own pass reads each request's unshared KV. The shared pass reads each tile's common KV, with
all its requests as one sequence of queries. With drafts, a third pass lets each node see its
ancestors. The passes take the requests in the order of their tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cpt_sgl.runtime.gpu.kernels import Partial, Pass, kernels_for
from cpt_sgl.runtime.gpu.tiles import Tile, tiles_of
from cpt_sgl.runtime.sharing.plan import Plan, Range

# Positions are worked out for this many tokens beyond each context, and again when it is past them.
GROWTH = 512
# Added to a log-sum-exp, this gives a result no weight in a merge.
NO_WEIGHT = -1e30


@dataclass(frozen=True)
class Step:
    """A batch. Its rows beyond the plan's are padding."""

    plan: Plan
    # SGLang's slot table, and each request's row in it.
    table: Tensor
    table_rows: Tensor
    # The contexts' tokens, without drafts: on the device, and on the host.
    lengths: Tensor
    host_lengths: Sequence[int]
    # With drafts, [requests, nodes, nodes seen]. The nodes' slots follow the context in the table.
    trees: Tensor | None = None


class _Layout(NamedTuple):
    """What stays the same for as long as the plan does."""

    plan: Plan
    # The batch's rows in the order of their tiles, and the first row of each tile.
    order: Tensor
    first_rows: Tensor
    # In that order, how many tokens each request leaves to the shared pass.
    shared_lengths: Tensor
    # For each sequence of the pass, the positions that it reads.
    own_positions: Tensor
    shared_positions: Tensor
    # The contexts that those positions cover.
    most_lengths: Sequence[int]


class Passes:
    """For up to `rows` requests of up to `width` tokens. Its buffers never move, as graphs need."""

    def __init__(
        self, rows: int, width: int, nodes: int, per_tile: int, device: torch.device
    ) -> None:
        self.rows, self.width = rows, width
        # Tokens that the step need not load, of all that its contexts hold.
        self.saved = 0
        self._nodes, self._per_tile, self._device = nodes, per_tile, device
        self._kernels = kernels_for(device)
        self._layout: _Layout | None = None
        self._own = self._new_pass(rows, width, nodes)
        self._shared = self._new_pass(_most_tiles(rows), width, per_tile * nodes)
        self._trees = self._new_pass(rows * nodes, nodes, 1)
        # For each token: where it comes from, where it goes back to, and its shared pass's weight.
        self._token_order = torch.zeros(rows * nodes, dtype=torch.long, device=device)
        self._token_places = torch.zeros_like(self._token_order)
        self._shared_bias = torch.zeros(rows * nodes, 1, dtype=torch.float32, device=device)

    def prepare(self, step: Step) -> None:
        """Fills the buffers. It reads nothing back from the device."""
        if self._layout is None or not _serves(self._layout, step):
            self._layout = self._lay_out(step)
        layout, count = self._layout, len(step.host_lengths)
        table_rows, lengths = step.table_rows[layout.order, None], step.lengths[layout.order]
        # The slots are read anew in each step, since the cache may swap them for equal ones.
        _fill(self._own.slots, step.table[table_rows, layout.own_positions])
        first_rows = step.table_rows[layout.first_rows, None]
        _fill(self._shared.slots, step.table[first_rows, layout.shared_positions])
        self._own.lengths[:count] = lengths - layout.shared_lengths
        if step.trees is not None:
            # Padding sees its root.
            sees = torch.zeros(
                count, self._nodes, self._nodes, dtype=torch.int, device=self._device
            )
            sees[..., 0] = 1
            sees[: len(step.trees)] = step.trees
            sees = sees[layout.order]
            seen_first = sees.argsort(dim=-1, descending=True, stable=True)
            slots = step.table[table_rows[..., None], lengths[:, None, None] + seen_first]
            _fill(self._trees.slots, slots.flatten(0, 1))
            self._trees.lengths[: count * self._nodes] = sees.sum(-1).flatten()

    def attend(self, queries: Tensor, keys: Tensor, values: Tensor, scale: float) -> Tensor:
        """Takes queries of [tokens, heads, size], and pools of [slots, KV heads, size]."""
        attend, merge = self._kernels
        tokens, count = len(queries), len(queries) // self._nodes
        queries = queries.index_select(0, self._token_order[:tokens])
        result = attend(queries, keys, values, _first(count, self._own), scale)
        shared = attend(queries, keys, values, _first(_most_tiles(count), self._shared), scale)
        result = merge(result, Partial(shared.output, shared.lse + self._shared_bias[:tokens]))
        if self._nodes > 1:
            result = merge(
                result, attend(queries, keys, values, _first(tokens, self._trees), scale)
            )
        return result.output.index_select(0, self._token_places[:tokens])

    def _lay_out(self, step: Step) -> _Layout:
        count, nodes = len(step.host_lengths), self._nodes
        tiles = tiles_of(step.plan, self._per_tile)
        self.saved = sum((len(tile.rows) - 1) * tile.length for tile in tiles)
        tile_of = {row: tile for tile in tiles for row in tile.rows}
        # An empty pass has no defined result. So the other rows read one token, at no weight.
        alone = [row for row in range(count) if row not in tile_of]
        for start in range(0, len(alone), self._per_tile):
            tiles.append(Tile(alone[start : start + self._per_tile], [(0, 1)]))
        order = [row for tile in tiles for row in tile.rows]
        most_lengths = [min(self.width, length + GROWTH) for length in step.host_lengths]
        own_ranges, shared_lengths = [], []
        for row in order:
            tile = tile_of.get(row, Tile([row], []))
            own_ranges.append(_between(tile.ranges, most_lengths[row]))
            shared_lengths.append(tile.length)

        unused = [0] * (_most_tiles(count) - len(tiles))
        lengths = [tile.length for tile in tiles] + unused
        queries = [len(tile.rows) * nodes for tile in tiles] + unused
        self._shared.lengths[: len(lengths)] = self._upload(lengths)
        self._shared.starts[1 : len(queries) + 1] = self._upload(list(accumulate(queries)))
        sharing_tokens = len(tile_of) * nodes
        self._shared_bias[:sharing_tokens] = 0
        self._shared_bias[sharing_tokens:] = NO_WEIGHT
        rows = self._upload(order)
        tokens = (rows[:, None] * nodes + torch.arange(nodes, device=self._device)).flatten()
        self._token_order[: len(tokens)] = tokens
        self._token_places[: len(tokens)] = tokens.argsort()
        return _Layout(
            step.plan,
            rows,
            self._upload([tile.rows[0] for tile in tiles]),
            self._upload(shared_lengths),
            self._positions(own_ranges),
            self._positions([tile.ranges for tile in tiles]),
            most_lengths,
        )

    def _positions(self, sequences: Sequence[Sequence[Range]]) -> Tensor:
        """Lists each sequence's ranges end to end. Only their starts are sent to the device."""
        jumps, width = [], 0
        for sequence, ranges in enumerate(sequences):
            column = last = 0
            for start, end in ranges:
                jumps.append((sequence, column, start - last))
                column += end - start
                last = end - 1
            width = max(width, column)
        rows, columns, sizes = self._upload(jumps).T
        increments = torch.ones(len(sequences), width, dtype=torch.long, device=self._device)
        increments[rows, columns] = sizes
        # A shorter sequence counts on beyond its ranges, where it is never read.
        return increments.cumsum_(1).clamp_(max=self.width - 1)

    def _upload(self, numbers: Sequence[Any]) -> Tensor:
        # From pinned memory, the host need not wait for the step before.
        on_host = torch.tensor(numbers, device="cpu", pin_memory=self._device.type == "cuda")
        return on_host.to(self._device, non_blocking=True)

    def _new_pass(self, sequences: int, width: int, queries: int) -> Pass:
        return Pass(
            torch.zeros(sequences, width, dtype=torch.int, device=self._device),
            torch.zeros(sequences, dtype=torch.int, device=self._device),
            queries * torch.arange(sequences + 1, dtype=torch.int, device=self._device),
            queries,
        )


def _serves(layout: _Layout, step: Step) -> bool:
    if layout.plan is not step.plan or len(layout.most_lengths) != len(step.host_lengths):
        return False
    pairs = zip(step.host_lengths, layout.most_lengths, strict=True)
    return all(length <= most for length, most in pairs)


def _most_tiles(requests: int) -> int:
    """Only the last tile may have a single row."""
    return math.ceil(requests / 2)


def _between(ranges: Sequence[Range], length: int) -> list[Range]:
    """Returns what the sorted ranges leave of a context."""
    left, reached = [], 0
    for start, end in ranges:
        if reached < start:
            left.append((reached, start))
        reached = end
    return [*left, (reached, length)]


def _fill(buffer: Tensor, content: Tensor) -> None:
    buffer[: content.shape[0], : content.shape[1]] = content


def _first(count: int, reads: Pass) -> Pass:
    slots, lengths, starts, most_queries = reads
    return Pass(slots[:count], lengths[:count], starts[: count + 1], most_queries)
