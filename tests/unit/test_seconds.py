"""Each term of the model of time, on a toy model and GPU, worked out by hand."""

from dataclasses import astuple, replace

import pytest
from pytest import approx

from cpt_sgl.cost.formulas import Work
from cpt_sgl.cost.timing import Seconds, Timing
from cpt_sgl.cost.weights import weight_bytes, weight_bytes_read
from cpt_sgl.model.quantisation import Quantisation
from tests.support.toy import EXPERTS, FULL, GPU, RECURRENT, WINDOWED, model_of, server_with

# The weights of the three layers and of the head, and the FLOPs of their products for one token.
WEIGHTS = 3 * 1000 + 11 * 13
PRODUCTS = 2 * WEIGHTS
SHARED = {"attention_backend": "cpt_shared"}


def timing(model=None, args=None, rates=None, **keys):
    return Timing(GPU.replace(**rates or {}), model or model_of(), server_with(args, **keys))


def all_reduces(tokens):
    """Two in each of three layers, of 11 values of 2 bytes for each token."""
    return 2 * 3 * (37 + tokens * 11 * 2 / 4)


def test_seconds_add_up_part_by_part():
    total = Seconds(1, 2, 4, 8) + Seconds(10, 20, 40, 80) * 3
    assert astuple(total) == (31, 62, 124, 248)
    assert total.total == 465
    assert Seconds().total == 0


def test_a_small_step_reads_the_weights_and_a_large_one_computes_with_them():
    assert timing().step(5) == approx(17 + 19 * 5 + 2 * WEIGHTS / 3)
    assert timing().step(50) == approx(17 + 19 * 50 + 50 * PRODUCTS / 70)


def test_four_gpus_share_the_products_and_pay_for_waiting_and_all_reduces():
    expected = 17 + 19 * 5 + 2 * 23 + 2 * WEIGHTS / 3 / 4 + all_reduces(5)
    assert timing(tp_size=4).step(5) == approx(expected)


def test_with_drafts_a_step_computes_more_positions_for_the_same_requests():
    expected = 17 + 43 + (19 + 41) * 20 + 23 + 60 * PRODUCTS / 70 / 2 + all_reduces(60)
    assert timing(drafts=3, tp_size=2).step(20) == approx(expected)
    assert timing(args={"speculative_algorithm": "EAGLE"}).step(50) == timing().step(50)


def test_a_mixture_pays_for_routing_and_reads_the_experts_that_are_hit():
    mixture = timing(model_of((EXPERTS, 2), (FULL, 1)))
    assert mixture.experts(5) == approx(2 * 29 + 5 * 31)
    hit = 4 * (1 - 0.75 ** (5**0.85))
    weights = WEIGHTS + 2 * (hit - 1) * 100
    assert mixture.step(5) == approx(17 + 19 * 5 + 2 * weights / 3 + 2 * 29 + 5 * 31)


def test_four_bit_experts_compute_at_a_third_of_the_rate():
    layer = replace(EXPERTS, active_experts=3)
    model = model_of((layer, 2), quantisation=Quantisation(4.5 / 8))
    products = 2 * 5 * 2 * 3 * 100
    assert timing(model, tp_size=2).experts(5) == approx(2 * 29 + 5 * 31 + 3 * products / 70 / 2)


def test_weights_are_stored_in_their_own_types():
    quantised = model_of(quantisation=Quantisation(feed_forward=0.5, mixer=1.0))
    assert weight_bytes_read(quantised, server_with(), 1) == 3 * (300 + 400) + 2 * 143
    flagged = server_with({"quantization": "fp8"})
    assert weight_bytes_read(model_of(), flagged, 1) == 3000 + 2 * 143
    assert weight_bytes_read(quantised, flagged, 1) == 3 * (300 + 400) + 2 * 143


def test_all_weights_hold_every_expert_and_an_embedding_that_is_not_tied():
    assert weight_bytes(model_of(is_tied=True), server_with()) == 2 * WEIGHTS
    assert weight_bytes(model_of((EXPERTS, 3)), server_with()) == 2 * (WEIGHTS + 143 + 3 * 300)


