"""Linear layers on oneDNN, with weights packed once.

torch's default float kernel packs the weights again in every call, which at a decode batch's few
rows costs more than the product itself.
"""

from typing import Any

import psutil
import torch
from torch import Tensor

TYPICAL_ROWS = 16
PLAIN_METHODS = ("UnquantizedLinearMethod", "UnquantizedEmbeddingMethod")


class PackedLinear:
    """Stands in for a layer's `quant_method`."""

    def __init__(self, weight: Tensor, replaced: object = None) -> None:
        self._weight = torch.ops.mkldnn._reorder_linear_weight(weight.detach(), TYPICAL_ROWS)
        self._replaced = replaced

    def __getattr__(self, name: str) -> Any:
        # A head that is tied to the embedding still has to look tokens up.
        return getattr(self._replaced, name)

    def apply(self, _layer: object, x: Tensor, bias: Tensor | None = None) -> Tensor:
        product: Tensor = torch.ops.mkldnn._linear_pointwise(x, self._weight, bias, "none", [], "")
        return product


def pack_layers(model: Any) -> None:
    """The packed weights are a second copy, so a model that nearly fills the memory stays as is."""
    from sglang.srt.layers.linear import LinearBase

    linear = [module for module in model.modules() if isinstance(module, LinearBase)]
    layers = [
        layer
        for layer in (*linear, getattr(model, "lm_head", None))
        if layer is not None
        and type(getattr(layer, "quant_method", None)).__name__ in PLAIN_METHODS
        and layer.weight.dtype == torch.float32
        and layer.weight.dim() == 2
    ]
    fits = 2 * sum(layer.weight.nbytes for layer in layers) < psutil.virtual_memory().available
    if fits and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        for layer in layers:
            layer.quant_method = PackedLinear(layer.weight, layer.quant_method)
