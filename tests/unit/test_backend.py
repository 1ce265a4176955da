"""The parts of our SGLang backend, each against what SGLang documents."""

from dataclasses import replace

import pytest
import sglang as sgl
from hypothesis import given
from hypothesis import strategies as st
from sglang.lang.ir import REGEX_BOOL, REGEX_INT

from cpt_sgl.backend.dry_run import DryRun
from cpt_sgl.backend.roles import Roles
from cpt_sgl.backend.text import Piece, Text, generated_text, tokens_of
from cpt_sgl.client.engine import Decoding, Reply
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CancelledError, CptError, ServerError
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Template
from cpt_sgl.records import Problem
from experiments.support.tiny import CHATML, byte_tokenizer
from tests.support.programs import CHAT, END, Saying, run, run_method
from tests.support.scripted import settings_for, solver_for

WORDS = ["ab", "c", "def"]
# An id that no text is tokenised to shows whether a piece kept it.
TEXT = Text.of(Piece(word, (1000 + at,)) for at, word in enumerate(WORDS))


@given(st.none() | st.integers(-8, 8), st.none() | st.integers(-8, 8))
def test_a_slice_keeps_the_ids_of_the_pieces_that_it_holds_whole(start, stop):
    part, expected = "".join(WORDS)[start:stop], ()
    for at, word in enumerate(WORDS):
        inside = "".join(letter for letter in word if letter in part)
        expected += (1000 + at,) if inside == word else CHAT.encode(inside)
    assert (TEXT[start:stop], tokens_of(TEXT[start:stop], CHAT)) == (part, expected)


def test_a_text_is_otherwise_a_string():
    assert (TEXT[1], TEXT[::2], tokens_of(str("x" + TEXT), CHAT)[1:]) == (
        "b",
        "ace",
        (1000, 1001, 1002),
    )
    assert tokens_of(Text.of([Piece("", (7,)), Piece("<|im_"), Piece("end|>")]), CHAT) == (7, *END)
    for add in (lambda: TEXT + 1, lambda: 1 + TEXT):
        with pytest.raises(TypeError):
            add()


@pytest.mark.parametrize(
    ("stops", "text"), [((), "aé;b!"), (("!", ";"), "aé"), (("?",), "aé;b!"), (("a",), "")]
)
def test_a_generated_text_ends_before_the_earliest_stop_string(stops, text):
    reply = Reply(CHAT.encode("aé;b!"), "", False, 1, 0)
    generated = generated_text(reply, stops, CHAT)
    assert (generated, tokens_of(generated, CHAT)) == (text, CHAT.encode(text))


def test_a_stop_string_may_begin_inside_a_token():
    class Syllables:
        without_special = staticmethod(tuple)

        def decode(self, tokens):
            return "".join(["ab", "cd", "ef"][token] for token in tokens)

    generated = generated_text(Reply((0, 1, 2), "", True, 1, 0), ["de"], Syllables())
    assert generated.pieces == (Piece("ab", (0,)), Piece("c"))


PLAIN = (
    "{% for m in messages %}[{{ m.role }}]{{ m.content }}{{ '.' if m.role == 'user' else '!' }}"
    "{% endfor %}{% if add_generation_prompt %}[assistant]{% endif %}"
)


@pytest.mark.parametrize("source", [CHATML, PLAIN.replace("'!'", "'.'")], ids=["chatml", "plain"])
@pytest.mark.parametrize("first", [[], ["system"]], ids=str)
def test_roles_spell_a_whole_conversation_as_its_template_does(source, first):
    template = Template(byte_tokenizer(source), {})
    turns = [
        {"role": r, "content": f"{n}"} for n, r in enumerate([*first, *["user", "assistant"] * 2])
    ]
    roles, text = Roles(Chat(template)), ""
    for number, turn in enumerate(turns):
        text += turn["content"].join(roles.get_prefix_and_suffix(turn["role"], turns[:number]))
        if turn["role"] != "system":
            assert text == template.render_turns(turns[: number + 1], add_generation_prompt=False)


