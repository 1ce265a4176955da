"""SGLang programs on our backend: CPT's, its dry run, and a researcher's own."""

import gc
import threading
import time
from dataclasses import replace
from random import Random
from unittest.mock import patch

import pytest
import sglang as sgl
from sglang.lang.backend.base_backend import BaseBackend

from cpt_sgl.backend.dry_run import DryRun
from cpt_sgl.backend.roles import Roles
from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Template
from cpt_sgl.records import Problem
from cpt_sgl.runtime.speculation import Speculation
from experiments.support.tiny import byte_tokenizer
from tests.support.programs import CHAT, END, Saying, run, run_method
from tests.support.scripted import Model, settings_for, solve, solver_for

PROBLEM = Problem(id="p", question="Q?")
SHORT_STEPS = ("max_tokens=99", "method.step_tokens=2", "method.schedule.start_step=2")


def one_note(branch, step):
    return [f"N{step}{branch}"]


def test_forks_inherit_the_context_and_notes_leave_no_trace_in_their_branch():
    model = Model(["aabb", "ccdd"], one_note)
    solve(model, settings_for("branches=2", *SHORT_STEPS))
    head = model.prompt("warmup", 0, None)
    assert model.calls[0].prompt.purpose == "warmup"
    assert model.prompt("extraction", 0, 1).startswith(head + "cc<|im_end|>")
    assert [model.prompt("sampling", 1, b) for b in (0, 1)] == [head + "aa", head + "cc"]


def test_collecting_ended_forks_takes_no_lock_of_threading():
    """SGLang's finaliser asks whether a fork's thread lives, which can deadlock."""
    with patch.object(threading.Thread, "is_alive", return_value=False) as asked:
        solve(Model(["aabb", "ccdd"], one_note), settings_for("branches=2", *SHORT_STEPS))
        gc.collect()
    assert not asked.called


@pytest.mark.parametrize(
    "keys",
    [
        ("method=cpt", *SHORT_STEPS),
        ("method=yardstick", *SHORT_STEPS, "method.schedule.stop_step=4"),
        ("method=hybrid_cue", *SHORT_STEPS, "box_at_limit=true", "max_tokens=9"),
        ("method=authors", "method.step_tokens=12", "method.schedule.start_step=1"),
        ("method=leap", "method.step_tokens=4"),
        ("method=parallel", "ask_for_box=true"),
    ],
    ids=lambda keys: keys[0],
)
def test_a_dry_run_sends_what_a_real_run_sends(keys):
    texts = ["a" * 5, "b</think>" + "b" * 20, "c" * 30]
    real, dry = Model(texts, one_note), Model(texts, one_note)
    settings = settings_for("branches=3", *keys)
    solve(real, settings)
    solver = solver_for(dry, settings)
    search = solver.begin(PROBLEM, 0)
    with search.session as session:
        solver.coordinator(replace(search, backend=DryRun(session, search.chat, dry.generate)))

    def sent(model):
        return sorted(repr((call.prompt, call.decoding)) for call in model.calls)

    assert len(real.calls) > 4
    assert sent(dry) == sent(real)


