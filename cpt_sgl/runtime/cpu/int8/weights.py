"""SGLang's quantisation method `cpt_int8`, which packs each matrix as soon as it is loaded.

So the model is never in memory at full precision.
"""

from collections.abc import Callable
from typing import Any

import torch
from sglang.srt.layers.linear import LinearBase
from sglang.srt.layers.quantization.base_config import LinearMethodBase, QuantizationConfig
from sglang.srt.layers.vocab_parallel_embedding import VocabParallelEmbedding
from torch import Tensor

from cpt_sgl.runtime.cpu.int8.kernels import Matrix, kernels
from cpt_sgl.runtime.switches import INT8_METHOD


class Int8Linear(LinearMethodBase):  # type: ignore[misc]
    """The method of one layer, which also holds that layer's matrix."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._matrix: Matrix | None = None

    def create_weights(
        self,
        layer: Any,
        input_size_per_partition: int,
        output_partition_sizes: list[int],
        *_sizes: Any,
        weight_loader: Callable[..., None],
        **_options: Any,
    ) -> None:
        self._shape = (sum(output_partition_sizes), input_size_per_partition)
        # A checkpoint may hold a fused layer in parts, such as queries, keys and values.
        self._missing_parts = len(output_partition_sizes)
        self._load_part = weight_loader
        layer.weight = torch.nn.Parameter(torch.empty(0), requires_grad=False)
        vars(layer.weight).update(input_dim=1, output_dim=0, weight_loader=self._load)

    def process_weights_after_loading(self, _layer: Any) -> None:
        if self._missing_parts:
            raise RuntimeError(f"the checkpoint lacks weights of {self._name}")

    def apply(self, _layer: Any, x: Tensor, bias: Tensor | None = None) -> Tensor:
        assert self._matrix is not None
        product = kernels().linear(x, self._matrix)
        return product if bias is None else product.add_(bias)

    def _load(self, weight: Tensor, loaded: Tensor, *part: object) -> None:
        if not weight.numel():
            weight.data = torch.empty(self._shape, dtype=loaded.dtype)
        self._load_part(weight, loaded, *part)
        self._missing_parts = self._missing_parts - 1 if part else 0
        if not self._missing_parts:
            self._finish(weight)

    def _finish(self, weight: Tensor) -> None:
        self._matrix = kernels().pack(weight)
        weight.data = torch.empty(0)


class Int8Embedding(Int8Linear):
    """Looks tokens up at the checkpoint's precision. As a head it is packed like any layer."""

    def embedding(self, layer: Any, tokens: Tensor) -> Tensor:
        return torch.embedding(layer.weight, tokens).float()

    def become_the_head(self, layer: Any, is_tied: bool) -> None:
        self._matrix = kernels().pack(layer.weight)
        if not is_tied:
            layer.weight.data = torch.empty(0)

    def _finish(self, weight: Tensor) -> None:
        """Leaves the weights, since only the loaded model tells which layer is its head."""


class Int8Config(QuantizationConfig):  # type: ignore[misc]
    def get_name(self) -> str:
        return INT8_METHOD

    def get_supported_act_dtypes(self) -> list[torch.dtype]:
        return [torch.float32]

    @classmethod
    def get_min_capability(cls) -> int:
        return 0

    @staticmethod
    def get_config_filenames() -> list[str]:
        return []

    @classmethod
    def from_config(cls, _config: dict[str, Any]) -> "Int8Config":
        return cls()

    def get_scaled_act_names(self) -> list[str]:
        return []

    def get_quant_method(self, layer: Any, prefix: str) -> Int8Linear | None:
        if isinstance(layer, VocabParallelEmbedding):
            return Int8Embedding(prefix)
        return Int8Linear(prefix) if isinstance(layer, LinearBase) else None
