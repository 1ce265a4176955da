import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoConfig, AutoModelForCausalLM

from cpt_sgl.client.cache_rules import CacheRules
from cpt_sgl.client.engine import Prompt, Reply
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.cost.diagnosis import diagnose
from cpt_sgl.cost.flops import price
from cpt_sgl.cost.formulas import Work, exact_flops, kv_bytes
from cpt_sgl.methods.catalogue import METHODS
from cpt_sgl.model.architecture import KNOWN_MODELS, Architecture, architecture_of
from cpt_sgl.model.layers import Keys, describe_layer
from cpt_sgl.model.quantisation import Quantisation
from cpt_sgl.records import Request
from cpt_sgl.report.figures import CostBar
from tests.support.scripted import settings_for

QWEN = Architecture.of(KNOWN_MODELS["Qwen/Qwen3-4B-Thinking-2507"])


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


def one_sequence(model, start, end):
    return exact_flops(model, Work([(start, end)], logits=end - start))


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        ("qwen3", {}),
        (
            "gemma3_text",
            {"sliding_window": 16, "layer_types": ["sliding_attention", "full_attention"]},
        ),
    ],
)
def test_the_exact_formula_agrees_with_torch_s_count(kind, sizes):
    sizes |= {"hidden_size": 32, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 16}
    config = AutoConfig.for_model(
        kind, vocab_size=50, num_hidden_layers=2, intermediate_size=48, **sizes
    )
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    cache = model(torch.zeros(1, 200, dtype=torch.long), use_cache=True).past_key_values
    with FlopCounterMode(display=False) as counter:
        model(torch.zeros(1, 1, dtype=torch.long), past_key_values=cache)
    exact = one_sequence(Architecture.of(config.to_dict()), 200, 201)
    assert exact == pytest.approx(counter.get_total_flops(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "flops", "gigabytes"),
    [
        ("Qwen3-4B-Thinking-2507", 7.60e14, 5.74),
        ("Qwen3-30B-A3B", 8.32e14, 3.83),
        ("gpt-oss-20b", 4.31e14, 0.96),
        ("gemma-3-4b", 3.42e14, 0.92),
        ("DeepSeek-R1", 6.63e15, 2.73),
        ("Qwen3-Next-80B", 4.31e14, 1.03),
        ("Qwen3.5-35B-A3B", 3.57e14, 0.86),
        ("NVIDIA-Nemotron-3-Nano-30B-A3B-BF16", 3.28e14, 0.29),
        # 50 windows of 1,024 tokens with 16 heads of 256, and 10 full layers with 4 heads of 512.
        ("Gemma-4-31B-IT-NVFP4", 2.95e15, 4.03),
        ("gemma-4-26B-A4B", 4.37e14, 1.007),
    ],
)
def test_real_configs_cost_what_their_weights_and_spans_do(real_models, name, flops, gigabytes):
    settings = settings_for()
    model = architecture_of(settings.model.replace(path=str(real_models / "configs" / name)))
    assert one_sequence(model, 0, 38_912) == pytest.approx(flops, rel=0.05)
    assert kv_bytes(model, 38_912, 1, settings.server) / 1e9 == pytest.approx(gigabytes, rel=0.05)
    assert model.warnings() == []


@pytest.mark.parametrize(
    ("path", "flops"),
    [("Qwen/Qwen3-30B-A3B-Thinking-2507", 8.32e14), ("openai/gpt-oss-20b", 4.31e14)],
)
def test_presets_need_no_download(path, flops):
    model = Architecture.of(KNOWN_MODELS[path])
    assert one_sequence(model, 0, 38_912) == pytest.approx(flops, rel=0.01)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("Qwen/Qwen3-4B-Thinking-2507", "Qwen3-4B-Thinking-2507"),
        ("Qwen/Qwen3-30B-A3B-Thinking-2507", "Qwen3-30B-A3B"),
        ("openai/gpt-oss-20b", "gpt-oss-20b"),
    ],
)
def test_a_preset_has_the_shape_of_its_real_config(real_models, path, name):
    real = architecture_of(settings_for().model.replace(path=str(real_models / "configs" / name)))
    ours = Architecture.of(KNOWN_MODELS[path])
    assert (ours.layers, ours.hidden, ours.vocabulary) == (
        real.layers,
        real.hidden,
        real.vocabulary,
    )


@pytest.mark.parametrize(
    ("path", "kibibytes"),
    [
        ("Qwen/Qwen3-0.6B", 112),
        ("Qwen/Qwen3-4B-Thinking-2507", 144),
        ("Qwen/Qwen3-8B", 144),
        ("Qwen/Qwen3-30B-A3B-Thinking-2507", 96),
        ("HuggingFaceTB/SmolLM3-3B", 72),
    ],
)
def test_a_preset_s_token_takes_its_known_kv_memory(path, kibibytes):
    model, settings = Architecture.of(KNOWN_MODELS[path]), settings_for("server.device=cuda")
    assert kv_bytes(model, 1, 1, settings.server) == 1024 * kibibytes


