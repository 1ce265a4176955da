"""Faster float32 layers for decoding on a CPU, where a step is many calls on a few rows."""

from functools import partial
from typing import Any

import psutil
import torch
from torch import Tensor

TYPICAL_ROWS = 16
SIGNS = torch.tensor([[-1.0], [1.0]])
PLAIN_METHODS = ("UnquantizedLinearMethod", "UnquantizedEmbeddingMethod")


class PackedLinear:
    """Stands in for a layer's `quant_method`. torch's default kernel packs the weights again in
    every call, which for a few rows costs more than the product."""

    def __init__(self, weight: Tensor, replaced: object = None) -> None:
        self._weight = torch.ops.mkldnn._reorder_linear_weight(weight.detach(), TYPICAL_ROWS)
        self._replaced = replaced

    def __getattr__(self, name: str) -> Any:
        # A head that is tied to the embedding still has to look tokens up.
        return getattr(self._replaced, name)

    def apply(self, _layer: object, x: Tensor, bias: Tensor | None = None) -> Tensor:
        product: Tensor = torch.ops.mkldnn._linear_pointwise(x, self._weight, bias, "none", [], "")
        return product


def speed_up(model: Any) -> None:
    """Gives a float32 model faster layers.

    Subclasses and unusual settings keep SGLang's own code.
    """
    from sglang.srt.layers.layernorm import RMSNorm
    from sglang.srt.layers.rotary_embedding import RotaryEmbedding

    if any(weight.dtype != torch.float32 for weight in model.parameters()):
        return
    _pack_linear_layers(model)
    for layer in model.modules():
        if type(layer) is RMSNorm and layer.variance_size_override is None:
            layer.forward = partial(_normalise, layer)
        elif type(layer) is RotaryEmbedding and layer.is_neox_style:
            layer.forward = partial(_rotate, layer)


def _normalise(
    layer: Any, x: Tensor, residual: Tensor | None = None, *others: Any, **options: Any
) -> Any:
    if any(value is not None for value in (*others, *options.values())):
        return layer.forward_native(x, residual, *others, **options)
    x = x if residual is None else x + residual
    normal = torch.rms_norm(x, x.shape[-1:], layer.weight, layer.variance_epsilon)
    return normal if residual is None else (normal, x)


def _rotate(
    layer: Any, positions: Tensor, query: Tensor, key: Tensor, *others: Any, **options: Any
) -> Any:
    is_plain = all(value is None for value in (*others, *options.values()))
    if not is_plain or layer.rotary_dim != layer.head_size:
        return layer.forward_native(positions, query, key, *others, **options)
    halves = (len(positions), -1, 2, layer.head_size // 2)
    cos, sin = layer.cos_sin_cache.index_select(0, positions).view(halves).chunk(2, dim=2)
    sin = sin * SIGNS

    def turned(x: Tensor) -> Tensor:
        pairs = x.reshape(halves)
        return torch.mul(pairs, cos).addcmul_(pairs.flip(2), sin).reshape(x.shape)

    return turned(query), turned(key)


def _pack_linear_layers(model: Any) -> None:
    """Packs the weights once.

    That makes a second copy, so a model that nearly fills the memory is left.
    """
    from sglang.srt.layers.linear import LinearBase

    linear = [module for module in model.modules() if isinstance(module, LinearBase)]
    layers = [
        layer
        for layer in (*linear, getattr(model, "lm_head", None))
        if layer is not None
        and type(getattr(layer, "quant_method", None)).__name__ in PLAIN_METHODS
        and layer.weight.dim() == 2
    ]
    fits = 2 * sum(layer.weight.nbytes for layer in layers) < psutil.virtual_memory().available
    if fits and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        for layer in layers:
            layer.quant_method = PackedLinear(layer.weight, layer.quant_method)