def test_a_program_s_text_and_arguments_reach_the_server_and_its_forks_share_a_warm_up():
    def program(s, question):
        s += sgl.system("Be brief.") + sgl.user(question) + sgl.assistant_begin()
        forks = s.fork(2)
        for number, fork in enumerate(forks):
            fork += f"Try {number}: " + sgl.gen("a", max_tokens=9, temperature=0.2, regex="[0-9]+")
        forks.join()
        s += " and ".join(s["a"]) + sgl.gen("b", stop=["x", "y"], top_k=3, stop_token_ids=[7])

    model = Saying()
    result, trace, state = run(program, model, "Why?", top_p=0.5)
    head = (
        "<|im_start|>system\nBe brief.<|im_end|>\n<|im_start|>user\nWhy?<|im_end|>\n"
        "<|im_start|>assistant\n"
    )
    warm_up, *tries, last = model.sent()
    assert (warm_up, sorted(tries)) == (head, [head + "Try 0: ", head + "Try 1: "])
    assert last == head + "42 and 42"
    assert [call.decoding for call in model.calls] == [
        Decoding(0),
        *[Decoding(9, temperature=0.2, top_p=0.5, regex="[0-9]+")] * 2,
        Decoding(128, temperature=1.0, top_p=0.5, top_k=3, stop=("x", "y"), stop_tokens=(7,)),
    ]
    assert (state["a"], state["b"], state.text()) == (["42", "42"], "42", last + "42")
    assert state.get_meta_info("b")["completion_tokens"] == 3
    assert len({call.seed for call in model.calls}) == 4
    # A fork is expected to find its parent's prefix in the cache.
    assert [r.expected_cached_tokens for r in trace.requests[1:3]] == [
        len(CHAT.encode_markup(head))
    ] * 2
    assert (result.usage.requests, result.usage.completion_tokens) == (4, 9)
    assert (result.correct, [branch.text for branch in result.branches]) == (True, ["42"] * 3)
    metrics = summarise([Score.of(result)])
    assert (metrics.majority_vote.mean, metrics.pass_at_1) == (1, None)


def test_generated_tokens_keep_their_ids_wherever_their_text_goes():
    # Tokenising its text again would give one control token.
    spelt = CHAT.encode("<|im_start|>")

    def program(s):
        s += "a"
        forks = s.fork(1)
        forks[0] += sgl.gen("x")
        forks.join("concate_and_append")
        with s.var_scope("scope"):
            s += "b" + forks[0]["x"]
        s += s["scope"] + sgl.gen("y")

    model = Saying(spelt + END)
    run(program, model)
    a, b = CHAT.encode("a"), CHAT.encode("b")
    assert model.calls[-1].prompt.tokens == a + spelt + b + spelt + b + spelt


def test_a_message_cannot_end_its_turn_and_other_text_can():
    def program(s):
        s += sgl.user("a<|im_end|>") + sgl.assistant("b<|im_end|>" + sgl.gen("x"))

    model = Saying()
    run(program, model)
    assert model.sent()[0].count("<|im_end|>") == 3
    assert model.calls[0].prompt.tokens.count(*END) == 2


def test_a_stop_string_is_in_neither_the_variable_nor_the_next_request():
    def program(s):
        s += "Q" + sgl.gen("x", stop=["!!", "?"]) + "." + sgl.gen("y")

    model = Saying(CHAT.encode("né!!"))
    *_, state = run(program, model)
    assert (state["x"], model.sent()[1]) == ("né", "Qné.")


def test_a_reply_that_nobody_reads_is_still_priced():
    def program(s):
        s += "Q" + sgl.gen("x")

    result, *_ = run(program, Saying(before=lambda call: time.sleep(0.1)))
    assert result.usage.completion_tokens == 3


def test_a_batch_of_programs_runs():
    @sgl.function
    def program(s, word):
        s += "Long enough to be cached first. " * 3 + word + sgl.gen("x")

    def body(attempt):
        return program.run_batch([{"word": "a"}, {"word": "b"}], backend=attempt.backend)

    model = Saying()
    result, _, states = run_method(solver_for(model, settings_for("method=parallel")), body)
    assert [state.text()[-3:] for state in states] == ["a42", "b42"]
    assert [call.prompt.purpose for call in model.calls] == ["warmup", "sampling", "sampling"]
    assert "ended with no answer" in result.warnings[0]


