"""`cpt doctor` on a bfloat16 server with the overlap scheduler, and each of its checks failing."""

import json
from pathlib import Path

import pytest

from cpt_sgl.doctor import serving
from experiments.support.harness import with_hook
from tests.support.command import json_lines
from tests.support.proxy import proxy
from tests.support.real import INVARIANTS, OVERLAP, running
from tests.support.small_pool import play_on

pytestmark = pytest.mark.xdist_group("doctor")

KEY = "open-sesame"
CACHE = ["a repeated prompt hits", "a board is computed once", "a fork finds its branch"]
HOST, ABORT, GRAFT = "the host cache gives back", "an abort ends a request", "a graft is right"
POOL = "the pool holds the run"


@pytest.fixture(scope="module")
def sabotage(tmp_path_factory):
    return tmp_path_factory.mktemp("sabotage") / "on"


@pytest.fixture(scope="module")
def server(tiny_qwen, sabotage):
    keys = ("+server.args.dtype=bfloat16", "server.kv_tokens=4000", "server.host_cache=3", OVERLAP)
    hook = with_hook(Path(__file__).parents[1] / "support" / "sabotage")
    environment = INVARIANTS | hook | {"CPT_TEST_SABOTAGE": str(sabotage)}
    with running(tiny_qwen, "server.splice=true", *keys, environment=environment) as started:
        yield started


@pytest.fixture
def doctor(cpt, server):
    def run(*keys):
        done = cpt(
            "doctor", "--json", *server.overrides, "method=splice_cue", "max_tokens=32", *keys
        )
        assert KEY not in done.out + done.err
        return done.code, {line["check"]: line for line in json_lines(done.out)}

    return run


def having(status, checks):
    return [name for name, line in checks.items() if line["status"] == status]


def test_a_sound_server_passes_and_its_rates_serve_an_estimate(doctor, cpt, tiny_qwen, tmp_path):
    code, checks = doctor(f"server.api_key={KEY}")
    assert (code, having("failure", checks)) == (0, [])
    assert {*CACHE, HOST, ABORT, GRAFT, POOL} <= set(having("ok", checks))
    assert checks["server"]["details"]["server_flags"]["dtype"] == "bfloat16"
    (tmp_path / "hardware").mkdir()
    (tmp_path / "hardware" / "mine.yaml").write_text(
        json.dumps(checks["rates"]["details"]["hardware"])
    )
    keys = ("model=demo", f"model.path={tiny_qwen}", "method=splice_cue", "max_tokens=32")
    keys += ("hardware=mine", "+server.args.dtype=bfloat16", "server.kv_tokens=4000")
    rows = json_lines(cpt("estimate", "-cd", tmp_path, *keys, "server.host_cache=3", "--json").out)
    (seconds,) = (row["seconds"]["total"] for row in rows if row["name"] == "splice + cue")
    # The samples have three problems.
    assert float(checks["duration"]["value"].split()[1]) == pytest.approx(3 * seconds, abs=0.6)


def test_the_host_cache_passes_when_prompts_begin_alike_as_in_a_large_flood(
    doctor, monkeypatch, short_stopwatch
):
    """A GPU's pool takes more prompts to fill than there are tokens to begin them with."""
    monkeypatch.setattr(serving, "FILLER", range(20, 24))
    # The client is told of a smaller pool than the one that it must fill.
    _, checks = doctor("method=parallel", "server.kv_tokens=2000")
    assert checks[HOST]["status"] == "ok"


def test_a_pool_that_cannot_hold_a_branch_fails_whatever_the_host_cache_holds(
    doctor, short_stopwatch
):
    # 3,990 tokens fit, but not with the prompt. The host cache holds 12,000.
    code, checks = doctor("method=parallel", "branches=1", "max_tokens=3990")
    assert (code, having("failure", checks)) == (1, [POOL])
    assert "Lower max_tokens" in checks[POOL]["advice"]


def test_wrong_kv_fails_and_a_small_pool_or_a_long_run_warns(doctor, sabotage, short_stopwatch):
    sabotage.touch()
    try:
        code, checks = doctor(
            "branches=4096", "repeats=1000", "max_tokens=2000", "method.step_tokens=500"
        )
    finally:
        sabotage.unlink()
    assert (code, having("failure", checks)) == (1, [HOST, GRAFT])
    assert "not what was stored" in checks[HOST]["advice"]
    assert {POOL, "duration"} <= set(having("warning", checks))


def test_a_cache_that_never_hits_and_an_abort_that_is_lost_fail(
    doctor, server, monkeypatch, short_stopwatch
):
    def forget(body):
        body["extra_key"] = str(body["rid"])
        body["rid"] = "another-" + body["rid"]

    monkeypatch.setattr(serving, "ABORT_SECONDS", 1)
    with proxy(server.url, forget) as forgetful:
        code, checks = doctor("method=parallel", f"server.url={forgetful.url}")
        server.send("/abort_request", {"abort_all": True})
    assert (code, having("failure", checks)) == (1, [*CACHE, HOST, ABORT])
    assert all(checks[name]["advice"] for name in having("failure", checks))


def test_a_missing_server_or_dataset_fails(doctor, tmp_path):
    code, checks = doctor(
        "server.url=" + closed_url(), "server.retries=0", f"dataset.path={tmp_path}/x.csv"
    )
    assert (code, having("failure", checks)) == (1, ["dataset", "server"])


def closed_url():
    with proxy("") as closed:
        return closed.url


def test_the_cache_counts_hold_in_bfloat16(server, tmp_path):
    run, _ = play_on(server, "splice + cue", tmp_path, "server.kv_tokens=1200")
    assert (run.result.usage.graft_fallbacks, run.result.warnings) == (0, [])
    assert run.flops.lost_to_eviction < 0.02 * run.flops.computed
