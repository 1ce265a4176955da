"""Settings that GPU servers have: the overlap scheduler, two ranks and a host cache."""

import pytest

from cpt_sgl.client.http_engine import HttpEngine
from experiments.support.harness import serve
from tests.support.real import CHUNKED, INVARIANTS, OVERLAP, running
from tests.support.reference import check_grafts, check_regrafting
from tests.support.small_pool import play_on, prefilled

pytestmark = pytest.mark.xdist_group("like a gpu")

POOL = 1200


@pytest.fixture(scope="module")
def two_ranks(tiny_qwen):
    keys = ("server.tp_size=2", f"server.kv_tokens={POOL}", "server.host_cache=6", OVERLAP, CHUNKED)
    cores = INVARIANTS | {"SGLANG_CPU_OMP_THREADS_BIND": "0|1"}
    with running(tiny_qwen, "server.splice=true", *keys, environment=cores) as server:
        yield server


def test_grafts_agree_with_transformers_on_two_ranks(two_ranks):
    check_grafts(two_ranks)


def test_grafted_kv_comes_back_from_the_host_cache(two_ranks, tmp_path):
    with serve(two_ranks.overrides, tmp_path) as served:
        (request,) = check_regrafting(two_ranks, HttpEngine(served.connection), POOL)
        assert (served.facts.host_tokens, served.facts.flags["hicache_ratio"]) == (6 * POOL, 6)
    assert (request.cached_tokens, request.host_tokens) == (178, 178)


def test_with_a_host_cache_splice_costs_what_it_does_on_a_roomy_pool(two_ranks, tmp_path):
    run, logged = play_on(two_ranks, "splice + cue", tmp_path)
    assert prefilled(run) == pytest.approx(logged, rel=0.02)
    assert run.result.usage.host_tokens > 0
    assert run.result.warnings == []
    assert run.flops.lost_to_eviction < 0.02 * run.flops.computed
