"""Which models and KV pools `cpt_shared` can serve. It refuses all others by name."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES, NARROW_ROWS

# The interpreter has no registers to run out of.
INTERPRETED_SIZES = (16, 32, *HEAD_SIZES)


def refuse(obstacles: Sequence[str]) -> None:
    if obstacles:
        raise RuntimeError(
            f"server.attention_backend=cpt_shared cannot work with "
            f"{', '.join(dict.fromkeys(obstacles))}: leave that key out"
        )


def pool_obstacles(pool: Any, dtype: torch.dtype, is_interpreted: bool) -> Iterator[str]:
    is_half = dtype in (torch.float16, torch.bfloat16)
    if not is_half and not (is_interpreted and dtype == torch.float32):
        yield f"a model in {dtype}"
    if pool.dtype != dtype:
        yield f"a KV cache in {pool.dtype}"
    elif type(pool).__name__ != "MHATokenToKVPool":
        yield f"the KV pool {type(pool).__name__} (latent, windowed or recurrent layers)"
    elif pool.use_hnd or not _is_plain(pool.get_key_buffer(pool.start_layer)):
        yield "a KV pool that is not laid out by slot"


def layer_obstacles(layers: Sequence[Any], has_sinks: bool, is_interpreted: bool) -> Iterator[str]:
    if has_sinks:
        yield "attention sinks"
    if len({(each.tp_q_head_num, each.tp_k_head_num, each.qk_head_dim) for each in layers}) != 1:
        yield "layers of different shapes"
    for layer in layers:
        if layer.sliding_window_size > 0 or layer.use_irope:
            yield "sliding-window layers"
        if layer.logit_cap or layer.xai_temperature_len > 0:
            yield "capped or rescaled attention scores"
        if layer.is_cross_attention or layer.attn_type.name != "DECODER":
            yield "attention that is not causal"
        if layer.k_scale_float not in (None, 1) or layer.v_scale_float not in (None, 1):
            yield "a scaled KV cache"
        sizes = INTERPRETED_SIZES if is_interpreted else HEAD_SIZES
        if layer.qk_head_dim not in sizes or layer.v_head_dim != layer.qk_head_dim:
            yield f"heads of size {layer.qk_head_dim} and {layer.v_head_dim}"
        if layer.tp_q_head_num > NARROW_ROWS * layer.tp_k_head_num:
            yield f"more than {NARROW_ROWS} query heads for a KV head"


def _is_plain(buffer: torch.Tensor) -> bool:
    return buffer.dim() == 3 and buffer.is_contiguous()
