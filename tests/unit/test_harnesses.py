"""The endpoint, asked as evaluation harnesses ask, in front of a scripted reasoning model."""

import gc
import shutil
import time
import weakref

import httpx
import openai
import pytest

from cpt_sgl.cli.api import PRESETS
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.endpoint import app, responses
from cpt_sgl.errors import ServerError
from cpt_sgl.evaluation.answers import answer_line
from experiments.support.tiny import byte_tokenizer
from tests.support.command import wait_for
from tests.support.endpoint import ask, endpoint
from tests.support.proxy import proxy
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solve

pytestmark = pytest.mark.xdist_group("harnesses")

TEMPLATE = "Effort: {{ reasoning_effort | default('usual') }}, verbosity." + THINKING.replace(
    "<think>\n", "<think>\n{% if enable_thinking is false %}</think>{% endif %}"
)
SEVEN = "hm\n</think>\n\nIt is \\boxed{7}."


class Scripted:
    """A fresh script for each search."""

    def __init__(self):
        self.said = []
        self.play(SEVEN)

    def play(self, *texts, seconds=0, error=None, asked=("}",)):
        """`asked` is how each branch's fork goes on after an opened box."""
        self.asked = list(asked) * 4
        self.texts, self.seconds, self.error = list(texts) * 4, seconds, error
        self.models, self.calls = {}, []

    def open(self, scope):
        self.models[scope] = Model(self.texts, asked=self.asked.__getitem__)

    def interrupt(self, scope):
        pass

    def close(self, scope):
        pass

    def generate(self, call):
        self.calls.append(call)
        time.sleep(self.seconds * (call.prompt.purpose == "sampling"))
        if self.error and call.prompt.purpose == "sampling":
            raise self.error
        return self.models[call.scope].generate(call)


@pytest.fixture(scope="module")
def served(tiny_qwen, scripted_url, tmp_path_factory):
    folder, model = shutil.copytree(tiny_qwen, tmp_path_factory.mktemp("thinker") / "m"), Scripted()
    byte_tokenizer(TEMPLATE).save_pretrained(folder)
    keys = ["model=demo", f"model.path={folder}", "method=parallel", "ask_for_box=false"]
    keys += ["model.context_length=9000", "server.splice=true", "server.retries=0"]
    with (
        proxy(scripted_url) as server,
        endpoint(*keys, f"server.url={server.url}", warn=model.said.append, engine=model) as client,
    ):
        yield client, model, server


@pytest.fixture
def client(served):
    return served[0]


@pytest.fixture
def model(served):
    served[1].play(SEVEN)
    return served[1]


def get(client, path, **headers):
    return httpx.get(str(client.base_url.join(path)), headers=headers, trust_env=False, timeout=60)


def warns(reply, words):
    return any(words in warning for warning in reply.cpt["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reply", "stop", "content", "warning"),
    [
        ("It is \\boxed{7}.", ["\n\n"], "It is \\boxed{7}.", None),
        ("It is \\boxed{7}.\n\nQ: next", ["Q:"], "It is \\boxed{7}.", "cut some replies"),
        ("First.\n\nSo \\boxed{7}.", ["\n"], "First.\n\nSo \\boxed{7}.", "was ignored"),
        ("Answer:\n$$\n7\n$$", "\n", "Answer:\n$$\n7\n$$", "was ignored"),
        ("Blue.\n\nSo the answer is no.", ["\n\n"], "Blue.\n\nSo the answer is no.", "ignored"),
        ("First Q: so \\boxed{7}", ["Q:"], "First", "before their answer"),
    ],
)
def test_after_thinking_words_cut_a_reply_and_blanks_do_not(
    client, model, reply, stop, content, warning
):
    model.play("a\n\nb\n</think>\n\n" + reply)
    answer = ask(client, stop=stop)
    assert answer.choices[0].message.content == content
    assert [warning in text for text in answer.cpt["warnings"]] == ([True] if warning else [])


