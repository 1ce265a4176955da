"""`cpt_shared` on the real server, with plain torch in place of fa3."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.errors import ServerError
from cpt_sgl.runtime.gpu.status import Status
from experiments.flops import workload_for
from experiments.support.harness import serve, with_hook
from experiments.support.workload import play, replicas_of
from tests.support.command import wait_for
from tests.support.real import INVARIANTS, OVERLAP, Real, fresh, logprobs, running, tokens
from tests.support.reference import assert_close, assert_ordinary, graft_key, grafted_logprobs
from tests.support.small_pool import FACTOR, SIZES

pytestmark = pytest.mark.xdist_group("shared reads")

SHARED, DRAFTS = "server.attention_backend=cpt_shared", "server.drafts=4"
POOL = 1100
# Three branches of ten tokens, in chunks of three. Two broadcasts bring 112 tokens each.
SEARCH = (
    *(
        "branches=3",
        "max_tokens=160",
        "sampling.ignore_eos=true",
    ),
    *("method.step_tokens=48", "method.schedule.start_step=1", "method.schedule.stop_step=3"),
    *("workload.first_notes=28", "workload.note_decay=1", "workload.note_tokens=64"),
    *("workload.extraction_tokens=32", "workload.instruction_tokens=400"),
)


def launched(model, *keys, **environment):
    return Real(model, *keys, environment=INVARIANTS | environment)


@pytest.fixture(scope="module", params=[[OVERLAP], [DRAFTS, "server.host_cache=2"]], ids=" ".join)
def shared(tiny_qwen, request):
    keys = (SHARED, "server.splice=true", f"server.kv_tokens={POOL}", *request.param)
    with running(tiny_qwen, *keys) as server:
        yield server


@pytest.fixture(scope="module")
def native(tiny_qwen):
    with running(
        tiny_qwen, "server.attention_backend=torch_native", "server.splice=true"
    ) as server:
        yield server


def status(server):
    (only,) = Status.of_replicas(server.send("/server_info"))
    return only


def test_a_launch_has_checked_it(shared, tmp_path):
    assert status(shared).checks > 0
    assert 0 < status(shared).worst_error < 1e-5
    with serve(shared.overrides, tmp_path) as served:
        assert served.facts.flags["decode_attention_backend"] == "cpt_shared"


@pytest.mark.parametrize("name", ["prefix + fork", "hybrid + cue", "splice + cue"])
def test_it_writes_the_tokens_of_torch_native_also_after_evictions(shared, native, name, tmp_path):
    workload, before, runs = workload_for(name, "reference", 16, *SEARCH), status(shared), []
    for server in (shared, native):
        with serve(server.overrides, tmp_path) as served:
            engine = Evicting(served.connection, server) if server is shared else None
            runs.append(play(workload, served, engine=engine))
    (ours, trace), (theirs, _) = runs
    assert [b.text for b in ours.branches] == [b.text for b in theirs.branches]
    assert any(r.host_tokens or r.cached_tokens < r.expected_cached_tokens for r in trace.requests)
    assert ours.usage.graft_fallbacks == 0
    after = status(shared)
    loaded = after.loaded_tokens - before.loaded_tokens
    assert loaded < after.context_tokens - before.context_tokens - 112
    assert after.checks > before.checks or name == "hybrid + cue", (
        "a first plan or graft is checked"
    )


def test_problems_that_compete_for_a_small_pool_write_the_same_tokens(shared, native, tmp_path):
    sizes = (*SIZES, "branches=5", "workload.prompt_tokens=12800", "sampling.temperature=0.3")
    names = ("splice + cue", "hybrid + cue", "prefix + fork")
    workloads = [workload_for(name, "reference", FACTOR, *sizes) for name in names]
    before, runs = status(shared), []
    for server in (shared, native):
        with serve([*server.overrides, f"server.kv_tokens={POOL}"], tmp_path) as served:
            solve = partial(play, served=served, replicas=replicas_of(served))
            with ThreadPoolExecutor() as threads:
                runs.append([result for result, _ in threads.map(solve, workloads)])
    assert any(result.usage.waits for result in runs[0])
    for ours, theirs in zip(*runs, strict=True):
        assert [b.text for b in ours.branches] == [b.text for b in theirs.branches]
        assert ours.usage.graft_fallbacks == 0
    after = status(shared)
    loaded = after.loaded_tokens - before.loaded_tokens
    assert loaded < 0.9 * (after.context_tokens - before.context_tokens)


class Evicting(HttpEngine):
    """Empties the cache before the last broadcast's first request."""

    def __init__(self, connection, server):
        super().__init__(connection)
        self.server, self.lock, self.has_evicted = server, threading.Lock(), False

    def generate(self, call):
        with self.lock:
            if call.prompt.step == 2 and not self.has_evicted:
                self.has_evicted = True
                self.server.generate(tokens(POOL - 10, "flood"), fresh())
        return super().generate(call)


