"""What we conclude from a server's own report, and how a report names its devices."""

import pytest

from cpt_sgl.records import Environment
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.server.devices import describe_hardware
from cpt_sgl.server.facts import ServerFacts

POOL = {"max_total_num_tokens": 1000, "context_length": 5000}
GIB = 2**30


@pytest.mark.parametrize(("longest", "context"), [(None, 5000), (993, 999), (994, 5000)])
def test_a_small_pool_is_not_taken_for_the_end_of_the_context(longest, context):
    assert ServerFacts.of(POOL | {"max_req_input_len": longest}).context_length == context


def test_what_a_server_does_not_report_is_as_behind_a_router():
    told, unknown = ServerFacts.of(POOL | {"hicache_ratio": 2}), ServerFacts()
    for facts in (told, unknown):
        assert (facts.host_tokens, facts.state_slots, facts.state_interval) == (0, 0, 256)
        assert (facts.page_size, facts.model_ranks, facts.ranks, len(facts.routes)) == (1, 1, 1, 1)
    assert (told.kv_bytes, unknown.kv_bytes) == (0.01 * GIB, 0)


def test_sizes_are_those_of_the_scheduler_times_its_ranks():
    state = {"memory_usage": {"kvcache": 2}, "max_mamba_cache_size": 40}
    flags = {"tp_size": 2, "pp_size": 3, "dp_size": 5, "hicache_size": 10}
    flags |= {"enable_hierarchical_cache": True}
    facts = ServerFacts.of(POOL | flags | {"internal_states": [state, {}], "api_key": "secret"})
    assert (facts.model_ranks, facts.ranks, facts.kv_bytes) == (6, 30, 60 * GIB)
    # 10 GB are 4.656 times a rank's 2 GiB.
    assert (facts.host_tokens, facts.state_slots, facts.flags) == (4656, 40, POOL | flags)


@pytest.mark.parametrize(
    ("flags", "tokens", "reserve"),
    [
        ({}, 12, 24),
        ({"num_draft_tokens": 4}, 4, 20),
        ({"num_draft_tokens": 4, "ngram_max_bfs_breadth": 1}, 4, 8),
        ({"num_draft_tokens": "4", "eagle_topk": 3, "num_steps": 5}, 4, 30),
    ],
)
def test_speculation_reserves_twice_its_largest_tree(flags, tokens, reserve):
    named = {f"speculative_{name}": value for name, value in flags.items()}
    assert Speculation.of(named) is None
    found = Speculation.of(named | {"speculative_algorithm": "ngram"})
    assert found == Speculation("NGRAM", tokens, reserve)


@pytest.mark.parametrize(
    ("flags", "is_local", "words"),
    [
        ({"device": "cpu", "tp_size": 1}, True, "Xeon, 2 cores"),
        ({"device": "cuda", "tp_size": 1}, True, "1 × H100"),
        ({"device": "cuda", "tp_size": 2, "dp_size": 3}, True, "6 × H100 (tp_size=2, dp_size=3)"),
        ({"device": "cpu"}, False, "1 × cpu on another machine"),
        ({"model_path": "a"}, True, "unknown devices behind a router (3 replicas in use)"),
    ],
)
def test_the_hardware_in_words(flags, is_local, words):
    machine = {"cpu": "Xeon", "cores": 2, "gpus": ["H100", "T4"], "server_is_local": is_local}
    environment = Environment(
        started="", versions={}, server_flags=flags, replicas=3, concurrency=1, **machine
    )
    assert describe_hardware(environment) == words
