"""Gives an int8 model the compiled versions of the layers between its matrix products."""

from functools import partial
from typing import Any

from sglang.srt.layers.activation import SiluAndMul
from sglang.srt.layers.layernorm import RMSNorm
from sglang.srt.layers.rotary_embedding import RotaryEmbedding
from torch import Tensor

from cpt_sgl.runtime.cpu.int8.kernels import kernels


def complete(model: Any) -> None:
    """Packs the head, and replaces the layers.

    Other kinds of RoPE keep SGLang's code, which treats each token alike.
    """
    head = model.lm_head
    head.quant_method.become_the_head(head, is_tied=head is model.model.embed_tokens)
    for layer in model.modules():
        if type(layer) is RMSNorm:
            layer.forward = partial(_normalise, layer)
        elif type(layer) is SiluAndMul:
            layer.forward = kernels().gate
        elif type(layer) is RotaryEmbedding and _turns_whole_heads(layer):
            layer.forward = partial(_rotate, layer)


def _turns_whole_heads(layer: Any) -> bool:
    return bool(layer.is_neox_style and layer.rotary_dim == layer.head_size)


def _normalise(
    layer: Any, x: Tensor, residual: Tensor | None = None, *others: Any, **options: Any
) -> Any:
    if any(value is not None for value in (*others, *options.values())):
        return layer.forward_native(x, residual, *others, **options)
    normal, total = kernels().normalise(x, residual, layer.weight, layer.variance_epsilon)
    return normal if residual is None else (normal, total)


def _rotate(layer: Any, positions: Tensor, query: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    turn, angles = kernels().turn, layer.cos_sin_cache
    return turn(query, positions, angles), turn(key, positions, angles)
