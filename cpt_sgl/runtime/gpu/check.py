"""Comparing a real step's attention with plain attention, in which nothing is shared."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cpt_sgl.runtime.gpu.passes import Step

# For one head's output, relative to its length. Rounding alone gives about a fifth of each.
TOLERANCES = {torch.bfloat16: 0.03, torch.float16: 0.004, torch.float32: 0.0002}


def plain_attention(
    queries: Tensor, keys: Tensor, values: Tensor, slots: Tensor, tree: Tensor | None, scale: float
) -> Tensor:
    """Computes one request's attention in float32. Its queries are [tokens, heads, size].

    With drafts, the last slots are those of the tree, which tells the nodes that each node sees.
    """
    results = []
    # One KV head at a time, since a long context in float32 is large.
    for head, own in enumerate(queries.float().chunk(keys.shape[1], dim=1)):
        scores = own @ keys[slots, head].float().T * scale
        if tree is not None:
            scores[..., -len(tree) :].masked_fill_(~tree[:, None], -torch.inf)
        results.append(scores.softmax(-1) @ values[slots, head].float())
    return torch.cat(results, dim=1)


def contexts_of(step: Step) -> list[Tensor]:
    """Returns the slots of each real request, with those of its drafts."""
    nodes = 0 if step.trees is None else step.trees.shape[1]
    count = len(step.plan.tails)
    requests = zip(step.table_rows[:count].tolist(), step.host_lengths, strict=False)
    return [step.table[row, : length + nodes] for row, length in requests]


def worst_error(
    step: Step, queries: Tensor, results: Tensor, pools: Sequence[Tensor], scale: float
) -> float:
    """Returns the largest relative error of a head's result. NaN stays NaN."""
    keys, values = pools
    nodes = 1 if step.trees is None else step.trees.shape[1]
    parts = []
    for row, slots in enumerate(contexts_of(step)[: len(queries) // nodes]):
        own = queries[row * nodes : (row + 1) * nodes]
        tree = None if step.trees is None else step.trees[row]
        parts.append(plain_attention(own, keys, values, slots, tree, scale))
    plain = torch.cat(parts)
    distance = (results[: len(plain)].float() - plain).norm(dim=-1)
    return float((distance / plain.norm(dim=-1).clamp(min=1e-6)).max())


def has_twins(step: Step) -> bool:
    """Tells whether some requests computed one prefix side by side.

    Until the cache has dropped all copies but one, these differ by the whole model's rounding,
    which is above the tolerance.
    """
    contexts = contexts_of(step)
    return any(
        not torch.equal(contexts[rows[0]][start:end], contexts[row][start:end])
        for rows, start, end, is_graft in step.plan.spans
        for row in rows[1:]
        if not is_graft
    )
