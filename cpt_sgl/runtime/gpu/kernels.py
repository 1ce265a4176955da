"""Two Triton kernels: attention over parts of contexts, and the merge of those parts.

All that changes between steps is in their buffers, so a CUDA graph can replay their launches.
SGLang's own decode kernel does not serve here: it has the rows of one request only, wants a flat
list of slots built in every step, and merges only even splits of that list.
"""

from dataclasses import dataclass

import triton
import triton.language as tl

from cpt_sgl.runtime.gpu.shapes import NARROW_ROWS, WIDE_ROWS

PARTS_AT_ONCE = 16
IS_INTERPRETED: bool = triton.knobs.runtime.interpret


@dataclass(frozen=True)
class Tile:
    rows: int
    warps: int
    stages: int
    # How many programs a multiprocessor holds at once, by the registers and shared memory that the
    # compiler reports for heads of 128. More would wait for a second wave.
    programs: int


# The narrow and the wide tile, by compute capability. With three stages, a block's slots are loaded
# ahead of its KV. The wide tile has four warps where that neither spills nor lowers the warps
# resident; with eight, Hopper's two warp groups would compute the same scores.
TILES = {
    80: (Tile(NARROW_ROWS, 4, 3, 4), Tile(WIDE_ROWS, 8, 3, 1)),
    89: (Tile(NARROW_ROWS, 4, 3, 2), Tile(WIDE_ROWS, 8, 3, 1)),
    90: (Tile(NARROW_ROWS, 4, 3, 4), Tile(WIDE_ROWS, 4, 3, 2)),
    # CUDA 13.0's compiler fits four narrow programs, but the one that comes with Triton only three.
    100: (Tile(NARROW_ROWS, 4, 3, 3), Tile(WIDE_ROWS, 8, 3, 1)),
    120: (Tile(NARROW_ROWS, 4, 3, 2), Tile(WIDE_ROWS, 8, 3, 1)),
}
MERGE_WARPS = 4


def tiles_for(capability: int) -> tuple[Tile, Tile]:
    """Returns a GPU's narrow and wide tile. One that is not listed gets those that assume least."""
    return TILES.get(capability, TILES[89])


@triton.jit(do_not_specialize=["table_width", "kv_heads", "group"])
def attend(
    queries,  # [requests, heads, SIZE]
    keys,  # [slots, kv_heads, SIZE], as `values`
    values,
    table,  # [any, table_width]: the slot of each position
    table_rows,  # [requests]: each request's row of `table`
    lengths,  # [requests]
    shares,  # [programs + 1]: where each program's items begin
    items,  # [any, 4]: start, end or -1 for the context's, first reader, number of readers
    readers,  # [parts]: the request that each part belongs to
    outputs,  # [parts, heads, SIZE]
    weights,  # [parts, heads]: log2 of the sum of a part's softmax terms
    scale,  # The softmax's, times log2(e)
    table_width,
    kv_heads,
    group,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    SIZE: tl.constexpr,
    WIDEN: tl.constexpr,  # The interpreter cannot multiply in bfloat16.
):
    share, kv_head = tl.program_id(0), tl.program_id(1)
    row, column, token = tl.arange(0, ROWS), tl.arange(0, SIZE), tl.arange(0, BLOCK)
    head, heads = kv_head * group + row % group, kv_heads * group
    for item in range(tl.load(shares + share), tl.load(shares + share + 1)):
        start, end = tl.load(items + 4 * item), tl.load(items + 4 * item + 1)
        first, count = tl.load(items + 4 * item + 2), tl.load(items + 4 * item + 3)
        owner = tl.load(readers + first)
        end = tl.where(end < 0, tl.load(lengths + owner), end)
        slots = table + tl.load(table_rows + owner).to(tl.int64) * table_width

        part, is_read = first + row // group, row // group < count
        at = (tl.load(readers + part, is_read, 0) * heads + head) * SIZE
        query = tl.load(queries + at[:, None] + column, is_read[:, None], 0.0)
        if WIDEN:
            query = query.to(tl.float32)

        peak = tl.full([ROWS], float("-inf"), tl.float32)
        total = tl.full([ROWS], 0.0, tl.float32)
        output = tl.full([ROWS, SIZE], 0.0, tl.float32)
        for position in range(start, end, BLOCK):
            is_token = position + token < end
            slot = tl.load(slots + position + token, is_token, 0).to(tl.int64)
            vectors = ((slot * kv_heads + kv_head) * SIZE)[:, None] + column
            key = tl.load(keys + vectors, is_token[:, None], 0.0).to(query.dtype)
            value = tl.load(values + vectors, is_token[:, None], 0.0).to(query.dtype)
            scores = tl.where(
                is_token[None, :], tl.dot(query, tl.trans(key)) * scale, float("-inf")
            )
            higher = tl.maximum(peak, tl.max(scores, 1))
            kept, terms = tl.exp2(peak - higher), tl.exp2(scores - higher[:, None])
            output = tl.dot(terms.to(query.dtype), value, output * kept[:, None])
            total, peak = total * kept + tl.sum(terms, 1), higher

        at = part * heads + head
        tl.store(outputs + (at * SIZE)[:, None] + column, output / total[:, None], is_read[:, None])
        tl.store(weights + at, peak + tl.log2(total), is_read)


@triton.jit(do_not_specialize=["heads"])
def merge(
    outputs,
    weights,
    firsts,  # [requests + 1]: where each request's parts begin in `parts`
    parts,
    results,  # [requests, heads, SIZE]; zeros for a request without parts, which is padding
    heads,
    PARTS: tl.constexpr,
    SIZE: tl.constexpr,
):
    request, head = tl.program_id(0), tl.program_id(1)
    column, last = tl.arange(0, SIZE), tl.load(firsts + request + 1)
    peak = tl.full([], float("-inf"), tl.float32)
    total = tl.full([], 0.0, tl.float32)
    result = tl.full([SIZE], 0.0, tl.float32)
    for first in range(tl.load(firsts + request), last, PARTS):
        index = first + tl.arange(0, PARTS)
        at = tl.load(parts + index, index < last, 0) * heads + head
        weight = tl.load(weights + at, index < last, float("-inf"))
        output = tl.load(outputs + (at * SIZE)[:, None] + column, (index < last)[:, None], 0.0)
        higher = tl.maximum(peak, tl.max(weight, 0))
        kept, terms = tl.exp2(peak - higher), tl.exp2(weight - higher)
        result = result * kept + tl.sum(output * terms[:, None], 0)
        total, peak = total * kept + tl.sum(terms, 0), higher
    # The largest term is 1, so only a request without parts has less.
    result = result / tl.maximum(total, 1.0)
    tl.store(
        results + (request * heads + head) * SIZE + column, result.to(results.dtype.element_ty)
    )
