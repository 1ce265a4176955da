"""A model's shape, and its FLOPs and KV memory. docs/costs.md gives the formulas."""

from dataclasses import dataclass
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.model.files import load_config
from cpt_sgl.settings import ModelSettings


@dataclass(frozen=True)
class Work:
    """The paper's S and Q, and the number of positions whose logits are needed."""

    tokens: int = 0
    square: int = 0
    logits: int = 0

    @staticmethod
    def between(start: int, end: int, logits: int = 0) -> "Work":
        return Work(end - start, end**2 - start**2, logits)

    def __add__(self, other: "Work") -> "Work":
        return Work(
            self.tokens + other.tokens, self.square + other.square, self.logits + other.logits
        )


@dataclass(frozen=True)
class Dimensions:
    hidden: int
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    # The feed-forward width that one token passes through, averaged over layers.
    active_ffn: float
    vocabulary: int
    # Router outputs, averaged over layers.
    experts: float = 0

    @staticmethod
    def of(config: Any) -> "Dimensions":
        """From a transformers config, dense or mixture-of-experts."""

        def first(*names: str, default: int = 0) -> int:
            return next((v for name in names if (v := getattr(config, name, None))), default)

        hidden, layers = first("hidden_size"), first("num_hidden_layers")
        heads, dense = first("num_attention_heads"), first("intermediate_size", "ffn_dim")
        if not (hidden and layers and heads and (dense or first("moe_intermediate_size"))):
            raise CptError(f"cannot count FLOPs for a model of the type {config.model_type}")
        experts = first("num_experts", "num_local_experts", "n_routed_experts")
        width = first("moe_intermediate_size", default=dense)
        sparse = width * (first("num_experts_per_tok") + first("n_shared_experts")) + first(
            "shared_expert_intermediate_size"
        )
        sparse_layers = [
            layer
            for layer in range(first("first_k_dense_replace"), layers if experts else 0)
            if (layer + 1) % first("decoder_sparse_step", default=1) == 0
            and layer not in (getattr(config, "mlp_only_layers", None) or ())
        ]
        share = len(sparse_layers) / layers
        return Dimensions(
            hidden=hidden,
            layers=layers,
            heads=heads,
            kv_heads=first("num_key_value_heads", default=heads),
            head_dim=first("head_dim", default=hidden // heads),
            active_ffn=share * sparse + (1 - share) * dense,
            vocabulary=config.vocab_size,
            experts=share * experts,
        )

    def paper(self, work: Work) -> float:
        """The paper's formula, which takes heads × head_dim for the hidden size."""
        h = self.hidden
        attention = h * h * (2 * self.kv_heads / self.heads + 2) * work.tokens + h * work.square
        feed_forward = 3 * h * self.active_ffn * work.tokens
        return 2 * (self.layers * (attention + feed_forward) + h * self.vocabulary * work.tokens)

    def exact(self, work: Work) -> float:
        """Every matrix product, with real head sizes and logits only where they are used."""
        queries, keys = self.heads * self.head_dim, self.kv_heads * self.head_dim
        weights = self.hidden * (2 * queries + 2 * keys + 3 * self.active_ffn + self.experts)
        per_layer = weights * work.tokens + queries * (work.square + work.tokens)
        return 2 * (self.layers * per_layer + self.hidden * self.vocabulary * work.logits)

    def kv_bytes(self, tokens: int, bytes_per_value: int = 2) -> int:
        return 2 * self.layers * self.kv_heads * self.head_dim * bytes_per_value * tokens


# So that planning for these needs no download.
KNOWN_MODELS = {
    "Qwen/Qwen3-4B-Thinking-2507": Dimensions(2560, 36, 32, 8, 128, 9728, 151936),
    "Qwen/Qwen3-30B-A3B-Thinking-2507": Dimensions(2048, 48, 32, 4, 128, 8 * 768, 151936, 128),
    "demo:smollm2": Dimensions(576, 30, 9, 3, 64, 1536, 49152),
}


def dimensions_of(model: ModelSettings) -> Dimensions:
    return KNOWN_MODELS.get(model.path) or Dimensions.of(load_config(model))
