"""Comparing a real step's attention with plain attention, in which nothing is shared."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cpt_sgl.runtime.sharing.plan import Plan

# For one head's output, relative to its length. Rounding alone gives about a fifth of each.
TOLERANCES = {torch.bfloat16: 0.03, torch.float16: 0.004, torch.float32: 0.0002}


def plain_attention(
    query: Tensor, keys: Tensor, values: Tensor, slots: Tensor, scale: float
) -> Tensor:
    """Computes one request's attention in float32. Its query is [heads, size]."""
    heads = query.float().reshape(keys.shape[1], -1, query.shape[-1])
    # One KV head at a time, since a long context in float32 is large.
    return torch.cat(
        [
            (own @ keys[slots, at].float().T * scale).softmax(-1) @ values[slots, at].float()
            for at, own in enumerate(heads)
        ]
    )


def worst_error(
    queries: Tensor,
    results: Tensor,
    pools: Sequence[Tensor],
    contexts: Sequence[Tensor],
    scale: float,
) -> float:
    """Returns the largest relative error of a head's result.

    `contexts` are each request's slots in the pools of keys and values. NaN stays NaN.
    """
    keys, values = pools
    plain = torch.stack(
        [plain_attention(queries[row], keys, values, c, scale) for row, c in enumerate(contexts)]
    )
    distance = (results[: len(contexts)].float() - plain).norm(dim=-1)
    return float((distance / plain.norm(dim=-1).clamp(min=1e-6)).max())


def has_twins(plan: Plan, contexts: Sequence[Tensor]) -> bool:
    """Tells whether some requests computed one prefix side by side.

    Until the cache has dropped all copies but one, these differ by the whole model's rounding,
    which is above the tolerance.
    """
    return any(
        not torch.equal(contexts[rows[0]][start:end], contexts[row][start:end])
        for rows, start, end, is_graft in plan.spans
        for row in rows[1:]
        if not is_graft
    )
