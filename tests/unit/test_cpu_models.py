"""What a launch does with SmolLM3 and with int8 weights, and what it refuses before any load."""

import json

import pytest

from cpt_sgl.config import load_settings
from cpt_sgl.cost.formulas import as_served, value_bytes
from cpt_sgl.cost.weights import weight_bytes
from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.runtime.switches import MODEL_PACKAGE
from cpt_sgl.server.flags import plan_server
from tests.support.command import variant

INT8, SPLICE = "server.cpu_weights=int8", "method=splice_cue"
METHODS = "authors cpt deepconf deepconf_authors hybrid_cue leap parallel splice_cue yardstick"
LLAMA = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "vocab_size": 300,
    "max_position_embeddings": 8192,
}
WINDOWS = {"sliding_window": 32, "layer_types": ["sliding_attention", "full_attention"]}


def plan(*keys):
    settings = load_settings(["server.device=cpu", *keys])
    return plan_server(settings, method_of(settings).needs())


@pytest.mark.parametrize("method", METHODS.split())
def test_the_preset_can_be_launched_for_every_method(method):
    planned = plan("model=smollm3", f"method={method}")
    assert (planned.flags["quantization"], planned.doubts) == ("cpt_int8", ())
    assert planned.flags["max_total_tokens"] == 32_000
    assert MODEL_PACKAGE in planned.environment


def test_a_gpu_gets_our_class_and_ignores_the_cpu_s_weights():
    planned = plan("model=smollm3", "server.device=cuda")
    assert MODEL_PACKAGE in planned.environment
    assert not planned.flags.keys() & {"quantization", "kv_cache_dtype"}


@pytest.mark.parametrize(
    ("changes", "keys", "cause"),
    [
        ({"quantization_config": {"quant_method": "awq"}}, [], "AWQ checkpoints cannot run"),
        ({"quantization_config": {"load_in_4bit": True}}, [INT8], "bitsandbytes checkpoints"),
        ({}, ["+server.args.quantization=awq_marlin"], "AWQ checkpoints"),
        ({"quantization_config": {"quant_method": "fp8"}}, [INT8], "quantised already"),
        ({"model_type": "phi3"}, [INT8], "int8 cannot work with the architecture phi3"),
        (WINDOWS, [INT8], "int8 cannot work with sliding-window"),
        ({"head_dim": 24}, [INT8], "a head size"),
        ({"intermediate_size": 100}, [INT8], "a layer's width"),
        ({}, [INT8, "server.attention_backend=torch_native"], "an attention backend"),
        ({}, [INT8, "+server.args.dtype=bfloat16"], "dtype=bfloat16"),
        ({}, [INT8, "+server.args.kv_cache_dtype=fp8_e4m3"], "a quantised KV cache"),
        ({"architectures": ["Olmo2ForCausalLM"]}, [SPLICE], "the architecture Olmo2ForCausalLM"),
        ({"rope_scaling": {"type": "yarn"}}, [SPLICE], r"other than plain RoPE \(yarn\)"),
        (WINDOWS, ["server.drafts=4"], "layers on a CPU"),
    ],
)
def test_what_cannot_work_is_refused_from_the_config_alone(tmp_path, changes, keys, cause):
    (tmp_path / "config.json").write_text(json.dumps(LLAMA))
    assert plan(f"model.path={tmp_path}", INT8, SPLICE)
    (tmp_path / "config.json").write_text(json.dumps(LLAMA | changes))
    with pytest.raises(CptError, match=cause):
        plan(f"model.path={tmp_path}", *keys)


def test_the_estimate_counts_a_byte_for_each_weight_and_two_for_each_cached_value():
    settings = load_settings(["model=smollm3", "server.device=cpu"])
    model = architecture_of(settings.model)
    server = as_served(settings.server, model, {})
    layer, embeddings = 2048 * (2 * 2048 + 2 * 512 + 3 * 11008), 2048 * 128256
    assert (weight_bytes(model, server), value_bytes(server)) == (36 * layer + 3 * embeddings, 2)


def test_the_report_warns_when_only_some_runs_had_int8(tmp_path):
    first, other = variant(tmp_path / "a"), variant(tmp_path / "b", branches=3)
    summary = json.loads((other / "summary.json").read_text())
    summary["environments"][0]["server_flags"] |= {"device": "cpu", "quantization": "cpt_int8"}
    (other / "summary.json").write_text(json.dumps(summary))
    for folders, is_warned in (([first], False), ([other], False), ([first, other], True)):
        assert (
            "differ in quantization: None; cpt_int8" in str(list(cautions(load_runs(folders))))
        ) == is_warned


def test_the_hub_is_asked_once_for_the_optional_file_and_a_failure_costs_nothing(monkeypatch):
    from types import SimpleNamespace

    from cpt_sgl.runtime import hub

    asked = []

    def refuse(url, timeout):
        asked.append(url)
        raise OSError("403")

    monkeypatch.setattr(hub.huggingface_hub, "get_hf_file_metadata", refuse)
    monkeypatch.setattr(hub.huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    config = SimpleNamespace(model_path="some/model", revision=None)
    for _ in range(3):
        assert hub._read_from_the_cache(
            lambda _: hub.huggingface_hub.constants.HF_HUB_OFFLINE, config
        )
    assert len(asked) == 1 and asked[0].endswith("hf_quant_config.json")
    assert not hub.huggingface_hub.constants.HF_HUB_OFFLINE