@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        ({}, 60),
        ({"tp_size": 2}, 30),
        (SHARED, 60),
        ({"rates": {"kv_read_fp8_tb_s": 3e-12}}, 60),
        ({"rates": {"kv_read_fp8_tb_s": 3e-12}, "args": {"kv_cache_dtype": "fp8_e4m3"}}, 40),
        ({"args": {"kv_cache_dtype": "fp8_e4m3"}}, 60),
    ],
)
def test_the_rate_of_kv_reads(options, seconds):
    assert timing(**options).kv_reads(120) == approx(seconds)


def test_only_with_drafts_can_attention_s_arithmetic_take_longer_than_its_reads():
    steps, slow = Work([(2, 5)]), {"attention_tflop_s": 1e-12}
    assert timing(rates=slow).attention_in_steps(steps) == approx(12 * 120 / 2)
    assert timing(drafts=4).attention_in_steps(steps) == approx(12 * 120 / 2)
    assert timing(rates=slow, drafts=4).attention_in_steps(steps) == approx(4 * 2 * 3 * 30 * 12)


def test_a_prefill_computes_products_and_attention_and_pays_for_all_reduces():
    work = Work([(2, 5)], logits=1)
    alone = 2 * (3 * 3000 + 143) / 70 + 2 * 3 * 30 * 12 / 500
    assert timing().prefill(work) == approx(alone)
    assert timing(tp_size=2).prefill(work) == approx(alone / 2 + all_reduces(3))
    assert timing(tp_size=2).prefill(Work()) == 0


def test_a_load_from_the_host_moves_each_token_s_kv_and_no_state():
    model = model_of((FULL, 3), (WINDOWED, 1), (RECURRENT, 2))
    assert timing(model, tp_size=2).host_loads(7) == approx(7 * 160 / 5 / 2)


def test_cpt_shared_reads_once_for_each_tile_and_only_in_full_layers():
    model, once = model_of((FULL, 3), (WINDOWED, 5)), 10 * 120 / 2
    rates = {"attention_tflop_s": 1}
    # 128 query rows are 32 requests of four heads, or 8 with four drafts each.
    assert timing(model, rates=rates, **SHARED).saved_by_sharing(32, 10) == approx(
        (32 - 1 / 0.8) * once
    )
    assert timing(model, rates=rates, **SHARED).saved_by_sharing(33, 10) == approx(
        (33 - 2 / 0.8) * once
    )
    drafting = timing(model, rates=rates, drafts=4, **SHARED)
    assert drafting.saved_by_sharing(33, 10) == approx((33 - 5 / 0.8) * once)
    assert drafting.saved_by_sharing(1, 10) == 0
    assert timing().saved_by_sharing(16, 1000) == 0


def test_cpt_shared_adds_a_pass_to_each_layer():
    model, rates = model_of((FULL, 3)), {"shared_pass_us": 2e6}
    shared, plain = timing(model, rates=rates, **SHARED), timing(model, rates=rates)
    assert shared.step(5) == approx(plain.step(5) + 3 * 2)


def test_sharing_saves_no_arithmetic():
    once, arithmetic = 10 * 120 / 2, 2 * 16 * 10 * 3 * 30
    slow = timing(rates={"attention_tflop_s": 4e-12}, **SHARED)
    assert slow.saved_by_sharing(16, 10) == approx(16 * once - arithmetic / 4 / 0.8)
    assert timing(rates={"attention_tflop_s": 1e-12}, **SHARED).saved_by_sharing(16, 10) == 0


def test_a_cpu_reads_a_large_shared_part_once_for_all():
    on_cpu, once = timing(device="cpu"), 50 * 240 / 2
    assert on_cpu.saved_by_sharing(21, 50) == approx(20 * once)
    assert on_cpu.saved_by_sharing(20, 50) == 0
    drafting = timing(device="cpu", drafts=3, rates={"attention_tflop_s": 10e-12})
    assert drafting.saved_by_sharing(21, 50) == approx(21 * once - 2 * 21 * 3 * 50 * 90 / 10)
