"""SmolLM3: a Llama in which some layers have no RoPE."""

from typing import Any

from sglang.srt.models.llama import LlamaForCausalLM
from torch import Tensor, nn


class NoRotation(nn.Module):
    def forward(self, _positions: Tensor, query: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
        return query, key


class SmolLM3ForCausalLM(LlamaForCausalLM):  # type: ignore[misc]
    def __init__(self, config: Any, quant_config: Any = None, prefix: str = "") -> None:
        if config.mlp_bias or set(config.layer_types) != {"full_attention"}:
            raise ValueError(
                "our SmolLM3 class has neither sliding windows nor biases in its MLP: "
                "add +server.args.model_impl=transformers"
            )
        super().__init__(config, quant_config, prefix)
        for index in range(self.start_layer, self.end_layer):
            # Despite the key's name, 1 marks a layer that has RoPE.
            if not config.no_rope_layers[index]:
                self.model.layers[index].self_attn.rotary_emb = NoRotation()


EntryClass = SmolLM3ForCausalLM