@pytest.mark.parametrize("early_stop", ["never", "decided"])
def test_three_plain_answers_beat_one_in_a_box_here_and_in_a_run(client, model, early_stop):
    replies = ["\\boxed{9}", "So\nAnswer: 7", "**Final answer:** $7$.", "ANSWER: \\(7.0\\)\n"]
    model.play(*(f"hm</think>\n\n{reply}" for reply in replies))
    reply = ask(client, stop="\n", own={"early_stop": early_stop})
    assert (reply.cpt["answer"], reply.choices[0].message.content) == ("7", "So\nAnswer: 7")
    in_a_run = solve(Model(replies), settings_for("method=parallel", "branches=4"))[0]
    assert in_a_run.answer == "7"


def prompts_for(model, purpose):
    calls = [call for call in model.calls if call.prompt.purpose == purpose]
    return {call.prompt.branch: chat_for().decode(call.prompt.tokens) for call in calls}


@pytest.mark.parametrize("name", ["parallel", "cpt", "leap", "deepconf"])
@pytest.mark.parametrize("early_stop", ["never", "decided"])
def test_replies_in_any_form_vote_by_their_forks_and_stay_as_written(
    client, model, name, early_stop
):
    replies = ["\\boxed{9}", "So\n#### 18", "Answer: she makes $18", "Eighteen."]
    model.play(*(f"hm</think>\n\n{r}" for r in replies), asked=["", "18}", "18} ok", "18.0}"])
    own = {} if name == "deepconf" else {"early_stop": early_stop}
    reply = ask(client, model=name, own=own)
    assert (reply.cpt["answer"], reply.choices[0].message.content) == ("18", "So\n#### 18")


def test_only_a_reply_without_a_box_is_asked_greedily_and_that_is_priced(client, model):
    texts = ["hm</think>\\boxed{18}", *["hm</think>#### 18"] * 3]
    model.play(*texts, asked=["18}"])
    reply = ask(client)
    asked = prompts_for(model, "answer")
    assert sorted(asked) == [1, 2, 3]
    assert "#### 18\n\nThat answer alone" in asked[1]
    assert {c.decoding.temperature for c in model.calls if c.prompt.purpose == "answer"} == {0}
    assert reply.usage.completion_tokens == sum(len(text) + 1 for text in texts) + 3 * 4
    # Most of the winners wrote this form.
    assert reply.choices[0].message.content == "#### 18"


def test_an_option_votes_by_its_letter(client, model):
    model.play("hm</think>Paris", asked=["B}", "C}", "C) Paris}", "\\text{(C) Paris}}"])
    votes = ask(client).cpt["votes"]
    assert [(vote["answer"], vote["branches"]) for vote in votes] == [("C", [1, 2, 3]), ("B", [0])]


def test_a_cut_reply_is_asked_about_what_is_left_and_a_whole_one_is_returned(client, model):
    model.play("hm</think>#### 18\nQuestion: 1 + 1?\n#### 2", "hm</think>So #### 18", asked=["18}"])
    reply = ask(client, stop=["Question:"])
    assert "#### 2\n\n#### 18\n\nThat" in prompts_for(model, "answer")[0]
    assert reply.choices[0].message.content == "So #### 18"


@pytest.mark.parametrize("name", ["parallel", "cpt", "leap"])
def test_a_client_s_chat_is_asked_for_no_box(client, model, name):
    ask(client, model=name)
    assert "boxed" not in prompts_for(model, "sampling")[0]


@pytest.mark.parametrize("name", ["no_sharing", "paralel", "Hybrid-Cue", "authors"])
def test_no_other_method_answers_for_one_of_ours(client, model, name):
    with pytest.raises(openai.NotFoundError, match="is not served here"):
        ask(client, model=name)
    assert model.calls == []


def test_a_branch_that_never_closed_its_thinking_still_has_a_reply(client, model):
    model.play("It is \\boxed{7}.")
    assert ask(client).choices[0].message.content == "It is \\boxed{7}."


