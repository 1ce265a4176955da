"""Attention over a paged KV pool with torch's fused CPU kernels.

Queries are [tokens, KV heads, group, head_dim]: the heads that share a KV head act as further
query rows, so grouped-query attention copies no KV. Pools are [slots, KV heads, head_dim].
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cpt_sgl.runtime.cpu.saving import is_worth_a_call
from cpt_sgl.runtime.sharing.plan import Plan, Span

# A bucket's private parts are at least this share of its longest, which bounds the padding.
MIN_FILL = 0.75

# A slice where possible, since that is a view and indexing is a copy.
Index = Tensor | slice


class Partial(NamedTuple):
    """Attention over some of the keys, with the log-sum-exp of its scores."""

    output: Tensor
    lse: Tensor


@dataclass(frozen=True)
class SharedSlots:
    rows: Index
    slots: Index


@dataclass(frozen=True)
class Bucket:
    """Private parts of similar length, padded to the longest."""

    rows: Index
    # For each query head, the vectors that it reads from a pool viewed as [slots × heads, dim].
    vectors: Tensor
    # The same as a sparse matrix, whose values mask the padding.
    pattern: Tensor


@dataclass(frozen=True)
class Reads:
    """Which slots each single-token query reads, in every layer."""

    shared: list[SharedSlots]
    buckets: list[Bucket]


def locate(plan: Plan, sequences: list[Tensor], pool_shape: torch.Size, group: int) -> Reads:
    """Maps the plan's positions to slots.

    `sequences` holds each request's, the new token's included.
    """
    shared, private = split_slots(plan, sequences)
    return Reads(shared, _buckets(private, pool_shape, group))


def split_slots(plan: Plan, sequences: list[Tensor]) -> tuple[list[SharedSlots], list[Tensor]]:
    """Returns the slots that requests read together, and those that each reads alone, up to its
    end.

    Spans that have the same rows, such as a prompt and its grafts, are read in one call.
    """
    by_rows: dict[tuple[int, ...], list[Span]] = defaultdict(list)
    for span in plan.spans:
        by_rows[span.rows].append(span)
    shared, kept = [], []
    for rows, spans in by_rows.items():
        slots = torch.cat([sequences[rows[0]][span.start : span.end] for span in spans])
        if is_worth_a_call(len(rows), len(slots)):
            shared.append(SharedSlots(_index(torch.tensor(rows)), _index(slots)))
            kept += spans
    rest = Plan.of(kept, len(sequences))
    private = [
        torch.cat([*(slots[start:end] for start, end in gaps), slots[tail:]])
        for slots, gaps, tail in zip(sequences, rest.gaps, rest.tails, strict=True)
    ]
    return shared, private


def decode(query: Tensor, keys: Tensor, values: Tensor, reads: Reads, scale: float) -> Tensor:
    """Attends with one float32 query for each request. What they share is read once for all."""
    output = torch.empty_like(query)
    lse = query.new_empty(query.shape[:-1], dtype=torch.float32)
    for bucket in reads.buckets:
        own = query[bucket.rows]
        scores = _score_in_place(own, keys, bucket, scale)
        weights = scores.softmax(-1)
        output[bucket.rows] = _weigh_in_place(weights, values, bucket).view(own.shape)
        if reads.shared:
            lse[bucket.rows] = (scores.amax(-1) - weights.amax(-1).log()).view(own.shape[:-1])
    return with_shared(Partial(output, lse), query, keys, values, reads.shared, scale)


def with_shared(
    private: Partial,
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    spans: list[SharedSlots],
    scale: float,
) -> Tensor:
    """Merges attention over the shared spans into `private`, which it overwrites."""
    output, lse = private
    for span in spans:
        rows = span.rows
        shared = _attend_to_slots(query[rows], keys, values, span.slots, scale)
        output[rows] = _merge(Partial(output[rows], lse[rows]), shared)
        if span is not spans[-1]:
            lse[rows] = torch.logaddexp(lse[rows], shared.lse)
    return output


def extend(query: Tensor, keys: Tensor, values: Tensor, slots: Tensor, scale: float) -> Tensor:
    """Attends with one request's new tokens, which own the last of its `slots`."""
    new, _, group, _ = query.shape

    def for_each_head(pool: Tensor) -> Tensor:
        return pool.index_select(0, slots[-new:]).transpose(0, 1)[:, None].expand(-1, group, -1, -1)

    output, lse = attend_densely(
        query.permute(1, 2, 0, 3), for_each_head(keys), for_each_head(values), scale, causal=True
    )
    own = Partial(output.permute(2, 0, 1, 3), lse.permute(2, 0, 1))
    if len(slots) == new:
        return own.output
    return _merge(own, _attend_to_slots(query, keys, values, slots[:-new], scale))