def test_a_turn_that_the_template_cannot_spell_is_refused():
    dropping = PLAIN.replace("in messages", "in messages if m.role != 'system'")
    with pytest.raises(CptError, match="drops one of the turns system, user"):
        Roles(Chat(Template(byte_tokenizer(dropping), {}))).get_prefix_and_suffix("system", [])
    joining = PLAIN.replace(
        "'.' if m.role == 'user'", "'+' if loop.nextitem and loop.nextitem.role == m.role"
    )
    roles = Roles(Chat(Template(byte_tokenizer(joining), {})))
    with pytest.raises(CptError, match="no user turn after a user turn"):
        roles.get_prefix_and_suffix("user", [{"role": "system"}, {"role": "user"}])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"stop": "x"}, {"stop": "x"}),
        ({"stop": ["x"]}, {"stop": "x"}),
        ({"dtype": int, "stop": "x"}, {"regex": REGEX_INT, "stop": ("x", " ", "\n")}),
        ({"dtype": "bool"}, {"regex": REGEX_BOOL}),
        ({"json_schema": "{}", "ignore_eos": True}, {"json_schema": "{}", "ignore_eos": True}),
        ({"return_logprob": True, "logprob_start_len": -1}, {"top_logprobs": 1}),
        ({"return_logprob": True, "top_logprobs_num": 5}, {"top_logprobs": 5}),
        ({"top_logprobs_num": 5}, {}),
        ({"presence_penalty": 0.5}, {"presence_penalty": 0.5}),
    ],
    ids=str,
)
def test_an_argument_of_gen_reaches_the_request(arguments, expected):
    def program(s):
        s += "Q" + sgl.gen("x", **arguments)

    model = Saying()
    run(program, model)
    assert model.calls[0].decoding == Decoding(128, temperature=1.0, **expected)


@pytest.mark.parametrize(
    ("ending", "finish"),
    [({"stopped": True}, "stop"), ({"interrupted": True}, "abort"), ({}, "length")],
)
def test_meta_info_has_the_server_s_names_and_forms(ending, finish):
    class Counting(Saying):
        def generate(self, call):
            tops = (((5, -0.5), (9, -2.0)),)
            reply = Reply((5,), "", False, 7, 3, top_logprobs=tops, logprobs=(-0.5,))
            return replace(reply, **ending)

    def program(s):
        s += "Q" + sgl.gen("x", max_tokens=1)

    assert run(program, Counting())[2].get_meta_info("x") == {
        "prompt_tokens": 7,
        "cached_tokens": 3,
        "completion_tokens": 1,
        "finish_reason": {"type": finish},
        "output_token_logprobs": [(-0.5, 5, None)],
        "output_top_logprobs": [[(-0.5, 5, None), (-2.0, 9, None)]],
    }


def test_a_program_s_requests_are_recorded_apart_from_the_branches_in_the_method_s_step():
    @sgl.function
    def program(s, word):
        s += "Long enough to be cached first. " * 3 + word + sgl.gen("x") + sgl.gen("y")

    def body(attempt):
        for _ in range(2):
            program.run_batch(
                [{"word": "a"}, {"word": "b"}], backend=attempt.backend, num_threads=1
            )
            if not attempt.branches:
                attempt.start()
                attempt.advance()

    settings = settings_for("method=parallel", "branches=2")
    _, trace, _ = run_method(solver_for(Saying(), settings, replicas=Replicas(2)), body)
    own = [r for r in trace.requests if r.branch is None or r.branch < 0]
    assert sorted((r.step, r.branch or 0) for r in own) == [
        *[(0, -2), (0, -2), (0, -1), (0, -1), (0, 0)],
        *[(1, -4), (1, -4), (1, -3), (1, -3), (1, 0)],
    ]
    assert {request.replica for request in own} == {0}