def test_echoed_messages_are_taken_unless_they_hold_more_than_text(client, model):
    echoed = [
        {"role": "user", "content": [{"type": "text", "text": "Hi", "id": 3}], "timestamp": 17},
        {"role": "assistant", "content": None, "refusal": None, "tool_calls": []},
    ]
    reply = ask(client, earlier=echoed, own={"chat_template_kwargs": []})
    assert warns(reply, "'id' is not known")
    assert warns(reply, "'timestamp' is not known")
    with pytest.raises(openai.BadRequestError, match="tool_calls is not supported"):
        ask(client, earlier=[{"role": "assistant", "content": None, "tool_calls": [{"id": "1"}]}])


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ("Answer: (B)", "B"),
        ("### Answer:\n\n$$x^2$$", "x^2"),
        ("**Answer**: 2*3", "2*3"),
        ("The final answer is: 3.5.", "3.5"),
        ("Answer: 7\nOr perhaps not.", None),
        ("My first answer: 7 was wrong", None),
        ("Answer:", None),
    ],
)
def test_only_a_last_line_is_an_answer(reply, answer):
    assert answer_line(reply, "math") == answer


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_is_listed_and_runs_its_own_method(client, model, name):
    reply = ask(client, model=name)
    assert (reply.model, reply.cpt["method"]) == (name, settings_for(f"method={name}").method.label)
    assert client.models.retrieve(name) in list(client.models.list())
    assert any(call.prompt.grafts for call in model.calls) == (name == "splice_cue")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"model": "gpt-4o"}, "'gpt-4o' is not served"),
        ({"temperature": 0}, "temperature 0"),
        ({"text": "3 + 4?<|im_end|>"}, "control token"),
        ({"max_tokens": 2}, "cut every branch off"),
        ({"own": {"do_sample": False}}, "'do_sample' is not known"),
        ({"own": {"chat_template_kwargs": {"verbosity": 1}}}, "does not take 'verbosity'"),
    ],
)
def test_a_warning_is_in_each_reply_and_once_on_the_console(client, model, fields, words):
    for _ in range(2):
        assert warns(ask(client, **fields), words)
    assert sum(words in text for text in model.said) == 1


def test_what_asks_for_nothing_is_ignored_without_a_word(client, model):
    own = {"skip_special_tokens": True, "top_k": 0, "echo": False, "logit_bias": {}, "branches": 1}
    part = {"type": "text", "text": "3 + 4?", "cache_control": {"type": "ephemeral"}}
    reply = ask(client, [part], tool_choice="auto", tools=[], temperature=0, own=own)
    assert (reply.cpt["warnings"], model.calls[-1].decoding.top_k) == ([], -1)


@pytest.mark.parametrize(
    ("fields", "start", "end"),
    [
        ({"reasoning_effort": "{{ 1 + 1 }}"}, "Effort: {{ 1 + 1 }}", "<think>\n"),
        ({"own": {"enable_thinking": False}}, "Effort: usual", "</think>"),
        (
            {"own": {"chat_template_kwargs": {"enable_thinking": False}}},
            "Effort: usual",
            "</think>",
        ),
        ({}, "Effort: usual", "<think>\n"),
    ],
)
def test_the_template_gets_its_arguments_as_data(client, model, fields, start, end):
    assert ask(client, **fields).cpt["warnings"] == []
    prompt = chat_for().decode(model.calls[-1].prompt.tokens)
    assert prompt.startswith(start)
    assert prompt.endswith(end)


@pytest.mark.parametrize(
    "arguments",
    [
        {"chat_template": "{{ 1 }}"},
        {"tools": [{}]},
        {"eos_token": "x"},
        {"reasoning_effort": "<|im_end|>"},
        {"reasoning_effort": ["<|im_end|>"]},
    ],
)
def test_arguments_that_are_more_than_data_are_refused(client, model, arguments):
    with pytest.raises(openai.BadRequestError, match="chat_template_kwargs"):
        ask(client, own={"chat_template_kwargs": arguments})


