"""A mixture of experts on two data-parallel replicas, and a model with sliding windows."""

import re

import pytest

from cpt_sgl.folder.reader import RunReader
from experiments.support.tiny import save_model
from tests.support.command import results_in
from tests.support.real import A_WHOLE_NOTE, CHUNKED, SHORT_PROMPTS, listening_addresses, running
from tests.support.reference import check_attention
from tests.support.templates import CHANNEL_CONTROLS, CHANNELS

pytestmark = pytest.mark.xdist_group("other models")


def test_a_mixture_of_experts_on_two_replicas_with_large_pages(cpt, tmp_path, short_notes):
    experts = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
    model = save_model(tmp_path / "model", "qwen3_moe", **experts)
    cores = {"SGLANG_CPU_OMP_THREADS_BIND": "0|1"}
    with running(
        model, CHUNKED, "server.dp_size=2", "+server.args.page_size=16", environment=cores
    ) as server:
        check_attention(server, page=16, routed_dp_rank=0)
        start = len(server.whole_log())
        keys = [*server.overrides, "max_tokens=128", A_WHOLE_NOTE, SHORT_PROMPTS]
        assert cpt("run", *keys, "concurrency=2", f"output_dir={tmp_path / 'run'}").code == 0
        assert cpt("run", *keys, "dataset.limit=1", f"output_dir={tmp_path / 'spread'}").code == 0
        assert listening_addresses(server.process.pid) == {"127.0.0.1"}
    assert [result["warnings"] for result in results_in(tmp_path / "run")] == [[]] * 3
    cold = re.findall(r"DP(\d).*Prefill batch.*#cached-token: 0,", "".join(server.log)[start:])
    assert set(cold) == {"0", "1"}
    requests = RunReader(tmp_path / "spread").trace("apples", 0).requests
    assert sorted(r.replica for r in requests if r.branch is None) == [0, 0, 1, 1]
    assert all(r.cached_tokens % 16 == 0 for r in requests)
    assert all(
        r.cached_tokens >= r.expected_cached_tokens > 0 for r in requests if r.branch is not None
    )


def test_a_model_with_channels_and_sliding_windows_end_to_end(cpt, tmp_path):
    windows = {"sliding_window": 32, "layer_types": ["sliding_attention", "full_attention"]}
    plain = {"attn_logit_softcapping": None, "final_logit_softcapping": None, "pad_token_id": None}
    plain |= {"hidden_act": "gelu_pytorch_tanh", "tie_word_embeddings": True}
    model = save_model(tmp_path / "model", "gemma2", CHANNELS, CHANNEL_CONTROLS, **windows, **plain)
    # At this level the server never logs that it is ready.
    with running(model, CHUNKED, "+server.args.log_level=warning") as server:
        check_attention(server)
        keys = [*server.overrides, "dataset.limit=1", "sampling.ignore_eos=true", "branches=2"]
        keys += ["+model.template_args.reasoning_effort=high", "max_tokens=128"]
        for method, own in (("hybrid_cue", [A_WHOLE_NOTE]), ("leap", [])):
            assert (
                cpt("run", *keys, f"method={method}", *own, f"output_dir={tmp_path / method}").code
                == 0
            )
    (shared,), (leap,) = results_in(tmp_path / "hybrid_cue"), results_in(tmp_path / "leap")
    assert (shared["broadcasts"], shared["flops"]["exact"]["lost_to_eviction"]) == (1, 0)
    assert shared["thinking_format"]["open"] == "<|channel|>analysis<|message|>"
    # LeaP opened the analysis channel, so its forced answer must first leave it.
    assert all("<|channel|>final<|message|>So my final" in b["text"] for b in leap["branches"])
    assert "0 changed" in cpt("score", tmp_path / "leap").out
