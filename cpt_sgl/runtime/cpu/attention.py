"""The `cpt_cpu` attention backend: SGLang's batches, mapped onto the kernels in `cascade`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import Any

import torch
from sglang.srt.layers.attention.torch_native_backend import TorchNativeAttnBackend
from sglang.srt.layers.radix_attention import AttentionType
from sglang.srt.mem_cache.memory_pool import KVWriteLoc
from torch import Tensor

from cpt_sgl.runtime.cpu import cascade, trees
from cpt_sgl.runtime.sharing.members import members_of
from cpt_sgl.runtime.sharing.plan import Planner


@dataclass(frozen=True)
class BatchPlan:
    # A request that resumes with one new token is a decode in all but name.
    single_tokens: Tensor
    # By the pool's shape and the heads in a group, which few models vary between layers.
    singles: Callable[[torch.Size, int], cascade.Reads]
    extends: list[tuple[slice, Tensor]]


class CpuAttention(TorchNativeAttnBackend):  # type: ignore[misc]
    """Attention on a CPU.

    Layers that it does not cover, such as sliding windows, use `torch_native`.
    """

    def __init__(self, model_runner: Any) -> None:
        super().__init__(model_runner)
        self._dtype: torch.dtype = model_runner.dtype
        self._runner, self._planner = model_runner, Planner(model_runner.page_size)
        self._plan: BatchPlan | trees.TreeReads | None = None

    def init_forward_metadata(self, forward_batch: Any) -> None:
        super().init_forward_metadata(forward_batch)
        if forward_batch.forward_mode.is_target_verify():
            self._plan = self._map_drafts(forward_batch)
        elif forward_batch.encoder_lens is None:
            self._plan = self._map(forward_batch)
        else:
            self._plan = None

    def forward_extend(self, *given: Any, **named: Any) -> Any:
        output = self._forward(*given, **named)
        return super().forward_extend(*given, **named) if output is None else output

    def forward_decode(self, *given: Any, **named: Any) -> Any:
        output = self._forward(*given, **named)
        return super().forward_decode(*given, **named) if output is None else output

    def _map(self, batch: Any) -> BatchPlan:
        table = self.req_to_token_pool.req_to_token
        lengths = batch.seq_lens.tolist()
        requests = zip(batch.req_pool_indices.tolist(), lengths, strict=True)
        sequences = [table[index, :length] for index, length in requests]
        new = batch.extend_seq_lens.tolist() if batch.forward_mode.is_extend() else None
        counts = new or [1] * len(sequences)
        spans = list(zip(accumulate(counts), counts, sequences, strict=True))
        # The batched kernel has no half-precision version.
        most = 1 if self._dtype == torch.float32 else 0
        singles = [row for row, count in enumerate(counts) if count <= most]
        plan = self._planner.plan(members_of(self._runner, lengths, singles))
        return BatchPlan(
            torch.tensor([end - 1 for end, count, _ in spans if count <= most], dtype=torch.long),
            cache(partial(cascade.locate, plan, [sequences[row] for row in singles])),
            [(slice(end - count, end), slots) for end, count, slots in spans if count > most],
        )

    def _map_drafts(self, batch: Any) -> trees.TreeReads:
        table, lengths = self.req_to_token_pool.req_to_token, batch.seq_lens.tolist()
        nodes = batch.spec_info.draft_token_num
        requests = zip(batch.req_pool_indices.tolist(), lengths, strict=True)
        sequences = [table[index, : length + nodes] for index, length in requests]
        plan = self._planner.plan(members_of(self._runner, lengths, range(len(lengths))))
        return trees.locate(plan, sequences, batch.spec_info.custom_mask.view(-1, nodes, nodes))

    def _forward(
        self, q: Tensor, k: Any, v: Any, layer: Any, batch: Any, save_kv_cache: bool = True
    ) -> Tensor | None:
        pool, plan = self.token_to_kv_pool, self._plan
        if plan is None or pool.dtype != q.dtype or not _is_plain(layer):
            if isinstance(plan, trees.TreeReads):
                # torch_native would let a draft attend to its siblings.
                raise RuntimeError("on a CPU, drafts need full attention and an unquantised cache")
            return None
        if save_kv_cache and k is not None and v is not None:
            pool.set_kv_buffer(layer, KVWriteLoc(batch.out_cache_loc, self.swa_out_cache_loc), k, v)
        keys, values = pool.get_key_buffer(layer.layer_id), pool.get_value_buffer(layer.layer_id)
        query = q.reshape(len(q), layer.tp_k_head_num, -1, layer.qk_head_dim)
        if isinstance(plan, trees.TreeReads):
            return trees.attend(query, keys, values, plan, layer.scaling).flatten(1)
        singles = plan.singles(keys.shape, query.shape[2])
        if not plan.extends:
            return cascade.decode(query, keys, values, singles, layer.scaling).flatten(1)
        output = query.new_empty(query.shape)
        if len(rows := plan.single_tokens):
            output[rows] = cascade.decode(query[rows], keys, values, singles, layer.scaling)
        for tokens, slots in plan.extends:
            output[tokens] = cascade.extend(query[tokens], keys, values, slots, layer.scaling)
        return output.flatten(1)


def _is_plain(layer: Any) -> bool:
    return bool(
        layer.attn_type == AttentionType.DECODER
        and not layer.is_cross_attention
        and layer.qk_head_dim == layer.v_head_dim
        and (layer.sliding_window_size is None or layer.sliding_window_size < 0)
    )
