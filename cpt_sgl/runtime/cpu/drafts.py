"""The steps of SGLang's n-gram speculation that it has only as compiled kernels, in torch.

A request's drafts are a tree of N nodes, whose root is its last token. A batch has N rows for each.
"""

import sys
from types import ModuleType
from typing import Any

import torch
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from torch import Tensor

from cpt_sgl.runtime.cpu.draw import draw
from cpt_sgl.runtime.switches import CPU_BACKEND, DRAFT_WORKER_CLASS

# Importing the real one fails without a GPU's driver.
TREE_KERNELS = "sglang.kernels.ops.speculative.reconstruct_tree"


def install() -> None:
    HookRegistry.register(DRAFT_WORKER_CLASS, _replace_kernels, HookType.BEFORE)


def _replace_kernels(algorithm: Any, *_args: Any, **_kwargs: Any) -> None:
    from sglang.srt.runtime_context import get_exec

    if not algorithm.is_ngram() or get_exec().kernel.attention_backend != CPU_BACKEND:
        raise RuntimeError(f"a CPU server can speculate only with NGRAM and {CPU_BACKEND}")
    tree_kernels: Any = ModuleType(TREE_KERNELS)
    tree_kernels.reconstruct_indices_from_tree_mask_func = _set_positions
    sys.modules[TREE_KERNELS] = tree_kernels

    from sglang.srt.mem_cache import allocation, memory_pool
    from sglang.srt.speculative import ngram_worker

    memory_pool.MHATokenToKVPool._init_kv_copy_and_warmup = lambda pool: None
    allocation.assign_req_to_token_pool_func = _assign_slots
    allocation.get_last_loc = allocation.get_last_loc_torch
    # Our attention wants the mask of the tree alone, not one as long as the context.
    ngram_worker.USE_FULL_MASK = False
    ngram_worker.assign_extend_cache_locs_func = _slots_of_drafts
    ngram_worker.eagle_sample = _verify
    ngram_worker.move_accept_tokens_to_target_kvcache = _keep_accepted


def _set_positions(mask: Tensor, lengths: Tensor, positions: Tensor, *_links: Any) -> None:
    """Puts each node as far behind the context as it has ancestors. We need no other links."""
    nodes = len(positions) // len(lengths)
    depths = mask.view(len(lengths), nodes, nodes).sum(-1) - 1
    positions.copy_((lengths[:, None] + depths).flatten())


def _assign_slots(
    rows: Tensor, table: Tensor, starts: Tensor, ends: Tensor, slots: Tensor, _batch_size: int
) -> None:
    parts = torch.split(slots, (ends - starts).tolist())
    for row, start, part in zip(rows.tolist(), starts.tolist(), parts, strict=True):
        table[row, start : start + len(part)] = part


def _slots_of_drafts(
    req_pool_indices: Tensor,
    req_to_token: Tensor,
    start_offset: Tensor,
    draft_token_num: int,
    **_: Any,
) -> Tensor:
    places = start_offset[:, None] + torch.arange(draft_token_num)
    return req_to_token[req_pool_indices[:, None], places].flatten().long()


def _verify(
    drafts: Any, batch: Any, output: Any, grammar: Any = None, **_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Gives the token drawn after each node, and each request's count and rows of accepted nodes.

    A draft is accepted if it is the token drawn after its parent. So each token is the one that
    plain decoding would draw with the same seed.
    """
    logits, nodes = output.next_token_logits, drafts.draft_token_num
    if grammar is not None:
        grammar.apply(logits)
    drawn = _draw_after_each_node(logits, batch.sampling_info, drafts.positions, nodes)
    trees = zip(
        drafts.draft_token.view(-1, nodes).tolist(),
        drafts.custom_mask.view(-1, nodes, nodes).tolist(),
        drawn.view(-1, nodes).tolist(),
        strict=True,
    )
    paths = [accepted_path(*tree) for tree in trees]
    rows = torch.full((len(paths), nodes), -1, dtype=torch.int32)
    for request, path in enumerate(paths):
        rows[request, : len(path)] = request * nodes + torch.tensor(path)
    counts = torch.tensor([len(path) for path in paths], dtype=torch.int32)
    return drawn.to(torch.int32), counts, rows


def accepted_path(tokens: list[int], sees: list[list[bool]], drawn: list[int]) -> list[int]:
    """Returns the accepted nodes, from the root on.

    A node `sees` itself and its ancestors before it.
    """
    path = [0]
    for node in range(1, len(tokens)):
        ancestors = [other for other in range(node) if sees[node][other]]
        if ancestors == path and tokens[node] == drawn[path[-1]]:
            path.append(node)
    return path


def _draw_after_each_node(logits: Tensor, sampling: Any, positions: Tensor, nodes: int) -> Tensor:
    def for_each_node(values: Tensor) -> Tensor:
        return values.repeat_interleave(nodes, dim=0)

    # Our client sends no penalty or bias here. Other clients get them as on a GPU, where all the
    # tokens of a step have the penalties of its first.
    for offsets in (sampling.acc_additive_penalties, sampling.logit_bias):
        if offsets is not None:
            logits += for_each_node(offsets)
    if sampling.acc_scaling_penalties is not None:
        factors = for_each_node(sampling.acc_scaling_penalties)
        logits.copy_(torch.where(logits < 0, logits * factors, logits / factors))
    if sampling.is_all_greedy:
        return logits.argmax(-1)
    probs = (logits / for_each_node(sampling.temperatures)).softmax(-1)
    rules = (sampling.top_ks, sampling.top_ps, sampling.min_ps, sampling.sampling_seed)
    top_ks, top_ps, min_ps, seeds = map(for_each_node, rules)
    return draw(probs, top_ks, top_ps, min_ps, seeds, positions)


def _keep_accepted(batch: Any, rows: Tensor, _drafts: Tensor, allocator: Any) -> None:
    """Moves the KV of each request's accepted nodes to the first of its drafts' slots."""
    accepted, places = rows.flatten().long(), torch.arange(rows.numel())
    is_misplaced = (accepted >= 0) & (accepted != places)
    if not is_misplaced.any():
        return
    source, target = (batch.out_cache_loc[each[is_misplaced]] for each in (accepted, places))
    pool = allocator.get_kvcache()
    for buffer in (*pool.k_buffer, *pool.v_buffer):
        buffer[target] = buffer[source]
