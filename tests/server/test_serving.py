"""Early stops and the endpoint, on the real server."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import openai
import pytest

from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.records import Problem
from cpt_sgl.runs.service import Question, Service
from cpt_sgl.search.dialogue import Dialogue
from experiments.support.harness import serve
from tests.support.command import wait_for
from tests.support.endpoint import ask, endpoint
from tests.support.lock_step import Script
from tests.support.real import A_WHOLE_NOTE
from tests.support.scripted import settings_for
from tests.support.scripted_groups import FACTOR, Group, OnServer, solver_on

pytestmark = [pytest.mark.xdist_group("serving"), pytest.mark.usefixtures("short_notes")]


@pytest.fixture(scope="module")
def client(qwen):
    with endpoint(*qwen.overrides, "server.splice=true", A_WHOLE_NOTE) as connected:
        yield connected


def test_stopped_branches_end_on_the_server_and_their_tokens_are_in_the_ledger(qwen, tmp_path):
    class LongOnesFirst(OnServer):
        """Or a late thread's branch would be stopped before it has written anything."""

        def generate(self, call):
            if call.prompt.branch in (0, 1, 2):
                wait_for(lambda: qwen.busy() >= 2)
            return super().generate(call)

    group = Group("1", [Script(FACTOR * length, "1") for length in (30, 40, 50, 7000, 7000)])
    settings = settings_for("method=parallel", "branches=5", "early_stop=decided")
    with serve(qwen.overrides, tmp_path) as served:
        engine = LongOnesFirst(HttpEngine(served.connection), group, served.chat)
        solver = solver_on(engine, settings, served.chat)
        result, _ = solver.solve(solver.begin(Problem(id="p", question="?"), 0))
    wait_for(lambda: not qwen.busy(), 3)
    stopped = [branch.tokens for branch in result.branches if branch.finish_reason == "early_stop"]
    assert (result.answer, len(stopped)) == ("1", 2)
    assert all(40 < tokens < 1000 for tokens in stopped), stopped
    assert (result.usage.completion_tokens, result.usage.retries) == (120 + sum(stopped), 0)


def test_the_official_client_gets_cpt_with_its_notes(client):
    own = {"layout": "splice", "extractor": "cue", "branches": 2}
    reply = ask(client, model="cpt", max_tokens=128, own=own)
    assert reply.model == "cpt"
    assert reply.cpt["broadcasts"] == 1
    assert reply.cpt["notes"]
    assert reply.usage.prompt_tokens_details.cached_tokens > reply.usage.prompt_tokens / 2


@pytest.mark.parametrize("method", ["parallel", "hybrid_cue"])
def test_a_fork_that_boxes_an_answer_prefills_only_its_opening(qwen, method):
    # This random model ends a reply at any of these bytes.
    stops = f"sampling.stop_tokens=[{','.join(map(str, range(16)))}]"
    keys = (f"method={method}", "branches=4", "max_tokens=512", "sampling.ignore_eos=false", stops)
    settings = settings_for(*qwen.overrides, *keys)
    with Service(settings) as service:
        question = Question(Problem(id="p", question="?"), settings, Dialogue(has_own_form=True))
        result, trace, _ = service.solve(question)
        searcher = service.setup.searcher
    opening = len(searcher.chat.encode(f"\n\n{searcher.prompts['bare_answer']}"))
    asked = {
        r.branch: r.prompt_tokens - r.cached_tokens for r in trace.requests if r.purpose == "answer"
    }
    replied = [index for index, branch in enumerate(result.branches) if branch.text.strip()]
    assert len(replied) >= 2
    assert asked == dict.fromkeys(replied, opening)
    assert not any("boxed" in branch.text for branch in result.branches)


def test_fifty_requests_of_which_some_leave_are_neither_lost_nor_mixed_up(client, qwen):
    def request(number):
        own = {"branches": 1 + number % 3}
        if number % 5 == 0:
            with ask(client, max_tokens=7000, own=own, stream=True) as stream:
                next(stream)
        elif number % 5 == 1:
            with suppress(openai.APITimeoutError):
                ask(client, max_tokens=7000, own=own, timeout=1)
        else:
            usage = ask(client, "x" * number, max_tokens=number, own=own, timeout=120).usage
            return usage.completion_tokens // own["branches"]

    def branch_threads():
        # The endpoint's own pools keep their idle threads.
        return [
            t for t in threading.enumerate() if t.name.startswith("Thread-") and t not in before
        ]

    ask(client, max_tokens=1)
    before = set(threading.enumerate())
    with ThreadPoolExecutor(50) as threads:
        replies = dict(enumerate(threads.map(request, range(50))))
    assert [reply for reply in replies.values() if reply] == [n for n in range(50) if n % 5 > 1]
    wait_for(lambda: not qwen.busy() and not branch_threads(), 20)
    # The web framework's pool, which reads requests, has a bound of its own.
    ours = [thread for thread in threading.enumerate() if not thread.name.startswith("AnyIO")]
    assert len(ours) <= len(before) + 8 + 6
