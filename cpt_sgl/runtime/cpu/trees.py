"""Attention for trees of drafts: each node sees its request's context, its ancestors and itself."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from cpt_sgl.runtime.cpu import cascade
from cpt_sgl.runtime.sharing.plan import Plan


@dataclass(frozen=True)
class Bucket:
    """Requests whose private parts are of similar length, padded at the start to the longest."""

    rows: Tensor
    # [requests, slots]. The last ones are the tree's.
    slots: Tensor
    # [requests, nodes, slots]: whether the node attends to the slot.
    sees: Tensor


@dataclass(frozen=True)
class TreeReads:
    nodes: int
    shared: list[cascade.SharedSlots]
    buckets: list[Bucket]


def locate(plan: Plan, sequences: list[Tensor], trees: Tensor) -> TreeReads:
    """Maps the plan and the trees of drafts to slots.

    Each sequence ends with its tree's slots. `trees` is [requests, nodes, nodes seen].
    """
    shared, private = cascade.split_slots(plan, sequences)
    nodes, buckets = trees.shape[1], []
    for rows in cascade.of_similar_length(private):
        parts = [private[row] for row in rows]
        # Padding repeats a real slot, since a free one may hold NaN, which no mask hides.
        slots = pad_sequence(parts, True, int(parts[0][0]), padding_side="left").long()
        padding = torch.tensor([[slots.shape[1] - len(part)] for part in parts])
        sees = (torch.arange(slots.shape[1]) >= padding)[:, None].repeat(1, nodes, 1)
        sees[..., -nodes:] = trees[rows]
        buckets.append(Bucket(torch.tensor(rows), slots, sees))
    return TreeReads(nodes, shared, buckets)


def attend(query: Tensor, keys: Tensor, values: Tensor, reads: TreeReads, scale: float) -> Tensor:
    """Attends with a query of [requests × nodes, KV heads, group, head_dim].

    A context is read once.
    """
    _, heads, group, size = query.shape
    # A request's nodes act as further query rows of each KV head.
    rows = query.view(-1, reads.nodes, heads, group, size).transpose(1, 2).flatten(2, 3)
    output = torch.empty_like(rows)
    lse = rows.new_empty(rows.shape[:-1], dtype=torch.float32)
    for bucket in reads.buckets:
        own_keys, own_values = (
            pool.index_select(0, bucket.slots.flatten()).view(*bucket.slots.shape, heads, size)
            for pool in (keys, values)
        )
        mask = torch.where(bucket.sees, 0.0, -torch.inf).repeat_interleave(group, dim=1)
        output[bucket.rows], lse[bucket.rows] = cascade.attend_densely(
            rows[bucket.rows],
            own_keys.transpose(1, 2),
            own_values.transpose(1, 2),
            scale,
            mask=mask[:, None].to(query.dtype),
        )
    output = cascade.with_shared(
        cascade.Partial(output, lse), rows, keys, values, reads.shared, scale
    )
    return output.view(-1, heads, reads.nodes, group, size).transpose(1, 2).reshape(query.shape)