@pytest.mark.parametrize(
    ("key", "heads", "size"),
    [
        ("server.tp_size=2", 4, 2),
        ("server.tp_size=8", 8, 2),
        ("+server.args.kv_cache_dtype=fp8_e4m3", 4, 1),
    ],
)
def test_kv_memory_follows_the_ranks_and_the_cache_s_type(key, heads, size):
    model = Architecture.of(KNOWN_MODELS["Qwen/Qwen3-30B-A3B-Thinking-2507"])
    assert kv_bytes(model, 1000, 1, settings_for(key).server) == 1000 * 48 * 2 * heads * 128 * size


def mixer_products(**config):
    layer = describe_layer(Keys({"hidden_size": 10, "intermediate_size": 7} | config), 0)
    return layer.per_token - layer.feed_forward


@pytest.mark.parametrize(("keys_are_values", "products"), [(False, 600), (True, 540)])
def test_a_layer_that_takes_its_keys_for_values_saves_one_projection(keys_are_values, products):
    # Queries and output have 10 × 24 weights each, keys and values 10 × 6.
    heads = {"num_attention_heads": 8, "num_key_value_heads": 2, "head_dim": 3}
    assert mixer_products(**heads, attention_k_eq_v=keys_are_values) == products


def test_a_gated_delta_rule_pays_for_its_projections_and_its_state():
    heads = {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
    sizes = {"linear_key_head_dim": 3, "linear_value_head_dim": 5}
    queries_and_keys, values_gate_and_output, decay_and_rate = 2 * 60, 3 * 200, 2 * 40
    expected = queries_and_keys + values_gate_and_output + decay_and_rate + 3 * (4 * 3 * 5)
    assert mixer_products(layer_types=["linear_attention"], **heads, **sizes) == expected


@pytest.mark.parametrize(
    ("config", "bits"),
    [
        ({"quant_method": "mxfp4"}, 4.5),
        ({"quant_method": "awq"}, 4.5),
        ({"quant_method": "gptq", "bits": 8}, 8),
        ({"quant_method": "fp8"}, 8),
        ({"config_groups": {"all": {"weights": {"num_bits": 4}}}}, 4.5),
    ],
)
def test_a_quantised_weight_s_size_follows_from_its_method_or_its_bits(config, bits):
    assert Quantisation.of(config).feed_forward == bits / 8


def test_an_unknown_architecture_is_called_approximate():
    (warning,) = Architecture.of(KNOWN_MODELS["demo:smollm2"] | {"model_type": "novel"}).warnings()
    assert "novel" in warning and "approximate" in warning


@pytest.mark.parametrize(
    ("rules", "reused"),
    [
        (CacheRules(), [10, 10, 6]),
        (CacheRules(has_windows=True), [10, 10, 0]),
        (CacheRules(state_interval=4), [8, 0, 0]),
    ],
)
def test_expected_hits_follow_the_model_s_layers(rules, reused):
    cached = tuple(range(10))
    longer, same, forked = (*cached, 99), cached, (*cached[:6], 99)
    assert [rules.reusable(tokens, cached) for tokens in (longer, same, forked)] == reused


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


def test_the_ledger_expects_a_hit_on_all_but_the_last_token_of_a_reply():
    ledger, prompt = Ledger(), Prompt((1, 2, 3), "sampling", branch=0)
    reply = Reply((4, 5, 6, 7), "", stopped=False, prompt_tokens=3, cached_tokens=0)
    ledger.record(prompt, reply, expected=0, started=0)
    longer = (1, 2, 3, 4, 5, 6, 7, 8, 9)
    assert ledger.expected_hit(Prompt(longer, "sampling", branch=0)) == 6
    assert ledger.expected_hit(Prompt(longer, "sampling", branch=1)) == 0


def test_a_branch_s_waits_are_added_to_its_next_request_only():
    ledger, prompt = Ledger(), Prompt((1,), "sampling", branch=0)
    ledger.note_wait(prompt, 0.25)
    ledger.note_wait(prompt, 0.5)
    for _ in range(2):
        ledger.record(prompt, Reply((), "", False, 1, 0), expected=0, started=0)
    assert [each.waited for each in ledger.requests] == [0.75, 0]


@pytest.mark.parametrize(
    ("cached", "advice"), [(0, "--disable-radix-cache"), (40, "server.kv_tokens"), (99, None)]
)
def test_missing_hits_come_with_advice(cached, advice):
    warnings = diagnose([request(cached=cached, expected_cached_tokens=99)])
    assert [advice in warning for warning in warnings] == ([True] if advice else [])