def test_a_request_may_fill_the_context_exactly():
    def program(s):
        s += "Q" + sgl.gen("x", max_tokens=491)

    model = Saying()
    run(program, model)
    assert model.calls[0].decoding.max_tokens == 491


@pytest.mark.parametrize(
    ("text", "sent"),
    [
        (lambda: "Q", "<|im_start|>Q"),
        (lambda: "<|im_start|>Q", "<|im_start|>Q"),
        (lambda: "", "<|im_start|>"),
    ],
)
def test_a_text_without_roles_begins_with_the_tokenizer_s_start_token_once(text, sent):
    def program(s):
        s += text() + sgl.gen("x")

    assert sent_with_a_start_token(program) == [sent]


def test_a_chat_begins_as_its_template_says():
    def within(s):
        s += sgl.user("Q" + sgl.gen("x"))

    def after(s):
        s += sgl.user("Q") + sgl.gen("x")

    assert sent_with_a_start_token(within) == ["[user]Q"]
    assert sent_with_a_start_token(after) == ["[user]Q."]


def sent_with_a_start_token(program):
    chat, model = Chat(Template(byte_tokenizer(PLAIN), {})), Saying()
    chat.start_tokens = chat.encode_markup("<|im_start|>")
    searcher = replace(solver_for(model, settings_for("method=parallel")), chat=chat)
    run(program, model, searcher=searcher)
    return model.sent()


def test_generated_markup_cannot_end_the_turn_that_quotes_it():
    def program(s):
        fork = s.fork(1)[0]
        fork += "Q" + sgl.gen("x")
        s += sgl.user(fork["x"]) + sgl.gen("y")

    model = Saying(CHAT.encode_markup("<|im_start|>") * 2 + END)
    run(program, model)
    assert model.calls[-1].prompt.tokens.count(*CHAT.encode_markup("<|im_start|>")) == 1


@pytest.mark.parametrize(
    ("program", "complaint"),
    [
        (lambda s: s.fork(2, position_ids_offset=[1, 2]), "position_ids_offset"),
        (lambda s: s.__iadd__(sgl.gen("x")), "needs some text"),
        (lambda s: s.__iadd__("Q" + sgl.gen("x", dtype=int, regex="1")), "without a regex"),
        (lambda s: s.__iadd__("Q" + sgl.gen("x", return_text_in_logprobs=True)), "return_text"),
    ],
)
def test_a_call_that_cannot_be_honoured_is_refused(program, complaint):
    with pytest.raises(CptError, match=complaint):
        run(program, Saying())


@pytest.mark.parametrize("read", ["x", "meta", "sync", "add"])
def test_every_use_of_a_state_that_failed_raises_its_cause(read):
    seen = []

    def fail(call):
        raise ServerError("injected")

    def program(s):
        fork = s.fork(1)[0]
        fork += "Q" + sgl.gen("x")
        seen.append(fork.error())
        uses = {"x": lambda: fork["x"], "meta": lambda: fork.get_meta_info("x"), "sync": fork.sync}
        try:
            uses.get(read, lambda: fork.__iadd__("more"))()
        except ServerError as error:
            seen.append(error)

    with pytest.raises(ServerError, match="injected"):
        run(program, Saying(before=fail))
    # `+=` itself raises if the request has already failed.
    assert [str(error) for error in seen] in ([], ["injected"] * 2)


def test_a_dry_run_ends_a_program_that_would_loop_for_ever():
    @sgl.function
    def program(s):
        while True:
            s += "Q" + sgl.gen("x")

    search = solver_for(Saying(), settings_for()).begin(Problem(id="p", question="?"), 0)
    dry_run = DryRun(search.session, CHAT, most_rounds=3)
    with pytest.raises(CancelledError), search.session:
        program.run(backend=dry_run.for_own_programs(0, 999))
    replies = [
        each.reply for done in dry_run.rounds() for own in done.exchanges.values() for each in own
    ]
    assert replies == [Reply((), "", stopped=True, prompt_tokens=0, cached_tokens=0)] * 3
