"""GPUs, replicas and the KV pool, as they follow from a server's flags and a card's memory."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from sglang.srt.arg_groups import cuda_graph_hook, memory_hook
from sglang.srt.arg_groups.model_overrides import qwen3_vl

from cpt_sgl.cost.decode_backend import decode_backend, query_heads, shared_obstacles
from cpt_sgl.cost.pool_size import pool_token_bytes, pool_tokens
from cpt_sgl.cost.server_sizes import attention_ranks, given_pool, gpus_of, replicas_of
from cpt_sgl.errors import CptError
from tests.support.toy import FULL, RECURRENT, WINDOWED, model_of, server_with

GIB, WEIGHTS = 2**30, 2 * (3000 + 2 * 143)
WIDE = replace(FULL, kv_width=2 * 128)


@pytest.mark.parametrize(
    ("args", "sizes"),
    [
        ({}, (6, 2, 3)),
        ({"tp": 1, "dp": 1}, (1, 1, 1)),
        ({"tp_size": 8, "dp_size": 4, "enable_dp_attention": True}, (8, 2, 4)),
        ({"tp_size": 8, "attn_dp_size": 2, "enable_dp_attention": True}, (24, 4, 6)),
        ({"tp_size": 1, "attn_dp_size": 2}, (3, 1, 3)),
    ],
)
def test_all_gpus_those_of_one_kv_pool_and_the_replicas(args, sizes):
    server = server_with(args, tp_size=2, dp_size=3)
    assert (gpus_of(server), attention_ranks(server), replicas_of(server)) == sizes


@pytest.mark.parametrize(
    ("flag", "tokens"),
    [
        *((None, 77), (900, 900), ("0.0001k", 1), ("2.5k", 2500), ("3M", 3_000_000)),
        *(("2G", 2_000_000_000), ("2Ki", 2048), ("3Mi", 3_145_728), ("1Gi", 1_073_741_824)),
    ],
)
def test_a_given_pool_is_read_with_sglang_s_suffixes(flag, tokens):
    assert given_pool(server_with({"max_total_tokens": flag}, kv_tokens=77)) == tokens


ALWAYS_OFF = (
    *("use_mla_backend", "post_capture_kv_sizing_planned"),
    *("attn_dp_enabled_of", "reserve_for_deepep_a2a_mb"),
)


def sglang_s_static_share(monkeypatch, memory, gpus):
    """Runs SGLang's own rule for a dense model, and returns the share before it is rounded."""
    graphs = {
        name: SimpleNamespace(max_bs=None, bs=None, backend=None) for name in ("decode", "prefill")
    }
    unset = (
        "chunked_prefill_size",
        "max_running_requests",
        "max_total_tokens",
        "mem_fraction_static",
    )
    args = SimpleNamespace(
        **dict.fromkeys(
            [*unset, "disaggregation_mode", "enable_symm_mem", "speculative_algorithm"]
        ),
        **{"device": "cuda", "tp_size": gpus, "pp_size": 1, "model_path": "dense"},
        cuda_graph_config=SimpleNamespace(**graphs),
    )
    for name, stand_in in {
        "resolving_view": lambda args: args,
        "resolved_view": lambda args: args,
        "declare_resolution": lambda args, _, **values: vars(args).update(values),
        "get_device_memory_capacity": lambda device: memory * 1024,
        "model_config_of": lambda args: SimpleNamespace(is_multimodal=False),
        "round": lambda share, digits: share,
        **dict.fromkeys(ALWAYS_OFF, lambda args: False),
    }.items():
        monkeypatch.setattr(memory_hook, name, stand_in, raising=name != "round")
    monkeypatch.setattr(cuda_graph_hook, "generate_decode_cuda_graph_batch_sizes", lambda *_: [])
    monkeypatch.setattr(
        qwen3_vl, "expand_multimodal_decode_graph_to_running_limit", lambda *_: None
    )
    memory_hook.handle_gpu_memory_settings(args)
    return args.mem_fraction_static


