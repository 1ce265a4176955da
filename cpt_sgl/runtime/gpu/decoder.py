"""The kernels with their buffers: `prepare` once a step, then `attend` in each layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpt_sgl.runtime.gpu import kernels
from cpt_sgl.runtime.gpu.shapes import BLOCK, requests_per_read
from cpt_sgl.runtime.gpu.work import Work, divide
from cpt_sgl.runtime.sharing.plan import Plan

# Room for this many parts of each context: a board, a dozen grafts, and what lies between them.
PARTS_PER_REQUEST = 32
# The tails grow, so the shares are evened out again after this many steps.
STEPS_PER_DIVISION = 256


@dataclass(frozen=True)
class Shape:
    """The sizes of one GPU's attention."""

    heads: int
    kv_heads: int
    size: int
    multiprocessors: int
    # Such as 90 for Hopper.
    capability: int = 90

    @property
    def group(self) -> int:
        return self.heads // self.kv_heads

    @property
    def tiles(self) -> tuple[kernels.Tile, kernels.Tile]:
        return kernels.tiles_for(self.capability)

    @property
    def programs(self) -> list[int]:
        """Returns how many programs of each tile there are for each KV head."""
        return [max(1, t.programs * self.multiprocessors // self.kv_heads) for t in self.tiles]


class Decoder:
    """Runs the kernels.

    For batches of up to `rows` requests. Its buffers never move and its grids never change.
    """

    def __init__(
        self, shape: Shape, rows: int, device: torch.device, *, may_share: bool = True
    ) -> None:
        self.rows, self._shape = rows, shape
        self._plan: Plan | None = None
        self._age = self.saved = 0
        programs = shape.programs
        per_request = PARTS_PER_REQUEST if may_share else 1
        # Each cut between two programs' shares adds a part for each of its readers.
        readers = max(1, min(rows, requests_per_read(shape.group))) if may_share else 1
        self._most_parts = parts = per_request * rows + sum(programs) * readers
        # One buffer, so that one copy fills it. Triton wants each array on a multiple of 16 bytes.
        sizes = [*(count + 1 for count in programs), 4 * parts, parts, parts, rows + 1]
        bounds = accumulate((-(-size // 4) * 4 for size in sizes), initial=0)
        self._arrays = [slice(start, end) for start, end in pairwise(bounds)]
        self._staged = np.zeros(self._arrays[-1].stop, np.int32)
        self._indices = torch.zeros(len(self._staged), dtype=torch.int32, device=device)
        *self._shares, self._items, self._readers, self._parts, self._firsts = (
            self._indices[array] for array in self._arrays
        )
        self._table_rows = torch.zeros(rows, dtype=torch.int32, device=device)
        self._lengths = torch.zeros(rows, dtype=torch.int32, device=device)
        self._outputs = torch.empty(
            parts, shape.heads, shape.size, dtype=torch.float32, device=device
        )
        self._weights = torch.empty(parts, shape.heads, dtype=torch.float32, device=device)

    def prepare(
        self, plan: Plan, host_lengths: Sequence[int], table_rows: Tensor, lengths: Tensor
    ) -> None:
        """Copies nothing to the host. Rows of the batch beyond the plan's are padding."""
        self._table_rows[: len(table_rows)].copy_(table_rows)
        self._lengths[: len(lengths)].copy_(lengths)
        self._age += 1
        if plan is not self._plan or self._age >= STEPS_PER_DIVISION:
            self._plan, self._age = plan, 0
            self._upload(self._divide(plan, host_lengths))

    def attend(
        self, queries: Tensor, keys: Tensor, values: Tensor, table: Tensor, scale: float
    ) -> Tensor:
        """Attends in one layer.

        Queries are [requests, heads, size], and the pools [slots, KV heads, size].
        """
        shape, queries = self._shape, queries.contiguous()
        results = torch.empty_like(queries)
        for tile, programs, shares in zip(shape.tiles, shape.programs, self._shares, strict=True):
            kernels.attend[programs, shape.kv_heads](
                *(queries, keys, values, table, self._table_rows, self._lengths),
                *(shares, self._items, self._readers, self._outputs, self._weights),
                *(scale * math.log2(math.e), table.stride(0), shape.kv_heads, shape.group),
                ROWS=tile.rows,
                BLOCK=BLOCK,
                SIZE=shape.size,
                WIDEN=queries.dtype == torch.bfloat16 and kernels.IS_INTERPRETED,
                num_warps=tile.warps,
                num_stages=tile.stages,
            )
        kernels.merge[len(queries), shape.heads](
            *(self._outputs, self._weights, self._firsts, self._parts, results, shape.heads),
            PARTS=kernels.PARTS_AT_ONCE,
            SIZE=shape.size,
            num_warps=kernels.MERGE_WARPS,
        )
        return results

    def _divide(self, plan: Plan, lengths: Sequence[int]) -> Work:
        """Divides a plan into work.

        With too many parts for the buffers, it gives up the spans that save least.
        """
        while True:
            work = divide(plan, lengths, self._shape.group, self._shape.programs)
            if len(work.readers) <= self._most_parts:
                return work
            spans = sorted(plan.spans, key=lambda s: (len(s.rows) - 1) * (s.start - s.end))
            plan = Plan.of(spans[: len(spans) // 2], len(lengths))

    def _upload(self, work: Work) -> None:
        readers = np.array(work.readers, np.int32)
        firsts = np.bincount(readers + 1, minlength=self.rows + 1).cumsum()
        by_row = readers.argsort(kind="stable")
        contents: list[Any] = [*work.shares, work.items, readers, by_row, firsts]
        for array, content in zip(self._arrays, contents, strict=True):
            self._staged[array][: len(content)] = content
        staged = torch.from_numpy(self._staged)
        # The GPU may be a step behind, so it gets a copy that the next plan cannot overwrite.
        self._indices.copy_(staged.pin_memory() if self._indices.is_cuda else staged, True)
        self.saved = work.saved
