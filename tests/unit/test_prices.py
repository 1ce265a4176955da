"""FLOPs, KV bytes and totals of a toy model, each worked out by hand."""

import pytest
from pytest import approx

from cpt_sgl.cost.diagnosis import diagnose
from cpt_sgl.cost.flops import price, weighted_sum
from cpt_sgl.cost.formulas import (
    Work,
    as_served,
    exact_flops,
    kv_bytes,
    kv_bytes_read,
    own_type_bytes,
    paper_flops,
    value_bytes,
)
from cpt_sgl.cost.usage import kv_read_bytes, tokens_per_step, total_usage, usage_of
from cpt_sgl.model.quantisation import Quantisation
from cpt_sgl.records import Usage
from tests.support.toy import FULL, RECURRENT, WINDOWED, model_of, request, server_with

MODEL, MIXED = model_of(), model_of((FULL, 3), (WINDOWED, 5), (RECURRENT, 2))


def flops(start, end, logits):
    """Position p sees p + 1 keys."""
    keys = sum(range(start + 1, end + 1))
    return 2 * (3 * 1000 * (end - start) + 3 * 30 * keys + 11 * 13 * logits)


def test_work_adds_up_its_spans():
    work = Work()
    work.add(2, 5, logits=1)
    work.add(7, 7, logits=2)
    work.add(9, 8)
    work.add(0, 6, times=1.5)
    assert work.spans == [(2, 5), (0, 6)]
    assert (work.tokens, work.logits) == (3 + 1.5 * 6, 3)
    assert work.pairs() == (3 + 4 + 5) + 1.5 * (1 + 2 + 3 + 4 + 5 + 6)
    assert work.pairs(window=4) == (3 + 4 + 4) + 1.5 * (1 + 2 + 3 + 4 + 4 + 4)


def test_the_exact_formula_counts_each_kind_of_layer():
    products = 3 * (8 * 1000 + 2 * 500) + 2 * 11 * 13
    attention = 30 * (3 * (3 + 4 + 5) + 5 * (3 + 4 + 4))
    assert exact_flops(MIXED, Work([(2, 5)], logits=2)) == 2 * (products + attention)


def test_the_paper_s_formula():
    s, q, h = 3, 5**2 - 2**2, 11
    expected = 2 * 3 * (h * h * 2.5 * s + h * q + 3 * h * 7 * s) + 2 * h * 13 * s
    assert paper_flops(MODEL, Work([(2, 5)], logits=1)) == expected


def test_kv_memory_keeps_a_window_and_a_state_for_each_sequence():
    assert kv_bytes(MIXED, 100, 6, server_with()) == 40 * (3 * 100 + 5 * 24) + 2 * 9 * 6 * 4
    assert kv_bytes(MIXED, 10, 6, server_with()) == 40 * (3 * 10 + 5 * 10) + 2 * 9 * 6 * 4
    assert kv_bytes(MODEL, 10, 1, server_with(tp_size=8)) == 3 * 10 * 8 * 10 * 2


def test_a_step_reads_its_context_its_window_and_its_state():
    expected = 40 * (3 * (3 + 4 + 5) + 5 * (3 + 4 + 4)) + 3 * 2 * 9 * 4
    assert kv_bytes_read(MIXED, Work([(2, 5)]), server_with()) == expected


@pytest.mark.parametrize(
    ("device", "args", "own", "cached"),
    [
        ("cuda", {}, 2, 2),
        ("cpu", {}, 4, 4),
        ("cpu", {"dtype": "bfloat16"}, 2, 2),
        ("cuda", {"dtype": "float32", "kv_cache_dtype": "auto"}, 4, 4),
        ("cuda", {"kv_cache_dtype": "fp8_e5m2"}, 2, 1),
        ("cpu", {"kv_cache_dtype": "nvfp4"}, 4, 0.5),
    ],
)
def test_the_bytes_of_a_value(device, args, own, cached):
    server = server_with(args, device=device)
    assert (own_type_bytes(server), value_bytes(server)) == (own, cached)


@pytest.mark.parametrize(
    ("asks", "own", "reported", "kind"),
    [
        (True, None, {}, "fp8_e4m3"),
        (True, "bf16", {}, "bf16"),
        (True, "bf16", {"kv_cache_dtype": "auto"}, "fp8_e4m3"),
        (False, "auto", {}, "auto"),
    ],
)
def test_the_cache_s_type_is_the_server_s_word_or_the_checkpoint_s(asks, own, reported, kind):
    model = model_of(quantisation=Quantisation(asks_for_fp8_cache=asks))
    served = as_served(server_with({"kv_cache_dtype": own}), model, reported)
    assert served.flags["kv_cache_dtype"] == kind


def test_each_request_s_flops_go_to_their_own_part():
    requests = [
        request(20, 0, 0, "warmup", branch=None),
        request(30, 20, 5, expected_cached_tokens=26),
        request(50, 31, 3, "extraction", expected_cached_tokens=34),
        request(60, 59, 1, expected_cached_tokens=40),
    ]
    cost = price(requests, MODEL, "whole_chunks").exact
    assert cost.prefill == flops(0, 20, 0) + flops(20, 30, 1) + flops(59, 60, 1)
    assert cost.decode == flops(30, 34, 4)
    assert cost.extraction == flops(31, 52, 3)
    assert cost.computed == cost.prefill + cost.decode + cost.extraction
    assert cost.saved_by_cache == flops(0, 20, 0) + flops(0, 31, 0) + flops(0, 59, 0)
    assert cost.lost_in_extraction == flops(31, 34, 0)
    assert cost.lost_to_eviction == flops(20, 26, 0) + flops(31, 34, 0)


