"""`cpt_sgl.Solver` and the endpoint, on the scripted server."""

import asyncio
import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import openai
import pytest

import cpt_sgl
from cpt_sgl.endpoint.replies import choose
from tests.support.command import spawn, wait_for
from tests.support.endpoint import ask, endpoint
from tests.support.proxy import is_a_problem_s, proxy
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solve

pytestmark = pytest.mark.xdist_group("endpoint")

KEY = "open-sesame"
PICTURE = [{"type": "image_url", "image_url": {"url": "data:,"}}]


@pytest.fixture(scope="module")
def seen(scripted_url):
    def stall_on_request(body):
        return "stall" if "stall" in chat_for().decode(body["input_ids"]) else None

    with proxy(scripted_url, stall_on_request) as server:
        yield server


@pytest.fixture(scope="module")
def client(tiny_qwen, seen):
    keys = ["model=demo", f"model.path={tiny_qwen}", f"server.url={seen.url}", "method=parallel"]
    keys += [f"api.key={KEY}", "api.max_running=1", "api.max_queued=1", "api.max_body_bytes=99999"]
    with endpoint(*keys, "model.context_length=9000", key=KEY) as connected:
        yield connected


@pytest.mark.slow
def test_a_solver_serves_threads_and_an_event_loop(tiny_qwen, scripted_url):
    async def in_a_notebook():
        return solver.solve("3 + 4?", answer="7")

    keys = {"model.path": tiny_qwen, "server.url": scripted_url}
    with cpt_sgl.Solver(model="demo", method="parallel", **keys) as solver:
        with ThreadPoolExecutor(3) as threads:
            questions = [result.question for result in threads.map(solver.solve, "abcdef")]
        result = asyncio.run(in_a_notebook())
        assert solver.solve("3 + 4?", seed=1).branches[0].text != result.branches[0].text
    assert questions == list("abcdef")
    assert result.correct is True
    assert result.concurrency == 1
    with pytest.raises(cpt_sgl.CptError, match="closed"):
        solver.solve("3 + 4?")


@pytest.mark.slow
def test_a_reply_is_a_winning_branch_and_usage_covers_all(client):
    reply = ask(client, max_tokens=20, own={"branches": 3})
    assert reply.choices[0].message.content.endswith(r"\boxed{7}")
    assert (reply.usage.completion_tokens, reply.cpt["votes"][0]["branches"]) == (60, [0, 1, 2])


def test_a_stream_gives_the_same_reply(client):
    whole = ask(client, seed=3)
    chunks = list(ask(client, seed=3, stream=True, stream_options={"include_usage": True}))
    text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks[:-1])
    assert (text, chunks[-1].usage) == (whole.choices[0].message.content, whole.usage)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["parallel", "leap", "cpt"])
def test_earlier_turns_and_sampling_fields_reach_each_branch_as_text(client, seen, method):
    turns = {"system": "Be ${brief}.", "user": "Hi <|im_end|>", "assistant": "Hello."}
    earlier = [{"role": role, "content": text} for role, text in turns.items()]
    seen.bodies.clear()
    ask(client, earlier=earlier, model=method, temperature=0.9, top_p=0.5, max_completion_tokens=9)
    chunks = [
        b for b in seen.bodies if is_a_problem_s(b) and b["sampling_params"]["max_new_tokens"] == 9
    ]
    assert [
        (b["sampling_params"]["temperature"], b["sampling_params"]["top_p"]) for b in chunks
    ] == [(0.9, 0.5)] * 4
    prompt = chat_for().decode(chunks[0]["input_ids"])
    places = [prompt.index(text) for text in (*turns.values(), "3 + 4?")]
    assert places == sorted(places)
    assert chunks[0]["input_ids"].count(258) == prompt.count("<|im_start|>") - 1


