"""What a model's config says of its layers and weights, against sizes counted by hand."""

import pytest

from cpt_sgl.model.layers import Keys, describe_layer
from cpt_sgl.model.quantisation import Quantisation

SMALL = {"hidden_size": 10, "num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 3}
SMALL |= {"intermediate_size": 7}
EXPERTS = {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 4}
LATENT = {"kv_lora_rank": 4, "qk_nope_head_dim": 3, "qk_rope_head_dim": 2, "v_head_dim": 5}


def layers(keys, count=6):
    return [describe_layer(Keys(SMALL | keys), index) for index in range(count)]


@pytest.mark.parametrize(
    ("keys", "windows"),
    [
        ({}, [0] * 6),
        ({"sliding_window": 9}, [9] * 6),
        ({"sliding_window": 9, "use_sliding_window": False}, [0] * 6),
        ({"sliding_window": 9, "sliding_window_pattern": 3}, [9, 9, 0, 9, 9, 0]),
        ({"attention_chunk_size": 5, "layer_types": ["chunked_attention"]}, [5, 0, 0, 0, 0, 0]),
    ],
)
def test_which_layers_see_only_a_window(keys, windows):
    assert [layer.window for layer in layers(keys)] == windows


@pytest.mark.parametrize(
    ("keys", "widths"),
    [
        ({}, [8] * 6),
        ({"first_k_dense_replace": 2}, [7, 7, 8, 8, 8, 8]),
        ({"decoder_sparse_step": 3}, [7, 7, 8, 7, 7, 8]),
        ({"mlp_only_layers": [1]}, [8, 7, 8, 8, 8, 8]),
        ({"n_shared_experts": 3}, [20] * 6),
        ({"shared_expert_intermediate_size": 5}, [13] * 6),
        ({"enable_moe_block": True}, [15] * 6),
    ],
)
def test_a_token_passes_through_its_experts_or_the_dense_part(keys, widths):
    assert [layer.active_width for layer in layers(EXPERTS | keys)] == widths


@pytest.mark.parametrize(
    ("keys", "attention", "per_pair", "cached"),
    [
        # Queries and output have 10 × 6 weights each, and keys and values 10 × 3.
        ({}, 60 + 60 + 30 + 30, 12, 6),
        ({"attention_k_eq_v": True}, 60 + 60 + 30, 12, 6),
        ({"head_dim": None, "num_key_value_heads": None}, 4 * 100, 20, 20),
        ({"global_head_dim": 4, "num_global_key_value_heads": 2}, 4 * 80, 16, 16),
        # A hybrid model has a gate as large as its queries.
        ({"linear_num_value_heads": 2}, 3 * 60 + 30 + 30, 12, 6),
        # Queries 10 × 10, the latent 10 × 6, its expansion 4 × 16, and the output 10 × 10.
        (LATENT, 100 + 60 + 64 + 100, 20, 6),
        (LATENT | {"q_lora_rank": 3}, 30 + 30 + 60 + 64 + 100, 20, 6),
    ],
)
def test_a_layer_s_products_are_its_weights(keys, attention, per_pair, cached):
    (layer,) = layers(keys, 1)
    assert (layer.per_token, layer.feed_forward) == (attention + 3 * 70, 3 * 70)
    assert (layer.per_pair, layer.kv_heads * layer.kv_width) == (per_pair, cached)


def test_a_router_and_its_experts_are_counted():
    (layer,) = layers(EXPERTS, 1)
    assert (layer.experts, layer.active_experts, layer.expert_size) == (8, 2, 3 * 40)
    assert layer.feed_forward == 10 * 8 + 2 * 3 * 40


@pytest.mark.parametrize(
    ("config", "feed_forward", "mixer"),
    [
        ({}, None, None),
        ({"quant_method": "fp8"}, 1, 1),
        ({"quant_algo": "INT8"}, 1, 1),
        ({"quant_method": "awq"}, 0.5625, 0.5625),
        ({"quant_method": "gptq", "bits": 8}, 1, 1),
        ({"config_groups": {"a": {"weights": {"num_bits": 4}}}}, 0.5625, 0.5625),
        ({"config_groups": {"a": {"weights": {"num_bits": 8}}}}, 1, 1),
        ({"quant_method": "mxfp4", "modules_to_not_convert": ["*.self_attn"]}, 0.5625, None),
    ],
)
def test_the_bytes_of_a_weight(config, feed_forward, mixer):
    found = Quantisation.of(config)
    assert (found.feed_forward, found.mixer) == (feed_forward, mixer)


@pytest.mark.parametrize("bits", [4, 8, 16])
def test_only_a_cache_scheme_of_eight_bits_asks_for_fp8(bits):
    found = Quantisation.of({"kv_cache_scheme": {"num_bits": bits}})
    assert found.asks_for_fp8_cache == (bits == 8)