def test_drafts_count_as_positions_spread_over_the_output():
    drafted = request(30, 29, 7, verify_steps=3, drafts=9)
    assert price([drafted], MODEL, "whole_chunks").exact.decode == 2 * flops(30, 36, 6)
    assert kv_read_bytes([drafted], MODEL, server_with()) == 120 * sum(range(31, 37)) / 2
    cut_short = request(30, 29, 1, verify_steps=1, drafts=3)
    assert price([cut_short], MODEL, "whole_chunks").exact.decode == flops(0, 0, 4)


def test_the_estimator_prefills_each_chunk_once_and_no_extraction():
    requests = [
        request(10, 9, 4),
        request(14, 13, 2),  # The second slice of that chunk.
        request(25, 15, 3, "extraction"),
        request(16, 15, 5, step=1),
        request(16, 15, 9, step=2, aborted=True),
        request(16, 15, 0, "warmup", step=2),
        request(10, 9, 6, branch=1),
    ]
    cost = price(requests, MODEL, "whole_chunks").exact
    assert cost.estimator_extraction == flops(25, 28, 3)
    sampling = flops(0, 16, 6) + flops(0, 21, 5) + flops(0, 16, 6)
    assert cost.estimator == sampling + flops(25, 28, 3)


def test_the_estimator_takes_a_trace_as_one_request():
    requests = [request(10, 9, 4), request(14, 13, 2), request(10, 9, 1, branch=1)]
    cost = price(requests, MODEL, "whole_traces").exact
    assert cost.estimator == flops(0, 16, 6) + flops(0, 11, 1)


def test_the_estimator_takes_a_history_as_cached_up_to_what_was_inserted():
    requests = [
        request(10, 0, 4, expected_cached_tokens=9),
        request(20, 0, 2, expected_cached_tokens=18),
        request(30, 0, 3, expected_cached_tokens=16),  # Its end was cut away.
        request(25, 0, 1, expected_cached_tokens=40),
    ]
    expected = flops(0, 14, 4) + flops(14, 22, 2) + flops(17, 33, 3) + flops(25, 26, 1)
    assert price(requests, MODEL, "cached_history").exact.estimator == expected


def test_a_weighted_sum_keeps_the_two_formulas_apart():
    one, other = (price([request(n, 0, 3)], MODEL, "whole_chunks") for n in (10, 20))
    unknown = one.replace(exact=one.exact.replace(lost_to_eviction=None))
    total = weighted_sum([(2, unknown), (0.5, other)])
    assert total.exact.prefill == 2 * flops(0, 10, 1) + 0.5 * flops(0, 20, 1)
    assert total.paper.decode == 2 * one.paper.decode + 0.5 * other.paper.decode
    assert total.exact.lost_to_eviction == 0


def test_usage_sums_each_count():
    counts = {"retractions": 2, "host_tokens": 3, "graft_fallbacks": 4, "drafts": 5}
    requests = [request(10, 7, 6, retries=["a"], waited=0.5, **counts), request(20, 1, 3)]
    usage = usage_of(requests)
    tokens = {"prompt_tokens": 30, "cached_tokens": 8, "completion_tokens": 9}
    assert usage == Usage(**tokens, requests=2, retries=1, waits=1, **counts)
    assert total_usage([usage, usage]) == usage_of(requests * 2)


def test_tokens_a_step_are_those_of_drafted_requests_after_their_first():
    drafted = [request(9, 0, 8, verify_steps=3), request(9, 0, 4, verify_steps=1)]
    assert tokens_per_step([*drafted, request(9, 0, 50)]) == approx(10 / 4)
    assert tokens_per_step([request(9, 0, 50)]) is None


@pytest.mark.parametrize(("output", "keys"), [(0, 0), (1, 0), (2, 10), (3, 10 + 11)])
def test_the_first_token_reads_no_kv_in_a_decode_step(output, keys):
    assert kv_read_bytes([request(9, 0, output)], MODEL, server_with()) == 120 * keys


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({"cached": 90}, None),
        ({"cached": 89}, "fell 11% below"),
        ({"cached": 0}, "No request hit the cache"),
        ({"cached": 0, "expected_cached_tokens": 0}, None),
        ({"retractions": 3}, "retracted requests 3 times"),
        ({"graft_fallbacks": 2}, "2 grafts fell back"),
        ({"retries": ["a", "b"]}, "2 attempts failed"),
    ],
)
def test_each_fault_in_a_ledger_gets_its_own_warning(counts, words):
    warnings = diagnose(
        [request(200, output=1, **{"cached": 100, "expected_cached_tokens": 100} | counts)]
    )
    assert len(warnings) == (0 if words is None else 1)
    assert all(words in warning for warning in warnings)


def test_a_better_hit_than_expected_makes_up_for_no_miss():
    requests = [request(200, hit, 1, expected_cached_tokens=100) for hit in (50, 190)]
    assert "fell 25% below" in diagnose(requests)[0]
