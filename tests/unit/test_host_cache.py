"""Choosing a host cache. That it gives back what was evicted is tested on the real server."""

from unittest.mock import MagicMock

import pytest
from transformers import Qwen3NextConfig

from cpt_sgl.errors import ServerError
from cpt_sgl.runs import servers
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.host_cache import choose_host_cache
from cpt_sgl.server.needs import Needs
from tests.support.scripted import settings_for

GIB = 2**30
RANK = {"memory_usage": {"kvcache": 59}}
ONE_GPU = {"max_total_num_tokens": 430_000, "internal_states": [RANK]}
LARGE = ["workload.start_step=6", "workload.stop_step=9"]


@pytest.fixture
def launches(monkeypatch):
    """The host cache of each launch for these jobs. One of more than `most` pools fails."""

    def run(*jobs, most=99, questions=0, info=ONE_GPU, spare=1000):
        ratios = []

        def launch(plan, *_others):
            ratios.append(plan.flags.get("hicache_ratio"))
            server = MagicMock(url="http://127.0.0.1:1", cause_of_death=lambda: None)
            if (ratios[-1] or 0) > most:
                server.wait_until_ready.side_effect = ServerError("cannot pin memory")
            return server

        monkeypatch.setattr(servers, "Server", launch)
        monkeypatch.setattr(servers, "server_info", lambda connection: info)
        monkeypatch.setattr(servers, "spare_host_bytes", lambda: spare * GIB)
        jobs = [settings_for("server.device=cuda", *job) for job in jobs]
        with servers.Servers(None, jobs) as pool:
            for job in jobs:
                with pool.connect(job, questions=questions):
                    pass
        return ratios

    return run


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
    choice = choose_host_cache(need, ServerFacts(kv_tokens=100, kv_bytes=50 * GIB), 0, spare * GIB)
    assert choice.pools == pools
    assert words in choice.reason


@pytest.mark.parametrize(
    ("jobs", "ratios"),
    [
        ([["branches=8"]], [None]),
        ([["branches=8"], LARGE], [None, 3.1]),
        ([["server.host_cache=2"]], [2]),
        ([["server.host_cache=0"]], [None]),
        ([["server.device=cpu"]], [None]),
    ],
)
def test_a_gpu_server_is_launched_again_with_what_its_largest_job_needs(launches, jobs, ratios):
    # These 64 branches need 1.04 M tokens, which with a quarter more are 3.03 pools.
    assert launches(*jobs) == ratios


@pytest.mark.parametrize(
    ("most", "ratios", "words"),
    [(2, [None, 3.1, 1.5], "Trying 1.5 pools."), (1, [None, 3.1, 1.5, None], "without one.")],
)
def test_a_host_cache_that_cannot_be_had_is_halved_and_then_dropped(
    launches, capsys, most, ratios, words
):
    assert launches(LARGE, most=most) == ratios
    said = capsys.readouterr().err
    assert "of 3.1 pools, cannot pin memory" in said
    assert said.strip().endswith(words)


def test_a_size_that_the_user_named_is_never_lowered(launches):
    with pytest.raises(ServerError, match="cannot pin"):
        launches(["server.host_cache=3"], most=2)


def test_it_is_sized_for_the_questions_that_a_service_runs_at_once(launches):
    # Three times 3.03 pools.
    assert launches(LARGE, questions=3) == [None, 9.1]


def test_recurrent_states_are_mirrored_too(launches, tmp_path):
    sizes = {"linear_num_value_heads": 32, "linear_key_head_dim": 128, "linear_value_head_dim": 128}
    Qwen3NextConfig(num_hidden_layers=48, **sizes).save_pretrained(tmp_path)
    info = ONE_GPU | {"internal_states": [{**RANK, "max_mamba_cache_size": 700}]}
    # 36 layers keep 32 × 128 × 128 floats for each of 700 sequences: 49 GiB beside 59 of KV.
    # 80% of 250 GiB holds 1.8 times both, where it would hold the 3.1 pools of KV alone.
    assert launches([*LARGE, f"model.path={tmp_path}"], info=info, spare=250) == [None, 1.8]


@pytest.mark.parametrize(("tp", "dp"), [(1, 1), (2, 1), (8, 1), (4, 2), (1, 4)])
@pytest.mark.slow
def test_sglang_grants_every_rank_its_part_even_if_they_come_one_by_one(monkeypatch, tp, dp):
    from sglang.srt.mem_cache.pool_host import base

    facts, spare = ServerFacts.of(ONE_GPU | {"tp_size": tp, "dp_size": dp}), 246 * tp * dp * GIB
    monkeypatch.setattr(base, "ranks_per_host", lambda: tp)

    def last_rank_fits(pools):
        part = pools * 59 * GIB
        free = spare + base.HICACHE_HOST_MEMORY_RESERVE_BYTES - (tp * dp - 1) * part
        monkeypatch.setattr(base, "available_host_memory_bytes", lambda **_: free)
        return part <= base.host_memory_budget_bytes(part)

    pools = choose_host_cache(10**8, facts, 0, spare).pools
    assert last_rank_fits(pools) is True
    assert last_rank_fits(1.3 * pools) is False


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