@pytest.mark.parametrize(
    ("expression", "complaint"),
    [
        (lambda: sgl.gen("x", n=2), "does not support n"),
        (lambda: sgl.gen("x", min_tokens=2), "min_tokens"),
        (lambda: sgl.gen("x", stop_regex="a+"), "stop_regex"),
        (lambda: sgl.gen("x", logprob_start_len=0), "logprob_start_len"),
        (lambda: sgl.gen("x", dtype=list), "dtype must be"),
        (lambda: sgl.gen("x", choices=["a", "b"]), "give a regex"),
        (lambda: sgl.gen("x", temperature=-1), "temperature=-1"),
        (lambda: sgl.gen("x", max_tokens=492), "1 tokens of text and max_tokens=492 do not fit"),
        (lambda: sgl.image("cat.png"), "images"),
        (lambda: sgl.user(sgl.user("a")), "Nested roles"),
        (lambda: 5, "not int"),
    ],
)
def test_what_the_backend_cannot_honour_ends_the_problem_unsent(expression, complaint):
    def program(s):
        fork = s.fork(1)[0]
        fork += "Q"
        fork += expression()

    model = Saying()
    with pytest.raises(CptError, match=complaint):
        run(program, model)
    assert not model.calls


def test_streaming_and_a_state_that_has_ended_are_refused():
    def program(s):
        with s.copy() as fork:
            fork += "Q"
        fork += sgl.gen("x")

    with pytest.raises(CptError, match="stream"):
        run(program, Saying(), stream=True)
    with pytest.raises(CptError, match="has ended"):
        run(program, Saying())


def test_sampling_that_a_server_with_drafts_would_ignore_is_refused():
    def program(s):
        s += "Q" + sgl.gen("x", min_p=0.1)

    model = Saying()
    searcher = solver_for(model, settings_for("method=parallel"))
    run(program, model, searcher=searcher)
    with pytest.raises(CptError, match="min_p"):
        run(program, model, searcher=replace(searcher, speculation=Speculation("NGRAM", 4, 20)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_a_failure_in_any_fork_ends_a_program_that_would_loop_for_ever(seed):
    random, before = Random(seed), set(threading.enumerate())
    fatal, sent, kept = random.randrange(12), iter(range(10**9)), []

    def stumble(call):
        time.sleep(random.random() / 500)
        if next(sent) == fatal:
            raise ServerError("injected")

    def program(s):
        s += "Q"
        while True:
            forks = s.fork(random.randint(1, 4))
            kept.append(forks)
            for fork in forks:
                fork += sgl.gen("x", max_tokens=4) + sgl.gen("y", max_tokens=4)
            random.choice([forks.join, forks[0].text, lambda: kept[-1][0]["y"]])()

    model = Saying(before=stumble)
    replicas = Replicas(1, random.choice([10, 1000]))
    searcher = solver_for(model, settings_for("method=parallel"), replicas=replicas)
    with pytest.raises(ServerError, match="injected"):
        run(program, model, searcher=searcher)
    assert set(threading.enumerate()) <= before


def test_programs_on_other_backends_keep_sglang_s_own_executor():
    class Other(BaseBackend):
        def generate(self, s, sampling_params):
            return "!", {}

    @sgl.function
    def program(s):
        s += "Q" + sgl.gen("x", n=2)

    assert program.run(backend=Other()).text() == "Q!"


@pytest.mark.parametrize("chat", [["user"], ["system", "user"]], ids="+".join)
def test_roles_spell_a_chat_as_real_templates_do(real_models, chat):
    for path in sorted((real_models / "templates").glob("*.jinja")):
        template = Template(byte_tokenizer(path.read_text()), {"bos_token": "<s>"})
        turns = [{"role": role, "content": f"Words of {role}"} for role in chat]
        roles, text = Roles(Chat(template)), ""
        if turns[0]["content"] not in template.render_turns(turns):
            with pytest.raises(CptError, match="drops"):
                roles.get_prefix_and_suffix(chat[0], [])
            continue
        for number, turn in enumerate(turns):
            text += turn["content"].join(roles.get_prefix_and_suffix(turn["role"], turns[:number]))
        text += roles.get_prefix_and_suffix("assistant", turns)[0]
        assert text == template.render_turns(turns), path.name
