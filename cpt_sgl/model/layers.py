"""What one layer computes and caches for a token, under the names that configs use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

# Nemotron's layers are each one of these, not a mixer and a feed-forward part.
SINGLE_PARTS = {"M": "mamba", "*": "attention", "E": "moe", "-": "mlp"}


@dataclass(frozen=True)
class Layer:
    # Multiply-adds for each token, and for each pair of a query and a key that it sees.
    per_token: float = 0
    per_pair: int = 0
    # The most keys that a query sees; 0 for all.
    window: int = 0
    # It caches `kv_width` values a token for each KV head, and `state` values a sequence.
    kv_heads: int = 0
    kv_width: int = 0
    state: int = 0
    # The feed-forward width that one token passes through.
    active_width: float = 0
    # The part of `per_token` that is the feed-forward's.
    feed_forward: float = 0
    # A router picks `active_experts` of these for each token. Each has `expert_size` weights.
    experts: int = 0
    active_experts: int = 0
    expert_size: int = 0


@dataclass(frozen=True)
class Keys:
    config: Mapping[str, Any]

    def size(self, *names: str) -> int:
        """Returns the value of the first of these keys that is set, or 0."""
        values = (self.config.get(name) for name in names)
        return next((value for value in values if value and isinstance(value, int)), 0)

    @property
    def hidden(self) -> int:
        return self.size("hidden_size", "n_embd", "d_model")

    @property
    def heads(self) -> int:
        return self.size("num_attention_heads", "n_head", "n_heads")

    @property
    def layer_kinds(self) -> list[str]:
        if pattern := self.config.get("hybrid_override_pattern"):
            return [SINGLE_PARTS.get(letter, "mlp") for letter in pattern]
        return list(self.config.get("layer_types") or self.config.get("layers_block_type") or ())


def describe_layer(keys: Keys, index: int) -> Layer:
    kind = _kind(keys, index)
    is_single = keys.config.get("model_type") == "nemotron_h"
    if kind in ("moe", "mlp"):
        mixer = Layer()
    elif kind == "mamba" or (kind == "linear_attention" and is_single):
        mixer = _mamba(keys)
    elif kind == "linear_attention":
        mixer = _linear_attention(keys)
    else:
        mixer = _latent_attention(keys) if keys.size("kv_lora_rank") else _attention(keys, kind)
    if is_single and kind not in ("moe", "mlp"):
        return mixer
    width, routes = _feed_forward(keys, kind == "moe" if is_single else _is_sparse(keys, index))
    # Nemotron's has no gate.
    matrices = 2 if is_single else 3
    products = keys.hidden * (matrices * width + routes)
    return replace(
        mixer,
        per_token=mixer.per_token + products,
        active_width=width,
        feed_forward=products,
        experts=routes,
        active_experts=_active_experts(keys) if routes else 0,
        expert_size=keys.hidden * matrices * _expert_width(keys) if routes else 0,
    )


def _kind(keys: Keys, index: int) -> str:
    if index < len(keys.layer_kinds):
        return keys.layer_kinds[index]
    if interval := keys.size("full_attention_interval"):
        return "linear_attention" if (index + 1) % interval else "full_attention"
    if not keys.size("sliding_window") or keys.config.get("use_sliding_window") is False:
        return "full_attention"
    interval = keys.size("sliding_window_pattern")
    return "sliding_attention" if not interval or (index + 1) % interval else "full_attention"


def _attention(keys: Keys, kind: str) -> Layer:
    is_full = kind not in ("sliding_attention", "chunked_attention")
    size = keys.size("head_dim") or keys.hidden // (keys.heads or 1)
    kv_heads = keys.size("num_key_value_heads") or keys.heads
    if is_full:
        # Gemma 4 has other sizes in its full layers.
        size = keys.size("global_head_dim") or size
        kv_heads = keys.size("num_global_key_value_heads") or kv_heads
    # Qwen's hybrid models project a gate beside the query; Gemma 4 takes its keys for values.
    queries = 3 if keys.size("linear_num_value_heads") else 2
    cached = 1 if is_full and keys.config.get("attention_k_eq_v") else 2
    return Layer(
        per_token=keys.hidden * size * (queries * keys.heads + cached * kv_heads),
        per_pair=2 * keys.heads * size,
        window=0 if is_full else keys.size("sliding_window", "attention_chunk_size"),
        kv_heads=kv_heads,
        kv_width=2 * size,
    )


def _latent_attention(keys: Keys) -> Layer:
    """Describes DeepSeek's attention, with keys and values expanded as in a prefill."""
    hidden, heads, rank = keys.hidden, keys.heads, keys.size("kv_lora_rank")
    plain, rotary, value = map(keys.size, ("qk_nope_head_dim", "qk_rope_head_dim", "v_head_dim"))
    queries, query_rank = heads * (plain + rotary), keys.size("q_lora_rank")
    per_token = query_rank * (hidden + queries) if query_rank else hidden * queries
    per_token += hidden * (rank + rotary) + rank * heads * (plain + value) + heads * value * hidden
    return Layer(per_token, queries + heads * value, kv_heads=1, kv_width=rank + rotary)


