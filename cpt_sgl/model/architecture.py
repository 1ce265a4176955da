"""A model's shape, layer by layer, from its config."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.model.files import load_config
from cpt_sgl.model.layers import Keys, Layer, describe_layer
from cpt_sgl.model.quantisation import Quantisation
from cpt_sgl.settings import ModelSettings

# Architectures whose layers are described. Others get the nearest description, and a warning.
DESCRIBED = {
    *(
        "llama",
        "mistral",
        "ministral",
        "ministral3",
        "mixtral",
        "olmo2",
        "olmo3",
        "phi3",
        "smollm3",
    ),
    *("qwen2", "qwen2_moe", "qwen3", "qwen3_moe", "qwen3_next", "qwen3_5_text", "qwen3_5_moe_text"),
    *("gemma2", "gemma3_text", "gemma4_text", "gpt_oss", "nemotron_h", "seed_oss"),
    *("deepseek_v2", "deepseek_v3", "kimi_k2", "glm4_moe", "glm4_moe_lite"),
}
KINDS_WITH_SINKS = ("gpt_oss", "granite_swa", "granitemoe_swa")
SINK_KEYS = ("add_swa_attention_sink_bias", "add_full_attention_sink_bias", "learnable_sink")


@dataclass(frozen=True)
class Architecture:
    kind: str
    hidden: int
    vocabulary: int
    # Each distinct layer, and how many there are of it.
    layers: tuple[tuple[Layer, int], ...]
    # For the paper's formula, which knows one kind of layer.
    kv_heads_per_head: float
    is_described: bool = True
    # Whether its logits use the matrix of its embeddings.
    is_tied: bool = False
    quantisation: Quantisation = Quantisation()  # noqa: RUF009

    # Query heads, which tensor parallelism deals out to its GPUs.
    heads: int = 0
    # Its class in transformers, if the config names one, and its kind of RoPE.
    class_name: str | None = field(default=None, compare=False)
    rope_type: str = field(default="default", compare=False)
    context_length: int | None = field(default=None, compare=False)
    # Learnt logits that join each softmax of attention.
    has_sinks: bool = field(default=False, compare=False)

    @staticmethod
    def of(config: Mapping[str, Any]) -> "Architecture":
        keys, kind = Keys(config), str(config.get("model_type"))
        own = config.get("per_layer_config") or {}
        changes = {int(index): values for index, values in own.items()}
        count = keys.size("num_hidden_layers", "n_layer", "num_layers") or len(keys.layer_kinds)
        hidden, heads = keys.hidden, keys.heads
        if not (hidden and count and keys.size("vocab_size")):
            raise CptError(f"cannot count FLOPs for a model of the type {kind}: it gives no sizes")
        layers = Counter(
            describe_layer(Keys({**config, **changes.get(i, {})}), i) for i in range(count)
        )
        has_extras = keys.size("hidden_size_per_layer_input", "num_kv_shared_layers")
        rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
        return Architecture(
            kind=kind,
            hidden=hidden,
            vocabulary=keys.size("vocab_size"),
            layers=tuple(layers.items()),
            kv_heads_per_head=(keys.size("num_key_value_heads") or heads) / (heads or 1),
            is_described=kind in DESCRIBED and not has_extras,
            is_tied=bool(config.get("tie_word_embeddings")),
            quantisation=Quantisation.of(config.get("quantization_config") or {}),
            heads=heads,
            class_name=next(iter(config.get("architectures") or ()), None),
            rope_type=str(rope.get("rope_type") or rope.get("type") or "default"),
            context_length=keys.size("max_position_embeddings") or None,
            has_sinks=kind in KINDS_WITH_SINKS or any(map(config.get, SINK_KEYS)),
        )

    @property
    def has_windows(self) -> bool:
        return any(layer.window for layer, _ in self.layers)

    @property
    def is_a_mixture(self) -> bool:
        return any(layer.experts for layer, _ in self.layers)

    @property
    def is_recurrent(self) -> bool:
        return any(layer.state for layer, _ in self.layers)

    def warnings(self) -> list[str]:
        approximate = (
            f"We have no description of the architecture {self.kind}, so its FLOPs and KV memory "
            "are approximate. Token counts are not affected."
        )
        return [] if self.is_described else [approximate]


def _config(kind: str, *sizes: int, **others: object) -> dict[str, Any]:
    names = ["hidden_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads"]
    names += ["head_dim", "intermediate_size", "vocab_size", "max_position_embeddings"]
    return {"model_type": kind, **dict(zip(names, sizes, strict=True)), **others}


_QWEN3_8B = _config("qwen3", 4096, 36, 32, 8, 128, 12288, 151936, 40960)
_SMOLLM2 = _config("llama", 576, 30, 9, 3, 64, 1536, 49152, 8192, tie_word_embeddings=True)
# So that planning for our presets needs no download.
KNOWN_MODELS = {
    "Qwen/Qwen3-4B-Thinking-2507": _config(
        "qwen3", 2560, 36, 32, 8, 128, 9728, 151936, 262144, tie_word_embeddings=True
    ),
    "Qwen/Qwen3-30B-A3B-Thinking-2507": _config(
        "qwen3_moe",
        2048,
        48,
        32,
        4,
        128,
        768,
        151936,
        262144,
        num_experts=128,
        num_experts_per_tok=8,
    ),
    "Qwen/Qwen3-0.6B": _config(
        "qwen3", 1024, 28, 16, 8, 128, 3072, 151936, 40960, tie_word_embeddings=True
    ),
    "Qwen/Qwen3-8B": _QWEN3_8B,
    "deepseek-ai/DeepSeek-R1-0528-Qwen3-8B": _QWEN3_8B
    | {"max_position_embeddings": 131072, "rope_scaling": {"rope_type": "yarn"}},
    "openai/gpt-oss-20b": _config(
        *("gpt_oss", 2880, 24, 64, 8, 64, 2880, 201088, 131072),
        num_experts=32,
        num_experts_per_tok=4,
        sliding_window=128,
        rope_scaling={"rope_type": "yarn"},
        layer_types=["sliding_attention", "full_attention"] * 12,
        quantization_config={"quant_method": "mxfp4", "modules_to_not_convert": ["self_attn"]},
    ),
    "HuggingFaceTB/SmolLM3-3B": _config(
        "smollm3", 2048, 36, 16, 4, 128, 11008, 128256, 65536, tie_word_embeddings=True
    ),
    "demo:smollm2": _SMOLLM2,
    "demo:chat": _SMOLLM2,
}


def architecture_of(model: ModelSettings, *, offline: bool = False) -> Architecture:
    known = None if model.revision else KNOWN_MODELS.get(model.path)
    return Architecture.of(known or load_config(model, offline=offline))
