from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoConfig

from cpt_sgl.runtime.cpu import cascade, saving
from cpt_sgl.runtime.cpu.draw import draw
from cpt_sgl.runtime.sharing.plan import Plan, Planner, Span
from cpt_sgl.runtime.splice.support import model_obstacles, server_obstacles
from tests.support.batches import random_batch

PROBS = torch.tensor([0.05, 0.4, 0.1, 0.3, 0.15])


@pytest.mark.parametrize("least_saving", [0, 250, 10**6])
@pytest.mark.parametrize("seed", range(8))
def test_the_cpu_s_decode_equals_plain_attention(seed, least_saving, monkeypatch):
    monkeypatch.setattr(saving, "LEAST_SAVING", least_saving)
    batch = random_batch(seed, kv_heads=2, group=3, size=8)
    contexts = [batch.context(row) for row in range(len(batch.members))]
    reads = cascade.locate(Planner().plan(batch.members), contexts, batch.keys.shape, 3)
    queries = batch.queries.unflatten(1, (2, 3))
    results = cascade.decode(queries, batch.keys, batch.values, reads, batch.scale)
    torch.testing.assert_close(results.flatten(1, 2), batch.expected())


def test_the_cpu_reads_a_prompt_and_its_grafts_in_one_call_and_small_spans_with_the_rest():
    contexts, everyone = torch.arange(4000).view(4, 1000), (0, 1, 2, 3)
    spans = [Span(everyone, 0, 40), Span((0, 1), 40, 500), Span(everyone, 500, 800, is_graft=True)]
    reads = cascade.locate(Plan.of(spans, 4), list(contexts), torch.Size([4000, 1, 8]), 1)
    ((shared,), (bucket,)) = reads.shared, reads.buckets
    assert shared.slots.tolist() == [*range(40), *range(500, 800)]
    assert bucket.vectors[1].tolist() == [*range(1040, 1500), *range(1800, 2000)]


def draws(probs, count, top_k=1 << 30, top_p=1.0, min_p=0.0, first_seed=0):
    limits = (torch.full((count,), value) for value in (top_k, top_p, min_p))
    seeds = torch.arange(count) + first_seed
    return draw(probs.expand(count, -1), *limits, seeds, torch.zeros(count, dtype=torch.long))


@pytest.mark.parametrize(
    ("limits", "kept"),
    [
        ({}, [0, 1, 2, 3, 4]),
        ({"top_k": 2}, [1, 3]),
        ({"top_p": 0.8}, [1, 3, 4]),
        ({"min_p": 0.2}, [1, 2, 3, 4]),
    ],
)
def test_draws_follow_the_filtered_distribution(limits, kept):
    counts = Counter(draws(PROBS, 20_000, **limits).tolist())
    assert sorted(counts) == kept
    expected = (PROBS[kept] / PROBS[kept].sum()).tolist()
    assert [counts[token] / 20_000 for token in kept] == pytest.approx(expected, abs=0.015)


def test_a_flat_distribution_is_not_cut_to_the_first_candidates():
    assert len(set(draws(torch.full((1000,), 0.001), 3000).tolist())) > 900


def test_a_draw_does_not_depend_on_the_batch():
    assert draws(PROBS, 50)[20:].tolist() == draws(PROBS, 30, first_seed=20).tolist()


@pytest.mark.parametrize(
    ("changes", "rotary", "obstacle"),
    [
        ({}, "RotaryEmbedding", None),
        ({}, "YaRNScalingRotaryEmbedding", "plain RoPE"),
        ({"use_sliding_window": True, "sliding_window": 8}, "RotaryEmbedding", "sliding-window"),
        ({"layer_types": ["linear_attention"] * 32}, "RotaryEmbedding", "linear-attention"),
        ({"architectures": ["GPT2LMHeadModel"]}, "RotaryEmbedding", "GPT2"),
    ],
)
def test_models_that_cannot_be_grafted(changes, rotary, obstacle):
    config = AutoConfig.for_model("qwen3", **{"architectures": ["Qwen3ForCausalLM"]} | changes)
    found = [obstacle in text for text in model_obstacles(config, [rotary])]
    assert found == ([True] if obstacle else [])


def test_servers_that_cannot_graft():
    pool = SimpleNamespace(dtype=torch.float8_e4m3fn)
    scheduler = SimpleNamespace(
        token_to_kv_pool_allocator=SimpleNamespace(get_kvcache=lambda: pool),
        page_size=1,
        tree_cache=SimpleNamespace(disable=True),
        enable_hicache_storage=False,
        enable_lora=False,
        spec_algorithm=SimpleNamespace(is_none=lambda: True),
        disaggregation_mode=SimpleNamespace(value="null"),
    )
    quantised, uncached = server_obstacles(scheduler)
    assert "quantised" in quantised
    assert "radix cache off" in uncached