def _linear_attention(keys: Keys) -> Layer:
    """Describes a gated delta rule, which reads its state twice and writes it once."""
    heads = keys.size("linear_num_value_heads") or keys.heads
    value_size = keys.size("linear_value_head_dim", "head_dim")
    key_size = keys.size("linear_key_head_dim", "head_dim")
    key_width, value_width = (
        (keys.size("linear_num_key_heads") or heads) * key_size,
        heads * value_size,
    )
    state = heads * key_size * value_size
    return Layer(
        keys.hidden * (2 * key_width + 3 * value_width + 2 * heads) + 3 * state, state=state
    )


def _mamba(keys: Keys) -> Layer:
    heads = keys.size("mamba_num_heads", "mamba_n_heads")
    size = keys.size("ssm_state_size", "mamba_d_state", "state_size")
    inner = heads * keys.size("mamba_head_dim", "mamba_d_head") or 2 * keys.hidden
    groups = keys.size("n_groups", "mamba_n_groups") or 1
    projections = keys.hidden * (3 * inner + 2 * groups * size + heads)
    return Layer(projections + 2 * inner * size, state=inner * size)


def _experts(keys: Keys) -> int:
    return keys.size("num_experts", "num_local_experts", "n_routed_experts")


def _active_experts(keys: Keys) -> int:
    return keys.size("num_experts_per_tok", "top_k_experts", "experts_per_token", "moe_topk")


def _dense_width(keys: Keys) -> int:
    width = keys.size("intermediate_size", "ffn_dim", "ffn_hidden_size", "n_inner")
    return width or 4 * keys.hidden


def _expert_width(keys: Keys) -> int:
    return keys.size("moe_intermediate_size") or _dense_width(keys)


def _is_sparse(keys: Keys, index: int) -> bool:
    return (
        _experts(keys) > 0
        and index >= keys.size("first_k_dense_replace")
        and (index + 1) % (keys.size("decoder_sparse_step") or 1) == 0
        and index not in (keys.config.get("mlp_only_layers") or ())
    )


def _feed_forward(keys: Keys, is_sparse: bool) -> tuple[int, int]:
    """Returns the active feed-forward width, and the number of the router's outputs."""
    dense, expert = _dense_width(keys), _expert_width(keys)
    if not is_sparse:
        return dense, 0
    shared = keys.size("shared_expert_intermediate_size", "moe_shared_expert_intermediate_size")
    shared = shared or expert * keys.size("n_shared_experts", "num_shared_experts")
    # Gemma 4 has its experts beside the dense part.
    beside = dense if keys.config.get("enable_moe_block") else 0
    return expert * _active_experts(keys) + shared + beside, _experts(keys)
