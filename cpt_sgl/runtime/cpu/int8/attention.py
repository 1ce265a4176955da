"""The `cpt_cpu` attention backend of an int8 model: one kernel for prefills, decodes and drafts."""

from typing import Any

import torch
from sglang.srt.layers.attention.torch_native_backend import TorchNativeAttnBackend
from sglang.srt.mem_cache.memory_pool import KVWriteLoc
from torch import Tensor

from cpt_sgl.runtime.cpu.int8 import contexts
from cpt_sgl.runtime.cpu.int8.kernels import POOL_TYPES, kernels


class CompiledAttention(TorchNativeAttnBackend):  # type: ignore[misc]
    def __init__(self, model_runner: Any) -> None:
        super().__init__(model_runner)
        pool = self.token_to_kv_pool
        keys = pool.get_key_buffer(pool.start_layer)
        is_plain = type(pool).__name__ == "MHATokenToKVPool" and keys.dim() == 3
        if not (is_plain and keys.is_contiguous() and keys.dtype in POOL_TYPES):
            raise RuntimeError(
                "server.cpu_weights=int8 needs SGLang's usual KV pool, in bfloat16 or float32"
            )

    def init_forward_metadata(self, forward_batch: Any) -> None:
        table, mode = self.req_to_token_pool.req_to_token, forward_batch.forward_mode
        rows, lengths = forward_batch.req_pool_indices, forward_batch.seq_lens
        if mode.is_target_verify():
            nodes = forward_batch.spec_info.draft_token_num
            trees = forward_batch.spec_info.custom_mask.view(-1, nodes, nodes)
            self._contexts = contexts.of_drafts(table, rows, lengths, trees)
        else:
            new = forward_batch.extend_seq_lens if mode.is_extend() else torch.ones_like(lengths)
            self._contexts = contexts.of_sequences(table, rows, lengths, new)

    def forward_extend(
        self, q: Tensor, k: Tensor, v: Tensor, layer: Any, batch: Any, save_kv_cache: bool = True
    ) -> Tensor:
        pool = self.token_to_kv_pool
        if save_kv_cache:
            pool.set_kv_buffer(layer, KVWriteLoc(batch.out_cache_loc, None), k, v)
        keys, values = pool.get_kv_buffer(layer.layer_id)
        return kernels().attend(q.flatten(1), keys, values, self._contexts, layer.scaling)

    forward_decode = forward_extend
