"""A Llama server with an API key and a KV pool that is far too small."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from cpt_sgl.client.engine import Decoding, Grafts, Prompt
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.session import Session
from cpt_sgl.cost.usage import usage_of
from cpt_sgl.errors import CancelledError
from experiments.support.harness import serve
from experiments.support.tiny import save_model
from tests.support.command import summary_of, wait_for
from tests.support.real import CHUNKED, fresh, running, tokens
from tests.support.reference import check_attention, check_grafts, check_regrafting
from tests.support.small_pool import play_branch_by_branch, play_on, prefilled

pytestmark = pytest.mark.xdist_group("llama")

KEY, POOL = "open-sesame", 1500


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    model = save_model(tmp_path_factory.mktemp("llama"), "llama")
    with running(
        model, "server.splice=true", CHUNKED, f"server.kv_tokens={POOL}", key=KEY
    ) as server:
        yield server


@pytest.fixture
def run(cpt, llama, tmp_path):
    common = [*llama.overrides, f"output_dir={tmp_path}", "method=parallel", "dataset.limit=1"]
    return lambda *overrides: cpt("run", *common, *overrides)


def test_attention_agrees_with_transformers(llama):
    check_attention(llama)


def test_grafts_agree_with_transformers(llama):
    check_grafts(llama)


def test_many_rounds_of_grafts_with_evictions_and_aborts_leak_no_slot(llama, tmp_path):
    def problem(engine, seed):
        head, random = tuple(tokens(40, seed)), Random(seed)
        bodies, spans = [()] * 8, [()] * 8
        with Session(engine, seed) as session, ThreadPoolExecutor(8) as threads:

            def think(branch):
                prompt = Prompt(
                    head + bodies[branch], "sampling", 0, branch, Grafts(40, spans[branch])
                )
                bodies[branch] += session.generate(
                    prompt, Decoding(25, 1.0, ignore_eos=True)
                ).tokens
                prompt = Prompt(head + bodies[branch], "warmup", 0, branch, prompt.grafts)
                session.generate(prompt, Decoding(0))

            for step in range(6):
                thoughts = [threads.submit(think, branch) for branch in range(8)]
                if seed % 2 and step == 3:
                    wait_for(llama.busy)
                    session.cancel()
                    assert any(isinstance(t.exception(), CancelledError) for t in thoughts)
                    break
                assert not any(thought.exception() for thought in thoughts)
                notes = tuple(tokens(random.randrange(5, 40), f"{seed} {step}"))
                session.generate(Prompt(head + notes, "warmup", grafts=Grafts(40)), Decoding(0))
                for branch, body in enumerate(bodies):
                    spans[branch] += ((40 + len(body), 40 + len(body) + len(notes)),)
                    bodies[branch] += (*notes, 7)
        return session.ledger.requests

    with serve([*llama.overrides, f"server.api_key={KEY}"], tmp_path) as served:
        engine = HttpEngine(served.connection)
        requests = [request for seed in range(6) for request in problem(engine, seed)]
    usage = usage_of(requests)
    assert any(r.cached_tokens < r.expected_cached_tokens for r in requests), "nothing was evicted"
    assert not usage.retries
    # Only an idle pool without a leak has room for this.
    wait_for(lambda: not llama.busy(), 10)
    assert llama.generate(tokens(POOL - 10, 0), fresh())["meta_info"]["prompt_tokens"] == POOL - 10
    check_grafts(llama)


def test_after_an_eviction_the_notes_are_grafted_again(llama, tmp_path):
    with serve([*llama.overrides, f"server.api_key={KEY}"], tmp_path) as served:
        requests = check_regrafting(llama, HttpEngine(served.connection), POOL)
    # The head and first part, the first notes, the second part, the second notes, the lead-in.
    assert [r.prompt_tokens - r.cached_tokens for r in requests] == [90, 20, 40, 25, 4]


@pytest.mark.parametrize("name", ["hybrid + cue", "splice + cue", "parallel", "deepconf", "leap"])
def test_the_ledger_is_the_server_s_log_and_nothing_is_retracted(llama, tmp_path, name):
    run, logged = play_on(llama, name, tmp_path, f"server.api_key={KEY}")
    usage = run.result.usage
    assert prefilled(run) == pytest.approx(logged, rel=0.02)
    assert usage.retractions == 0
    assert usage.graft_fallbacks == 0
    assert usage.waits > 0
    if "+" in name:
        assert run.flops.lost_to_eviction > 0


@pytest.mark.parametrize("name", ["hybrid + cue", "splice + cue"])
def test_the_estimate_foresees_what_the_server_evicts(llama, tmp_path, name):
    run = play_branch_by_branch(llama, name, tmp_path, f"server.api_key={KEY}")
    assert run.flops.lost_to_eviction > 0.25 * run.flops.computed
    assert abs(run.error) < 0.05


def test_a_small_pool_gives_the_texts_and_notes_of_a_roomy_one(llama, tmp_path):
    # The same server, with less and less of its pool admitted.
    def outcome(pool):
        keys = (f"server.api_key={KEY}", f"server.kv_tokens={pool}")
        run, _ = play_on(llama, "splice + cue", tmp_path, *keys)
        return run.result.branches, run.trace.notes, run.trace.steps

    assert outcome(POOL) == outcome(POOL // 2)


@pytest.mark.parametrize(
    ("keys", "message"), [([], "needs an"), (["server.api_key=x"], "refused the")]
)
def test_a_wrong_api_key_gets_one_message(run, keys, message):
    done = run(*keys)
    assert (done.code, done.err.count(f"{message} API key")) == (1, 1)


def test_the_server_s_log_does_not_hold_the_key(llama):
    assert any("api_key" in line for line in llama.log)
    assert not any(KEY in line for line in llama.log)


def test_a_small_pool_is_announced(run, tmp_path):
    done = run(f"server.api_key={KEY}", "branches=8", "max_tokens=200")
    assert done.code == 0
    assert f"KV pool holds {POOL:,} tokens" in done.err
    assert summary_of(tmp_path)["usage"]["completion_tokens"] == 8 * 200


def test_output_clipped_by_the_pool_is_no_result(run, tmp_path):
    done = run(f"server.api_key={KEY}", "branches=1", "max_tokens=1600")
    assert (done.code, summary_of(tmp_path)["finished"]) == (1, 0)
    assert "KV pool is too small" in done.out