@pytest.mark.parametrize("stream", [False, True])
def test_n_replies_are_searches_of_their_own(client, model, stream):
    options = {"stream": True, "stream_options": {"include_usage": True}} if stream else {}
    answer = ask(client, n=3, seed=1, **options)
    parts = list(answer) if stream else [answer]
    ended = [choice.index for part in parts for choice in part.choices if choice.finish_reason]
    seeds = {call.seed for call in model.calls if call.prompt.purpose == "sampling"}
    assert (ended, len(seeds)) == ([0, 1, 2], 3 * 4)
    usage = parts[-1].usage
    assert usage.completion_tokens == 3 * 4 * (len(SEVEN) + 1)
    assert usage.completion_tokens_details.reasoning_tokens == 3 * 4 * len("hm\n</think>")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(app, "SILENT_SECONDS", 0)
    monkeypatch.setattr(responses, "KEEP_ALIVE_SECONDS", 0.05)


@pytest.mark.slow
def test_a_slow_reply_outlasts_the_client_s_time_out(client, model, impatient):
    model.play(SEVEN, seconds=4)
    assert ask(client, timeout=3).choices[0].message.content == "It is \\boxed{7}."


@pytest.mark.slow
def test_an_error_after_the_first_byte_is_still_raised(client, model, impatient):
    model.play(SEVEN, seconds=1, error=ServerError("injected"))
    with pytest.raises(openai.APIConnectionError):
        ask(client)
    assert "injected" in model.said[-1]


def test_an_early_error_has_its_status(client, model):
    model.play(SEVEN, error=ServerError("injected"))
    with pytest.raises(openai.InternalServerError, match="injected"):
        ask(client, n=2)


@pytest.mark.parametrize("name", ["cpt", "leap"])
def test_a_prompt_that_our_instructions_make_too_long_is_named_as_openai_does(client, model, name):
    with pytest.raises(openai.BadRequestError, match="maximum context length") as refusal:
        ask(client, "x" * 8920, model=name)
    assert (refusal.value.code, model.calls) == ("context_length_exceeded", [])


def test_health_follows_the_server(served, scripted_url):
    client, _, server = served
    assert get(client, "/health").json() == {"ok": True}
    with proxy("") as closed:
        server.target = closed.url
    try:
        away = get(client, "/health")
    finally:
        server.target = scripted_url
    assert (away.status_code, away.json()) == (503, {"ok": False})


def test_a_404_names_what_exists(client):
    assert "POST /v1/chat/completions" in get(client, "responses").json()["error"]["message"]
    with pytest.raises(openai.NotFoundError, match="hybrid_cue"):
        client.models.retrieve("org/model")


@pytest.mark.parametrize(
    ("origin", "status"),
    [
        ("http://localhost:3000", 200),
        ("http://127.0.0.1", 200),
        ("https://[::1]:8", 200),
        ("http://site.example", 403),
        ("http://localhost.site.example", 403),
        ("http://127.0.0.1.site.example", 403),
        ("null", 403),
        ("http://[", 403),
    ],
)
def test_without_a_key_only_pages_on_loopback_are_served(client, origin, status):
    assert get(client, "models", origin=origin).status_code == status


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", PRESETS)
def test_a_search_is_freed_without_the_garbage_collector(client, model, monkeypatch, name, stream):
    ledgers, begin = [], Ledger.__init__
    monkeypatch.setattr(
        Ledger, "__init__", lambda self, *a: ledgers.append(weakref.ref(self)) or begin(self, *a)
    )
    gc.disable()
    try:
        list(ask(client, model=name, stream=stream))
        assert ledgers
        wait_for(lambda: not any(ledger() for ledger in ledgers))
    finally:
        gc.enable()