def test_grafts_are_read_once_and_notes_that_were_prefilled_are_not_taken_for_them(shared):
    scope, head, notes = fresh(), tokens(10, "head"), tokens(100, "notes")
    prompts = [head + tokens(8, own) + notes + [7, 8] for own in "abc"]
    key = graft_key(scope, 10, [(18, 118)])
    shared.generate(prompts[2], key, 0)
    shared.generate([head + notes, prompts[0][:18], prompts[1][:18]], graft_key(scope, 10), 0)
    before = status(shared)
    *grafted, prefilled = shared.generate(prompts, key, 4)
    assert_ordinary(shared, prompts[2], prefilled)
    for prompt, answer in zip(prompts, grafted, strict=False):
        expected = grafted_logprobs(
            shared.model, prompt + answer["output_ids"][:-1], 10, [(18, 118)]
        )
        assert_close(logprobs(answer)[-1:], expected)
    after = status(shared)
    saved = (
        after.context_tokens - after.loaded_tokens - before.context_tokens + before.loaded_tokens
    )
    assert saved in (100, 200, 300, 400), "100 tokens in each step that the two have in common"


def test_requests_that_miss_a_graft_at_their_turn_share_nothing(shared):
    scope, head, notes = fresh(), tokens(10, "head"), tokens(300, "notes")
    prompts = [head + tokens(8, own) + notes + [7, 8] for own in "ab"]
    shared.generate([head + notes, prompts[0][:18], prompts[1][:18]], graft_key(scope, 10), 0)
    before = status(shared)
    with ThreadPoolExecutor() as threads:
        # While this one runs, the pool has no room for a copy of the notes.
        threads.submit(shared.generate, tokens(600, "holder"), fresh(), 150, rid="holder")
        wait_for(lambda: status(shared).steps > before.steps)
        answers = shared.generate(prompts, graft_key(scope, 10, [(18, 318)], strict=True), 4)
        shared.send("/abort_request", {"rid": "holder"})
    assert [answer["meta_info"]["finish_reason"]["type"] for answer in answers] == ["abort"] * 2
    after = status(shared)
    assert (
        after.context_tokens - after.loaded_tokens == before.context_tokens - before.loaded_tokens
    )


def test_a_wrong_kernel_stops_the_launch(tiny_qwen, tmp_path):
    (switch := tmp_path / "on").touch()
    hook = with_hook(Path(__file__).parents[1] / "support" / "sabotage")
    server = launched(tiny_qwen, SHARED, **hook, CPT_TEST_SABOTAGE=str(switch))
    with server, pytest.raises(ServerError, match="differs from unshared attention"):
        server.wait_until_ready(600)


def test_two_ranks_in_bfloat16_with_pages_and_a_host_cache(tiny_qwen):
    keys = ("server.tp_size=2", "+server.args.dtype=bfloat16", "+server.args.page_size=16", OVERLAP)
    sizes = ("server.kv_tokens=640", "server.host_cache=4")
    with launched(tiny_qwen, SHARED, *keys, *sizes, SGLANG_CPU_OMP_THREADS_BIND="0|1") as server:
        server.wait_until_ready(600)
        scope, head, before = fresh(), tokens(200, "head"), status(server)
        server.generate(head, scope, 0)
        server.generate(tokens(600, "flood"), fresh())
        answers = server.generate([head + tokens(20, own) for own in "abc"], scope, 4)
        assert sum(a["meta_info"]["cached_tokens_details"]["host"] for a in answers) == 192
        # The first plan of real requests that shares anything is checked too. Their common
        # beginning ends inside a page, of which each has a copy of its own.
        assert status(server).checks > before.checks
        assert status(server).worst_error < 0.01