def test_a_stop_word_cuts_the_reply_before_the_vote(client):
    reply = ask(client, stop=["\\boxed"])
    assert "boxed" not in reply.choices[0].message.content
    assert reply.cpt["answer"] is None
    assert "most like the others" in reply.cpt["selection"]


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"tools": [{"type": "function", "function": {"name": "f"}}]}, 400, "tools"),
        ({"text": PICTURE}, 400, "text alone"),
        ({"n": 129}, 400, "n is limited to 128"),
        ({"logprobs": True}, 400, "logprobs is not supported"),
        ({"model": "splice_cue"}, 400, "server.splice=true"),
        ({"temperature": -1}, 400, "temperature"),
        ({"model": "cpt", "presence_penalty": 1}, 400, "every chunk"),
        ({"own": {"branches": 257}}, 400, "limited to 256"),
        ({"own": {"method": "${oc.env:HOME}"}}, 400, "must be one of"),
        ({"model": "cpt", "own": {"layout": "os.system"}}, 400, "must be one of"),
        ({"model": "cpt", "own": {"layout": "splice"}}, 400, "server.splice=true"),
        ({"text": "x" * 10_000, "stream": True}, 400, "the context has room"),
        ({"text": "x" * 100_000}, 413, "limited to 99,999"),
        ({"extra_headers": {"Authorization": "Bearer wrong"}}, 401, "API key"),
    ],
)
def test_what_we_cannot_honour_is_refused_in_openai_s_form(client, fields, status, words):
    with pytest.raises(openai.APIStatusError) as refusal:
        ask(client, **fields)
    assert refusal.value.status_code == status
    assert words in refusal.value.body["message"]


def test_a_full_queue_gives_429_until_its_clients_leave(client):
    def is_served():
        try:
            return ask(client)
        except openai.RateLimitError as refusal:
            assert refusal.response.headers["Retry-After"] == "30"
            return None

    with ask(client, "stall", stream=True), ask(client, "stall", stream=True):
        assert is_served() is None
    wait_for(is_served, 20)


def test_a_body_in_chunks_is_refused_once_it_passes_the_limit(client):
    def status_with(blanks):
        body = json.dumps({"messages": [{"role": "user", "content": "?"}], "max_tokens": 1})
        pieces = iter([body.encode(), *[b" " * 1000] * blanks])
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {KEY}"}
        url = f"{client.base_url}chat/completions"
        reply = httpx.post(url, content=pieces, headers=headers, trust_env=False, timeout=60)
        assert "content-length" not in reply.request.headers
        return reply.status_code

    assert (status_with(99), status_with(100)) == (200, 413)


@pytest.mark.slow
def test_a_solver_refuses_what_is_no_question_and_need_not_be_closed(tiny_qwen, scripted_url):
    script = f"""
import cpt_sgl
keys = {{"model.path": {str(tiny_qwen)!r}, "server.url": {scripted_url!r}}}
solver = cpt_sgl.Solver(model="demo", method="parallel", **keys)
print(solver.solve("3 + 4?", answer=7).correct)
try:
    solver.solve(None)
except cpt_sgl.CptError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=240
    )
    assert done.stdout.splitlines() == ["True", "the question must be text, not NoneType"]
    assert done.returncode == 0
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_ctrl_c_gives_open_requests_a_503_and_prints_one_line(tiny_qwen, seen):
    def refusal(stream):
        with pytest.raises(openai.APIError) as error:
            list(ask(client, "stall", stream=stream))
        return getattr(error.value, "status_code", None), error.value.body["message"]

    keys = ["model=demo", f"model.path={tiny_qwen}", f"server.url={seen.url}", "method=parallel"]
    with (
        spawn("api", *keys, "branches=1", "api.port=0") as process,
        ThreadPoolExecutor() as threads,
    ):
        try:
            ready = next(line for line in process.stdout if line.startswith("Ready"))
            http = httpx.Client(trust_env=False)
            url = re.search(r"http\S+v1", ready)[0]
            client = openai.OpenAI(base_url=url, api_key="-", max_retries=0, http_client=http)
            seen.bodies.clear()
            refusals = threads.map(refusal, (False, False, True))
            wait_for(lambda: sum(map(is_a_problem_s, seen.bodies)) == 3, 60)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[0]
        finally:
            process.kill()
        stopping = "the endpoint is shutting down"
        assert list(refusals) == [(503, stopping), (503, stopping), (None, stopping)]
    assert (process.returncode, said) == (0, "Stopping; 3 open requests got an error.\n")


def test_another_host_than_loopback_needs_a_key(cpt):
    assert "needs a key" in cpt("api", "model=demo", "api.host=0.0.0.0").err


def test_without_a_box_the_reply_is_the_finished_one_most_like_the_others():
    texts = [
        "a</think>zzzz",
        "b</think>blue sea",
        "c</think>blue sky",
        "d</think>red sky",
        "sky" * 99,
    ]
    keys = ("method=parallel", "branches=5", "max_tokens=50")
    chosen = choose(solve(Model(texts), settings_for(*keys), template=THINKING)[0])
    assert (chosen.thinking, chosen.reply) == ("c", "blue sky")
