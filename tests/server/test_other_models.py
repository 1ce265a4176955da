"""A mixture of experts on two data-parallel replicas, and a model with sliding windows."""

import re

import pytest

from experiments.support.tiny import save_model
from tests.support.command import results_in
from tests.support.real import CHUNKED, listening_addresses, running
from tests.support.reference import check_attention

pytestmark = pytest.mark.xdist_group("other models")


def test_a_mixture_of_experts_on_two_replicas(cpt, tmp_path):
    experts = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
    model = save_model(tmp_path / "model", "qwen3_moe", **experts)
    cores = {"SGLANG_CPU_OMP_THREADS_BIND": "0|1"}
    with running(model, CHUNKED, "server.dp_size=2", environment=cores) as server:
        check_attention(server, routed_dp_rank=0)
        server.log.clear()
        many = ["repeats=2", "concurrency=2", "max_tokens=64", f"output_dir={tmp_path / 'run'}"]
        assert cpt("run", *server.overrides, *many).code == 0
        assert listening_addresses(server.process.pid) == {"127.0.0.1"}
    assert [result["warnings"] for result in results_in(tmp_path / "run")] == [[]] * 6
    cold = re.findall(r"DP(\d).*Prefill batch.*#cached-token: 0,", "".join(server.log))
    assert set(cold) == {"0", "1"}


def test_sliding_windows_agree_with_transformers(tmp_path):
    windows = {"sliding_window": 32, "layer_types": ["sliding_attention", "full_attention"]}
    plain = {"attn_logit_softcapping": None, "final_logit_softcapping": None, "pad_token_id": None}
    plain["hidden_act"] = "gelu_pytorch_tanh"
    model = save_model(tmp_path, "gemma2", tie_word_embeddings=True, **windows, **plain)
    with running(model, CHUNKED) as server:
        check_attention(server)