def _score_in_place(query: Tensor, keys: Tensor, bucket: Bucket, scale: float) -> Tensor:
    """Scores private keys where they lie.

    Gathering them for a dense kernel takes 1.2 to 1.4× as long.
    """
    size = query.shape[-1]
    products = torch.sparse.sampled_addmm(
        bucket.pattern, query.reshape(-1, size), keys.view(-1, size).T, alpha=scale
    )
    scores: Tensor = products.values().view(bucket.vectors.shape)
    return scores


def _weigh_in_place(weights: Tensor, values: Tensor, bucket: Bucket) -> Tensor:
    return torch.nn.functional.embedding_bag(
        bucket.vectors, values.view(-1, values.shape[-1]), mode="sum", per_sample_weights=weights
    )


def _attend_to_slots(
    query: Tensor, keys: Tensor, values: Tensor, slots: Index, scale: float
) -> Partial:
    tokens, heads, group, size = query.shape
    output, lse = attend_densely(
        query.transpose(0, 1).reshape(1, heads, tokens * group, size),
        _take(keys, slots).transpose(0, 1)[None],
        _take(values, slots).transpose(0, 1)[None],
        scale,
    )
    return Partial(
        output.reshape(heads, tokens, group, size).transpose(0, 1),
        lse.reshape(heads, tokens, group).transpose(0, 1),
    )


def attend_densely(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    scale: float,
    *,
    causal: bool = False,
    mask: Tensor | None = None,
) -> Partial:
    # The kernel behind scaled_dot_product_attention, which itself hides the log-sum-exp.
    return Partial(
        *torch.ops.aten._scaled_dot_product_flash_attention_for_cpu(
            query, keys, values, is_causal=causal, attn_mask=mask, scale=scale
        )
    )


def _merge(first: Partial, second: Partial) -> Tensor:
    weight = torch.sigmoid(second.lse - first.lse).unsqueeze(-1)
    return torch.lerp(first.output, second.output, weight.to(first.output.dtype))


def _index(places: Tensor) -> Index:
    is_range = bool((places.diff() == 1).all())
    return slice(int(places[0]), int(places[-1]) + 1) if is_range else places


def _take(pool: Tensor, slots: Index) -> Tensor:
    return pool[slots] if isinstance(slots, slice) else pool.index_select(0, slots)


def of_similar_length(private: list[Tensor]) -> Iterator[list[int]]:
    """Yields groups of rows whose private parts need little padding."""
    waiting = {row: len(slots) for row, slots in enumerate(private)}
    while waiting:
        least = MIN_FILL * max(waiting.values())
        yield [row for row, length in waiting.items() if length >= least]
        waiting = {row: length for row, length in waiting.items() if length < least}


def _buckets(private: list[Tensor], pool_shape: torch.Size, group: int) -> list[Bucket]:
    size, heads = pool_shape[:2]
    head_of_query = torch.arange(heads).repeat_interleave(group)[:, None]
    buckets = []
    for rows in of_similar_length(private):
        parts = [private[row] for row in rows]
        longest = max(map(len, parts))
        # Padding repeats a real slot, since a free one may hold NaN, which no mask hides.
        slots = torch.nn.utils.rnn.pad_sequence(parts, True, int(parts[0][0]))
        vectors = (slots[:, None] * heads + head_of_query).flatten(0, 1)
        padding = torch.arange(longest) >= torch.tensor([[len(part)] for part in parts])
        mask = torch.where(padding, -torch.inf, 0.0).repeat_interleave(heads * group, dim=0)
        # The columns are unsorted and may repeat, which this one kernel does not mind.
        pattern = torch.sparse_csr_tensor(
            torch.arange(len(vectors) + 1) * longest,
            vectors.flatten(),
            mask.flatten(),
            (len(vectors), size * heads),
            check_invariants=False,
        )
        buckets.append(Bucket(_index(torch.tensor(rows)), vectors, pattern))
    return buckets
