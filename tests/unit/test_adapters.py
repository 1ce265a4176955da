"""No request names a LoRA adapter, so nothing may suggest that one is used."""

import shutil

import pytest

from tests.support.hub_cache import cache_model

ADVICE = "Merge the LoRA adapter"


@pytest.mark.slow
@pytest.mark.parametrize(
    "flag", ["enable_lora=true", "lora_paths=[/x/tuned]", "lora-path=/x", "max_lora_rank=8"]
)
def test_a_lora_flag_is_refused_also_beside_a_url(cpt, remote, flag):
    for done in (remote.run(f"+server.args.{flag}"), cpt("estimate", f"+server.args.{flag}")):
        assert (done.code, ADVICE in done.err) == (1, True)
    assert not remote.bodies


@pytest.mark.slow
def test_a_flag_that_is_off_is_fine_and_a_server_s_own_adapters_are_named(remote):
    remote.info["lora_paths"] = [{"lora_name": "tuned"}]
    done = remote.run("+server.args.enable_lora=false")
    assert (done.code, "its base model answers" in done.err) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [(), ("tokenizer*", "chat*"), ("tokenizer*", "config.json")])
def test_an_adapter_is_refused_as_the_model(cpt, tiny_qwen, tmp_path, hub_cache, kept):
    (adapter := tmp_path / "adapter").mkdir()
    for name in ("adapter_config.json", "adapter_model.safetensors"):
        (adapter / name).write_text("{}")
    for file in (file for pattern in kept for file in tiny_qwen.glob(pattern)):
        shutil.copy(file, adapter)
    cache_model(hub_cache, "lab/adapter", adapter, "main")
    for path in (adapter, "lab/adapter"):
        for command in ("prompt", "estimate"):
            assert ADVICE in cpt(command, f"model.path={path}").err


def test_a_merged_model_may_keep_the_adapter_s_config(cpt, tiny_qwen, tmp_path):
    merged = shutil.copytree(tiny_qwen, tmp_path / "merged")
    (merged / "adapter_config.json").write_text("{}")
    assert cpt("prompt", f"model.path={merged}", "method=parallel").code == 0
