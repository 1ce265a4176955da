"""Which GPUs, models and KV pools `cpt_shared` can serve. It refuses all others by name."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES, gpu_obstacles, tile_obstacles


def refuse(obstacles: Sequence[str]) -> None:
    if obstacles:
        raise RuntimeError(
            f"server.attention_backend=cpt_shared cannot work with "
            f"{', '.join(dict.fromkeys(obstacles))}: leave that key out"
        )


def device_obstacles(device: torch.device, dtype: torch.dtype) -> Iterator[str]:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        yield from gpu_obstacles(major + minor / 10)
        if dtype not in (torch.float16, torch.bfloat16):
            yield f"a model in {dtype}"


def pool_obstacles(pool: Any, dtype: torch.dtype) -> Iterator[str]:
    if pool.dtype != dtype:
        yield f"a KV cache in {pool.dtype}"
    elif type(pool).__name__ != "MHATokenToKVPool":
        yield f"the KV pool {type(pool).__name__} (latent, windowed or recurrent layers)"
    elif pool.use_hnd or not _is_plain(pool.get_key_buffer(pool.start_layer)):
        yield "a KV pool that is not laid out by slot"


def layer_obstacles(layers: Sequence[Any], has_sinks: bool, nodes: int) -> Iterator[str]:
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
        if layer.qk_head_dim not in HEAD_SIZES or layer.v_head_dim != layer.qk_head_dim:
            yield f"heads of size {layer.qk_head_dim} and {layer.v_head_dim}"
        yield from tile_obstacles(layer.tp_q_head_num // layer.tp_k_head_num, nodes)


def _is_plain(buffer: torch.Tensor) -> bool:
    return buffer.dim() == 3 and buffer.is_contiguous()
