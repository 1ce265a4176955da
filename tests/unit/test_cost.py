import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoConfig, AutoModelForCausalLM

from cpt_sgl.client.ledger import Ledger
from cpt_sgl.cost.diagnosis import diagnose
from cpt_sgl.cost.flops import price
from cpt_sgl.cost.formulas import KNOWN_MODELS, Dimensions, Work
from cpt_sgl.methods.catalogue import METHODS
from cpt_sgl.records import Request
from cpt_sgl.report.figures import CostBar

QWEN = KNOWN_MODELS["Qwen/Qwen3-4B-Thinking-2507"]


def request(purpose="sampling", prompt=100, cached=0, output=10, started=0, ended=0, **others):
    counts = {"prompt_tokens": prompt, "cached_tokens": cached, "completion_tokens": output}
    return Request(
        purpose=purpose, step=0, branch=0, started=started, ended=ended, **counts, **others
    )


def papers_formula(s, q):
    h, layers = 2560, 36
    return (
        2 * layers * h**2 * (2.5 * s + q / h) + 2 * layers * h * 3 * 9728 * s + 2 * h * 151936 * s
    )


def test_the_exact_formula_agrees_with_torch_s_count():
    sizes = {"hidden_size": 32, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 16}
    config = AutoConfig.for_model(
        "qwen3", vocab_size=50, num_hidden_layers=2, intermediate_size=48, **sizes
    )
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    cache = model(torch.zeros(1, 200, dtype=torch.long), use_cache=True).past_key_values
    with FlopCounterMode(display=False) as counter:
        model(torch.zeros(1, 1, dtype=torch.long), past_key_values=cache)
    exact = Dimensions.of(config).exact(Work.between(200, 201, logits=1))
    assert exact == pytest.approx(counter.get_total_flops(), rel=1e-3)


def test_a_mixture_of_experts_counts_its_active_experts():
    config = AutoConfig.for_model(
        "qwen3_moe",
        **{"hidden_size": 2048, "num_hidden_layers": 48, "head_dim": 128, "vocab_size": 151936},
        **{"num_experts": 128, "num_experts_per_tok": 8, "moe_intermediate_size": 768},
    )
    assert Dimensions.of(config) == KNOWN_MODELS["Qwen/Qwen3-30B-A3B-Thinking-2507"]


def test_computed_flops_follow_the_cache_and_the_estimator_does_not():
    requests = [request(cached=60), request("extraction", 130, 109, 5)]
    flops = price(requests, QWEN, METHODS["cpt"].estimator).paper
    assert flops.prefill == pytest.approx(papers_formula(40, 100**2 - 60**2))
    assert flops.decode == pytest.approx(papers_formula(9, 109**2 - 100**2))
    assert flops.extraction == pytest.approx(papers_formula(25, 134**2 - 109**2))
    assert flops.estimator == pytest.approx(papers_formula(110 + 5, 110**2 + 2 * 130 * 5 + 5**2))


@pytest.mark.parametrize(("method", "second_prompt"), [("deepconf", 110), ("leap", 125)])
def test_the_baselines_estimators_count_each_token_once(method, second_prompt):
    requests = [request(), request(prompt=second_prompt, expected_cached_tokens=109)]
    length = second_prompt + 10
    flops = price(requests, QWEN, METHODS[method].estimator)
    assert flops.paper.estimator == papers_formula(length, length**2)


def test_what_eviction_cost_is_a_part_of_its_own():
    requests = [
        request(cached=20, expected_cached_tokens=99),
        request("extraction", 130, 100, 5, expected_cached_tokens=109),
        request(cached=99, expected_cached_tokens=50),
    ]
    flops = price(requests, QWEN, "whole_chunks").paper
    by_chunk, by_extraction = papers_formula(79, 99**2 - 20**2), papers_formula(9, 109**2 - 100**2)
    assert flops.lost_to_eviction == pytest.approx(by_chunk + by_extraction)
    bar = CostBar.of("", [flops])
    assert bar.prefill == pytest.approx(2 * papers_formula(1, 100**2 - 99**2))
    assert bar.extraction == pytest.approx(papers_formula(25, 134**2 - 109**2))


def test_latency_counts_overlapping_time_once(monkeypatch):
    ledger = Ledger()
    ledger.requests = [
        request(ended=4),
        request(started=1, ended=5),
        request("extraction", started=4, ended=7),
    ]
    monkeypatch.setattr(ledger, "now", iter([6, 9, 10]).__next__)
    with ledger.deduplicating():
        pass
    assert list(ledger.latency().model_dump().values()) == [10, 5, 2, 2, 1]


@pytest.mark.parametrize(
    ("cached", "advice"), [(0, "--disable-radix-cache"), (40, "server.kv_tokens"), (99, None)]
)
def test_missing_hits_come_with_advice(cached, advice):
    warnings = diagnose([request(cached=cached, expected_cached_tokens=99)])
    assert [advice in warning for warning in warnings] == ([True] if advice else [])


def test_estimate_needs_no_server_and_ranks_the_layouts(cpt):
    rows = {row["name"]: row for row in map(json.loads, cpt("estimate", "--json").out.splitlines())}
    names = [
        "per_branch + transcript",
        "prefix + fork",
        "append + fork",
        "hybrid + cue",
        "splice + cue",
    ]
    totals = [rows[name]["flops"]["paper"]["computed"] for name in [*names, "parallel"]]
    assert totals == sorted(totals, reverse=True)
    assert rows["hybrid + cue"]["kv_tokens"] < rows["append + cue"]["kv_tokens"]
    assert rows["parallel"]["kv_bytes"] == rows["parallel"]["kv_tokens"] * 2 * 36 * 8 * 128 * 2
    assert "Modelled" in cpt("estimate").out
