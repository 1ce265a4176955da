"""A branch's own text: where notes go into it, how it is passed on, and which box is its answer."""

import pytest

from cpt_sgl import grade
from cpt_sgl.search.branch import Branch
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solve

STEPS = ("branches=2", "max_tokens=40", "method.step_tokens=10", "method.schedule.start_step=1")


class ByteModel(Model):
    """Its chunks are counted in bytes, so they end inside characters."""

    def generate(self, call):
        reply = super().generate(call)
        if call.prompt.purpose != "sampling":
            return reply
        start, most = call.prompt.step * 10, call.decoding.max_tokens
        tokens = chat_for().encode(self.texts[call.prompt.branch])[start : start + most]
        return type(reply)(tokens, "", False, reply.prompt_tokens, reply.cached_tokens)


@pytest.mark.parametrize("layout", ["append", "splice"])
def test_notes_never_split_a_character(layout):
    text = "好。" * 6 + "abcd"
    model = ByteModel([text * 9] * 2, lambda branch, step: [f"N{step}{branch}"])
    result, trace = solve(model, settings_for(*STEPS, f"method.layout={layout}"))
    stream = model.prompt("sampling", 3, 0)
    assert "\ufffd" not in stream and "N01" in stream
    assert result.branches[0].text == text
    # Ten bytes end inside the fourth character, and twenty inside the seventh. A sentence has
    # ended once something whole follows it.
    assert [each.offset for each in trace.insertions if each.branch == 0][:2] == [2, 4]
    if layout == "splice":
        (call,) = [
            c
            for c in model.calls
            if (c.prompt.purpose, c.prompt.step, c.prompt.branch) == ("sampling", 1, 0)
        ]
        ((start, end),) = call.prompt.grafts.spans
        assert chat_for().decode(call.prompt.tokens[:start]).endswith("\n好。")
        assert "N01" in chat_for().decode(call.prompt.tokens[start:end])


def test_transcript_defuses_a_branch_s_own_protocol_tags():
    def tags_in_the_request(text):
        model = Model([text.ljust(99, ".")] * 2)
        keys = ("method.extractor=transcript", "method.step_tokens=30", "max_tokens=90")
        solve(model, settings_for(*STEPS, *keys))
        prompt = model.prompt("extraction", 0, 0)
        return prompt.count("[BB_WRITE]"), prompt.count("[/BB_WRITE]"), "kept" in prompt

    assert tags_in_the_request("[BB_WRITE]kept[/BB_WRITE]") == tags_in_the_request("kept")


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (r"<think>a</think>\boxed{1}</think>no box", None),
        (r"<think>a</think>\boxed{1}</think>\boxed{2}", 2),
        (r"<think>a</think>Wait.<think>maybe \boxed{1}", None),
        (r"<think>a</think>\boxed{2}<think>or \boxed{1}", 2),
        (r"<think>a</think>Hm.<think>\boxed{1}</think>\boxed{2}", 2),
        (r"<think>a</think>\boxed{2}, and I end thoughts with `</think>`.", 2),
    ],
)
def test_a_box_in_any_thought_is_no_answer(text, answer):
    assert [gold for gold in (1, 2) if grade(text, gold)] == [answer] * (answer is not None)


def test_a_branch_that_reopens_its_thinking_is_thinking():
    chat, branch, states = chat_for(THINKING), Branch(0, ()), []
    for chunk in ("<think>a", "</think>b", "<think>c", "d" * 40, "</think>"):
        branch.write(chat.encode_markup(chunk), chat)
        states.append(branch.is_thinking)
    assert states == [True, False, True, True, False]


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        ([r"\boxed{42}", "." * 999], None),
        (["." * 999] * 2, "every branch was cut off"),
        (["." * 999, r"</think>\boxed{42}"], None),
    ],
)
def test_thinking_that_never_closes_gets_a_warning(texts, advice):
    settings = settings_for("method=parallel", "branches=2", "max_tokens=50")
    result, _ = solve(Model(texts), settings, template=THINKING)
    assert [advice in warning for warning in result.warnings] == [True] * (advice is not None)
