"""Choosing a host cache. That it gives back what was evicted is tested on the real server."""

from unittest.mock import MagicMock

import pytest

from cpt_sgl.runs import servers
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.host_cache import choose_host_cache
from cpt_sgl.server.needs import Needs
from tests.support.scripted import settings_for

GIB = 2**30
ONE_GPU = {"max_total_num_tokens": 430_000, "internal_states": [{"memory_usage": {"kvcache": 59}}]}


@pytest.mark.parametrize(
    ("need", "spare", "pools", "words"),
    [
        (100, 1000, 0, "No host cache:"),
        (400, 1000, 5, "5 pools (250 GiB)"),
        (400, 125, 2, "It would take 5, but only 125 GiB"),
        (400, 60, 0, "only 60 GiB"),
    ],
)
def test_it_is_sized_to_the_need_and_to_the_spare_memory(need, spare, pools, words):
    choice = choose_host_cache(need, 100, 50 * GIB, spare * GIB)
    assert (choice.pools, words in choice.reason) == (pools, True)


@pytest.mark.parametrize(
    ("jobs", "ratios"),
    [
        ([["branches=8"]], [None]),
        ([["branches=8"], ["workload.start_step=6", "workload.stop_step=9"]], [None, 3.1]),
        ([["server.host_cache=2"]], [2]),
        ([["server.host_cache=0"]], [None]),
        ([["server.device=cpu"]], [None]),
    ],
)
def test_a_gpu_server_is_launched_again_with_what_its_largest_job_needs(monkeypatch, jobs, ratios):
    launch = MagicMock(
        return_value=MagicMock(url="http://127.0.0.1:1", cause_of_death=lambda: None)
    )
    monkeypatch.setattr(servers, "Server", launch)
    monkeypatch.setattr(servers, "server_info", lambda connection: ONE_GPU)
    monkeypatch.setattr(servers, "spare_host_bytes", lambda: 1000 * GIB)
    jobs = [settings_for("server.device=cuda", *job) for job in jobs]
    with servers.Servers(None, jobs) as pool:
        for job in jobs:
            with pool.connect(job):
                pass
    # These 64 branches need 1.04 M tokens, which with a quarter more are 3.03 pools.
    assert [call.args[0].flags.get("hicache_ratio") for call in launch.call_args_list] == ratios


def test_the_user_s_own_cache_flags_are_left_alone():
    own = settings_for("server.device=cuda", "+server.args.enable_hierarchical_cache=true")
    assert not plan_server(own, Needs()).sizes_host_cache


@pytest.mark.parametrize(
    ("sizes", "replicas", "ranks"),
    [
        ({"tp_size": 4}, 1, 4),
        ({"tp_size": 2, "dp_size": 3}, 3, 6),
        ({"tp_size": 8, "attn_dp_size": 4}, 4, 8),
    ],
)
def test_replicas_are_counted_by_their_caches(sizes, replicas, ranks):
    facts = ServerFacts.of(ONE_GPU | sizes)
    assert (len(facts.routes), facts.kv_bytes) == (replicas, ranks * 59 * GIB)
