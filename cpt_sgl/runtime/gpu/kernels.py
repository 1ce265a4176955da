"""The two kernels of `cpt_shared`: SGLang's own on a GPU, and plain torch on a CPU."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor


class Pass(NamedTuple):
    """One call of the attention kernel. Each query sees all the slots of its sequence."""

    # [sequences, width]. Only the first `lengths` slots of a row are read.
    slots: Tensor
    lengths: Tensor
    # Where each sequence's queries start, and where the last one's end.
    starts: Tensor
    most_queries: int


class Partial(NamedTuple):
    """Attention over some of the keys, with the log-sum-exp of its scores."""

    # [tokens, heads, size] and [tokens, heads]
    output: Tensor
    lse: Tensor


class Kernels(NamedTuple):
    # Takes queries of [tokens, heads, size], and keys and values of [slots, KV heads, size].
    attend: Callable[[Tensor, Tensor, Tensor, Pass, float], Partial]
    merge: Callable[[Partial, Partial], Partial]


def kernels_for(device: torch.device) -> Kernels:
    if device.type == "cuda":
        return Kernels(_attend_with_fa3, _merge_on_a_gpu)
    return Kernels(_attend_with_torch, _merge_with_torch)


def _attend_with_fa3(
    queries: Tensor, keys: Tensor, values: Tensor, reads: Pass, scale: float
) -> Partial:
    from sgl_kernel.flash_attn import flash_attn_with_kvcache

    # As pages of one token, whatever SGLang's page size, since a span may start anywhere.
    output, lse, *_ = flash_attn_with_kvcache(
        queries,
        keys[:, None],
        values[:, None],
        page_table=reads.slots,
        cache_seqlens=reads.lengths,
        cu_seqlens_q=reads.starts,
        max_seqlen_q=reads.most_queries,
        softmax_scale=scale,
        causal=False,
        return_softmax_lse=True,
    )
    return Partial(output, lse.T.contiguous())


def _merge_on_a_gpu(first: Partial, second: Partial) -> Partial:
    from sgl_kernel import merge_state_v2

    return Partial(*merge_state_v2(*first, *second))


def _attend_with_torch(
    queries: Tensor, keys: Tensor, values: Tensor, reads: Pass, scale: float
) -> Partial:
    # Sequences with as many queries and as many slots are computed together.
    alike: dict[tuple[int, int], list[int]] = defaultdict(list)
    lengths = reads.lengths.tolist()
    for sequence, (start, end) in enumerate(pairwise(reads.starts.tolist())):
        if end > start:
            alike[end - start, lengths[sequence]].append(sequence)
    # As on a GPU, what no sequence covers is no result.
    output = torch.full_like(queries, torch.nan)
    lse = torch.full(queries.shape[:2], torch.nan)
    for (count, length), sequences in alike.items():
        tokens = reads.starts[sequences, None] + torch.arange(count)
        slots = reads.slots[sequences, :length]
        own = torch.unflatten(queries[tokens].float(), 2, (keys.shape[1], -1))
        scores = scale * torch.einsum("sqhgd,skhd->sqhgk", own, keys[slots].float())
        weighed = torch.einsum("sqhgk,skhd->sqhgd", scores.softmax(-1), values[slots].float())
        output[tokens] = weighed.flatten(2, 3).to(output.dtype)
        lse[tokens] = scores.logsumexp(-1).flatten(2, 3)
    return Partial(output, lse)


def _merge_with_torch(first: Partial, second: Partial) -> Partial:
    weight = torch.sigmoid(second.lse - first.lse)[..., None]
    output = torch.lerp(first.output.float(), second.output.float(), weight)
    return Partial(output.to(first.output.dtype), torch.logaddexp(first.lse, second.lse))
