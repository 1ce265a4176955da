"""How much a chunk, a box and an extraction may write at the edge of the context."""

import pytest

from cpt_sgl.records import Problem
from cpt_sgl.search import writing
from tests.support.scripted import Model, chat_for, settings_for, solve, solver_for

STEPS = ("max_tokens=20", "method.step_tokens=10")


def with_room(room, *keys, task="math"):
    settings = settings_for("method=parallel", "branches=1", *keys)
    search = solver_for(Model([""]), settings).begin(Problem(id="p", question="Q?", task=task), 0)
    with search.session:
        search.start_on((7,) * (search.context_limit - 1))
    search.branches[0].head = (7,) * (search.context_limit - room)
    return search, search.branches[0]


@pytest.mark.parametrize(("room", "tokens"), [(0, None), (1, 1), (9, 5)])
def test_a_chunk_takes_the_room_that_is_left(room, tokens):
    chunk = writing.next_chunk(*with_room(room), most=5, top_logprobs=0)
    assert (chunk and chunk.max_tokens) == tokens


@pytest.mark.parametrize("task", ["math", "code", "text"])
@pytest.mark.parametrize(("room", "tokens"), [(0, None), (1, 1), (9, 5)])
def test_a_forced_answer_takes_the_room_that_its_opening_leaves(task, room, tokens):
    opening = writing.forced_box(*with_room(999, task=task), 5).opening
    box = writing.forced_box(*with_room(len(opening) + room, task=task), 5)
    assert (box and box.decoding.max_tokens) == tokens
    assert ("boxed" in chat_for().decode(opening)) == (task == "math")


@pytest.mark.parametrize(
    ("written", "kept"), [("}x", "}"), ("7} or {8}", "7}"), ("{7} x", "{7} x")]
)
def test_a_forced_box_ends_where_it_closes_or_after_48_tokens(written, kept):
    model = Model(["a"], asked=lambda branch: written)
    result, _ = solve(model, settings_for("method=parallel", "branches=1", "ask_for_box=true"))
    assert result.branches[0].text.partition("boxed{")[2] == kept
    assert [call.decoding.max_tokens for call in model.calls][1:] == [48]
    assert {call.decoding.top_logprobs for call in model.calls} == {0}


@pytest.mark.parametrize(("branches", "warm_ups"), [(1, 0), (2, 1)])
def test_the_start_of_separate_chats_is_cached_only_if_several_share_it(branches, warm_ups):
    model = Model(["a" * 99] * 2)
    solve(model, settings_for("method=yardstick", f"branches={branches}", *STEPS))
    assert [call.prompt.purpose for call in model.calls].count("extraction_warmup") == warm_ups


@pytest.mark.parametrize("extractor", ["fork", "transcript"])
@pytest.mark.parametrize(("room", "tokens"), [(0, []), (1, [1]), (900, [500])])
def test_an_extraction_takes_the_room_that_is_left(extractor, room, tokens):
    def extractions(context):
        model = Model(["a" * 99])
        keys = ("branches=1", *STEPS, f"method.extractor={extractor}")
        solve(model, settings_for(*keys), context=context)
        return [call for call in model.calls if call.prompt.purpose == "extraction"]

    needed = len(extractions(100_000)[0].prompt.tokens) + 8
    assert [call.decoding.max_tokens for call in extractions(needed + room)] == tokens
