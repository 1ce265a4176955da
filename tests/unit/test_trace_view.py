"""A branch's text in the report: its steps, its boards and its formulas."""

import html
import re
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpt_sgl.report.formulas import TAGS, TextWithFormulas, with_formulas
from cpt_sgl.report.streams import Pause, boards_of, stream_of
from tests.support.own_methods import keys_for
from tests.support.scripted import Model, chat_for, settings_for, solve

STEPS = ("method.step_tokens=10", "method.schedule.start_step=1", "method.schedule.stop_step=3")
TEXTS = ["aaaaaaaaa bbbbbbbbb ccccccccc ddd", "eeeeeeeee fff", "ggggggggg hh"]


def solved(*keys):
    model = Model(TEXTS, lambda branch, step: [f"N{branch}{step}"])
    return solve(model, settings_for(*keys, "branches=2", "max_tokens=99", *STEPS))


def story(result, trace, branch):
    """Own text as it stands, and each pause with the notes that were written and seen."""
    told = []
    for part in stream_of(result, trace, boards_of(trace), branch):
        if isinstance(part, Pause):
            authors = [(a, n) for b in part.boards for a, own in b.authors.items() for n in own]
            seen = [trace.notes[index].text for _, index in authors]
            assert [text[1] for text in seen] == [str(author) for author, _ in authors]
            told.append((part.ended, [trace.notes[index].text for index in part.wrote], seen))
        elif part.html and not part.is_inserted:
            told.append(str(part.html))
    return told


@pytest.mark.parametrize("layout", ["per_branch", "prefix", "append", "hybrid", "splice"])
def test_each_step_s_end_has_the_notes_written_and_the_board_seen(layout):
    second = ["N00", "N01", "N10", "N11"] if layout[0] == "p" else ["N01", "N11"]
    assert story(*solved(f"method.layout={layout}"), 0) == [
        "aaaaaaaaa ",
        (0, ["N00"], ["N00", "N10"]),
        "bbbbbbbbb ",
        (1, ["N01"], second),
        "ccccccccc ",
        (2, ["N02"], []),
        "ddd",
        (3, [], []),
    ]


@pytest.mark.parametrize(("layout", "first"), [("append", "aaaaaaaaa "), ("prefix", "aaaaaaaaa")])
def test_an_old_trace_is_marked_exactly_at_its_insertions_and_else_between_words(layout, first):
    result, trace = solved(f"method.layout={layout}")
    # The releases that kept no chunks put the notes at a step's very end.
    own = [each for each in trace.insertions if each.branch == 0]
    at_the_ends = [each.replace(offset=10 * step) for step, each in enumerate(own, 1)]
    trace = trace.replace(insertions=at_the_ends)
    exact, estimated = story(result, trace, 0), story(result, trace.replace(chunks=[]), 0)
    assert estimated[0] == first
    assert estimated[1::2] == exact[1::2]
    assert "".join(estimated[::2]) == TEXTS[0]


def test_a_fork_s_steps_begin_after_its_parent_s_text():
    keys = keys_for("Between", "step == 0 and a.fork(a.branches[1])", "cpt")
    assert story(*solved(*keys), 2)[:3] == ["eeeeeeeee ", (None, [], ["N00", "N10"]), "ggggggggg "]


@pytest.mark.parametrize("seed", range(5))
def test_offsets_count_whole_characters(seed):
    random, chat = Random(seed), chat_for()
    text = "".join(random.choices("a é√😀", k=60))
    places = sorted(random.choices(range(len(text.encode()) + 1), k=12))
    expected = [len(text.encode()[:place].decode(errors="ignore")) for place in places]
    assert list(chat.offsets(chat.encode(text), places)) == expected


@pytest.mark.parametrize(
    "typed",
    [
        r"$\frac{a}{b}$",
        r"$ \frac{a}{b} $",
        r"\(\frac a b\)",
        "\\[\n\\frac{a}{b}\n\\]",
        r"$$\frac ab$$",
        r"\boxed{\frac{a}{b}}",
    ],
)
def test_a_formula_is_drawn(typed):
    page = with_formulas(f"So {typed} & on")
    assert re.fullmatch(
        r"So <span title=.*<mfrac>.*<mi>a</mi>.*<mi>b</mi>.*</span> &amp; on", page, re.S
    )


@pytest.mark.parametrize(
    "text",
    [
        "$5 and $6",
        "pay $5 for each apple, or 3$",
        r"$x^$",
        r"$5% + x$",
        r"$\phantom{7}$",
        "$a\n\nb$",
        r"\(open",
    ],
)
def test_what_is_no_formula_or_would_lose_a_part_stays_as_typed(text):
    assert html.unescape(with_formulas(text)) == text


def test_a_formula_that_a_step_cuts_stays_as_typed_and_the_next_is_drawn():
    text = TextWithFormulas("$a+b$ or $c$")
    assert text.html(0, 2) == "$a"
    assert text.html(2).startswith("+b$ or <span")


PIECES = [
    r"\text{",
    "}",
    "{",
    "$",
    r"\href{javascript:x}{",
    r"\style{",
    r"\color{",
    '"',
    "<img src=x>",
]
PIECES += ["</math>", "&#x3c;b&#x3e;", r"\operatorname{", "x", "^", r"\class{", r"\frac", " "]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_no_formula_brings_a_tag_or_a_link_of_its_own(latex):
    page = with_formulas(rf"\({latex}\)")
    for name, attributes in re.findall(r"</?([^\s>]*)([^>]*)>", page):
        assert name in {*TAGS, "math", "span"}
        assert not re.search(
            r"href|style|src|class", re.sub(r'"[^"]*"|displaystyle', "", attributes)
        )
