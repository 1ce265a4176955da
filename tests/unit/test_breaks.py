"""Where notes enter a branch's text: between thoughts, and never in a formula or code."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpt_sgl.prompts import Prompts
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solve

LONG = "and so on " * 70
STEPS = ("branches=2", "max_tokens=90", "method.step_tokens=30", "method.schedule.start_step=1")
TEXT = (
    "First we factor it.\n\nThen $x = 3n^3 + 9n^2$ holds. So it is odd.\n\n"
    "Next comes the last case, zero."
)


def split(text):
    chat = chat_for(THINKING)
    tokens = chat.encode_markup(text)
    place = len(tokens) - chat.unfinished_thought(tokens)
    return f"{chat.decode(tokens[:place])}|{chat.decode(tokens[place:])}"


@pytest.mark.parametrize(
    "marked",
    [
        "One. Two.\n\n|Three. Four is 3n^3 + 9n^",
        "One.\n\nTwo.\n\n|",
        f"One.\n\nTwo {LONG}ends. |Three is",
        "One. |Two is 3.",
        "One. |Two is 3.5 or so, e.g. Euler's, cf. Eq. 4 and",
        "One. |The cases are:\n1. Odd",
        "One.\n\n|So we get:\n\n$$\nx = 1.\n\nY = 2. Z\n$$\n\nwhere x is",
        "One:\n\n\\[\nx = 1\n\\]\n\n|So it",
        "One. |Two \\(a. B\\) and $c. D$ and \\begin{cases} e.\n\nF \\end{cases} go",
        "One. |Two is \\[ a.\n\nB. C",
        "One.\n\n|```python\nx = 1  # Set. Then\n\nY = 2.\n\nZ",
        "One.\n\n```\nx = 1\n```\n\n|Two",
        "It costs $5 in all.\n\n|Two is",
        "One. |Two \\$5. and",
        "One.\n\n|Thus\n\nX = 1\n\n= 2",
        "一。|二是≤",
        "หนึ่ง\n\n|สอง",
        "<think>\n|No sentence has ended",
        "|No sentence has ended",
    ],
)
def test_the_place_is_the_last_end_of_a_paragraph_or_else_of_a_sentence(marked):
    assert split(marked.replace("|", "")) == marked


@given(st.text("aB. \n$\\()[]`≤", max_size=40), st.integers(0, 2))
def test_the_place_never_splits_a_character(text, cut):
    chat = chat_for()
    tokens = chat.encode(text + "≤")[: -cut or None]
    assert "\ufffd" not in chat.decode(tokens[: len(tokens) - chat.unfinished_thought(tokens)])


@pytest.mark.parametrize("layout", ["append", "splice", "blank"])
def test_the_unfinished_thought_follows_the_notes_and_the_branch_s_text_is_whole(layout):
    model = Model([TEXT] * 2, lambda branch, step: [f"N{step}{branch}"])
    result, trace = solve(model, settings_for(*STEPS, f"method.layout={layout}"))

    def block(step):
        lines = "".join(f"- (type=insight) N{step}{branch}\n" for branch in (0, 1))
        board = (
            f"[BLACKBOARD BROADCAST]\n{'' if layout == 'blank' else lines}[/BLACKBOARD BROADCAST]"
        )
        return f"\n\n{Prompts()['arrival']}\n{board}\n{Prompts()['lead_in']}\n\n"

    first, second = TEXT.index("Then"), TEXT.index("So it")
    stream = model.prompt("sampling", 2, 0).partition("assistant\n")[2]
    assert stream == TEXT[:first] + block(0) + TEXT[first:second] + block(1) + TEXT[second:60]
    assert [each.offset for each in trace.insertions if each.branch == 0] == [first, second]
    assert result.branches[0].text == TEXT[:90]
    assert result.broadcasts == (0 if layout == "blank" else 2)
    assert not [warning for warning in result.warnings if "no broadcast" in warning]


@pytest.mark.parametrize("layout", ["append", "splice"])
def test_a_branch_that_reacts_writes_on_right_after_the_notes(layout):
    model = Model([TEXT] * 2, lambda branch, step: [f"N{step}"])
    keys = (*STEPS, f"method.layout={layout}", "method.react=true")
    result, trace = solve(model, settings_for(*keys))

    stream = model.prompt("sampling", 1, 0).partition("assistant\n")[2]
    assert stream.startswith(f"{TEXT[:30]}\n\n{Prompts()['arrival']}")
    assert stream.endswith(f"N0\n[/BLACKBOARD BROADCAST]\n{Prompts()['react']}\n\n")
    assert [each.offset for each in trace.insertions if each.branch == 0] == [30, 60]
    assert result.branches[0].text == TEXT[:90]


def test_a_graft_starts_at_the_break():
    model = Model([TEXT] * 2, lambda branch, step: ["N"])
    solve(model, settings_for(*STEPS, "method.layout=splice"))
    prompt = next(
        c.prompt for c in model.calls if (c.prompt.purpose, c.prompt.step) == ("sampling", 1)
    )
    ((start, end),) = prompt.grafts.spans
    assert chat_for().decode(prompt.tokens[:start]).endswith("factor it.\n\n")
    assert chat_for().decode(prompt.tokens[start:end]).endswith("N\n[/BLACKBOARD BROADCAST]")


@pytest.mark.parametrize("extractor", ["fork", "cue"])
def test_the_latest_chunk_is_marked_by_its_paragraphs_and_never_quoted(extractor):
    model = Model(["a" * 30 + "B.\n\n" * 7 + "Cc" + "d" * 40] * 2, lambda branch, step: ["N"])
    keys = ("method.schedule.start_step=2", "max_tokens=120", f"method.extractor={extractor}")
    solve(model, settings_for(*STEPS, *keys, "method.layout=append"))
    first, second, third = (
        model.prompt("extraction", step, 0).rpartition("user\n")[2] for step in range(3)
    )
    assert "paragraphs" not in first
    assert "the last 8 paragraphs of your reasoning.<|im_end|>" in second
    assert "B." not in second
    assert f"the last 2 paragraphs of your reasoning. {Prompts()['not_the_board']}" in third