@pytest.mark.parametrize("gpus", [1, 3, 4])
@pytest.mark.parametrize("memory", [19.9, 20, 34.9, 35, 59.9, 60, 90, 159.9, 160])
def test_the_pool_is_what_sglang_s_own_rule_leaves(monkeypatch, memory, gpus):
    room = gpus * (memory - 0.5) * GIB * sglang_s_static_share(monkeypatch, memory, gpus)
    model, server = model_of(), server_with(tp_size=gpus)
    size = pool_tokens(model, server, memory) * pool_token_bytes(model, server)
    assert size == pytest.approx(room - WEIGHTS, abs=1000)


def test_two_gpus_hold_one_pool_and_the_user_s_graphs_take_from_it():
    kept_mib = 512 + 1.5 * 4096 + 2 * 128 + 2 * 100 + 8 * 50
    room = 2 * 23.5 * GIB * (1 - kept_mib / 1024 / 24)
    server = server_with({"cuda_graph_max_bs_decode": 100}, tp_size=2)
    assert pool_tokens(model_of(), server, 24) == pytest.approx((room - WEIGHTS) / 120, abs=1)


def test_recurrent_states_take_nine_parts_for_ten_of_kv():
    half, model = server_with({"mem_fraction_static": 0.5}), model_of((FULL, 3), (RECURRENT, 1))
    expected = pytest.approx((2 * GIB - WEIGHTS - 1000) / 1.9 / 120, abs=1)
    assert pool_tokens(model, half, 4.5) == expected


def test_weights_that_leave_no_room_are_refused_with_both_sizes():
    large = model_of((replace(FULL, per_token=5 * GIB), 3))
    with pytest.raises(CptError, match="weights take 30 GiB, and SGLang would have 12 GiB"):
        pool_tokens(large, server_with({"mem_fraction_static": 0.5}), 24.5)
    with pytest.raises(CptError, match="would have 0 GiB"):
        pool_tokens(large, server_with(), 2)


@pytest.mark.parametrize(("kind", "size"), [("gpt_oss", 120 + 0.8 * 200), ("gemma3_text", 320)])
def test_only_some_models_get_a_smaller_pool_for_their_windows(kind, size):
    model = model_of((FULL, 3), (WINDOWED, 5), kind=kind)
    assert pool_token_bytes(model, server_with()) == size


@pytest.mark.parametrize(
    ("keys", "backend"),
    [
        ({}, None),
        ({"device": "cpu"}, "cpt_cpu"),
        ({"device": "cpu", "args": {"attention_backend": None}}, "cpt_cpu"),
        ({"attention_backend": "cpt_shared", "args": {"attention_backend": "fa3"}}, "cpt_shared"),
        ({"attention_backend": "fa3", "args": {"attention_backend": "triton"}}, "triton"),
    ],
)
def test_the_backend_that_decodes(keys, backend):
    assert decode_backend(server_with(**keys)) == backend


@pytest.mark.parametrize(("gpus", "heads"), [(1, 4), (2, 4), (4, 2), (8, 1), (32, 1)])
def test_a_copied_kv_head_has_a_part_of_its_query_heads_on_each_gpu(gpus, heads):
    model = model_of((FULL, 3), (replace(WINDOWED, kv_heads=16), 1))
    assert query_heads(model, server_with(tp_size=gpus)) == heads


@pytest.mark.parametrize(
    ("model", "keys", "obstacles"),
    [
        (model_of((WIDE, 1), kv_heads_per_head=1 / 16), {"drafts": 4}, []),
        (model_of((WIDE, 1), (replace(WIDE, kv_width=128), 1)), {}, []),
        (
            model_of((WIDE, 1), kv_heads_per_head=1 / 16),
            {"drafts": 5},
            ["5 tokens a step at 16 query heads a KV head (two requests fit no tile)"],
        ),
        (model_of(), {}, ["heads of that size"]),
        (model_of((WIDE, 1), (RECURRENT, 1)), {}, ["recurrent layers"]),
        (model_of((WIDE, 1)), {"args": {"kv_cache_dtype": "fp8_e4m3"}}, ["a quantised cache"]),
    ],
)
def test_what_cpt_shared_would_refuse(model, keys, obstacles):
    assert list(shared_obstacles(model, server_with(**keys))) == obstacles
