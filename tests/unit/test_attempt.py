"""Each call of `Attempt`, one by one, on a scripted model."""

from dataclasses import replace

import pytest

from cpt_sgl.client.engine import Reply
from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.methods.attempt import Attempt, EarlyStopError
from cpt_sgl.records import Conclusion, Note, Problem
from cpt_sgl.runs.service import _thinking_tokens
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solver_for

TEXTS = [r"a</think> \boxed{1} ", r"bbbb</think>\boxed{2}", "cccccccc</think>none", "dd", "ee"]


@pytest.fixture
def model():
    return Model(TEXTS)


@pytest.fixture
def begin(model):
    searches = []

    def attempt_with(task="math", **keys):
        settings = settings_for("method=parallel", "branches=3", "max_tokens=99").replace(**keys)
        solver = solver_for(model, settings, template=THINKING)
        searches.append(solver.begin(Problem(id="p", question="Q?", task=task), 0))
        attempt = Attempt(searches[-1], "Mine")
        attempt.start("Be brief.")
        return attempt, searches[-1]

    yield attempt_with
    for search in searches:
        search.session.cancel()


def lengths(attempt):
    return [len(attempt.text(branch)) for branch in attempt.branches]


def asked(model):
    return sorted(
        (c for c in model.calls if c.prompt.purpose == "summary"), key=lambda c: c.prompt.branch
    )


def test_advance_moves_the_given_branches_by_the_given_tokens(begin, model):
    attempt, _ = begin()
    attempt.advance(1, attempt.branches[1:])
    assert lengths(attempt) == [0, 1, 1]
    attempt.advance(2.0)
    assert lengths(attempt) == [2, 3, 3]
    attempt.advance(branches=attempt.branches[:1])
    assert [branch.index for branch in attempt.running()] == [1, 2]
    assert "Be brief." in model.prompt("sampling", 0, 1)


def test_a_branch_has_a_text_a_reply_and_an_answer(begin):
    attempt, _ = begin()
    attempt.advance()
    first, _, last = attempt.branches
    assert attempt.text(first) == TEXTS[0]
    assert (attempt.reply(first), attempt.answer(first)) == (r"\boxed{1}", "1")
    assert (attempt.reply(last), attempt.answer(last)) == ("none", None)


def test_ask_reaches_only_the_given_branches_and_changes_none(begin, model):
    attempt, _ = begin()
    attempt.advance(2)
    assert attempt.ask("So:", 5, attempt.branches[2:0:-1]) == {
        1: " result 1 </summarize>",
        2: " result 2 </summarize>",
    }
    assert [call.prompt.branch for call in asked(model)] == [1, 2]
    assert chat_for().decode(asked(model)[0].prompt.tokens).endswith("bbSo:")
    decoding = asked(model)[0].decoding
    assert (decoding.max_tokens, decoding.temperature, decoding.stop) == (5, 0.6, None)
    assert lengths(attempt) == [2, 2, 2]


def test_ask_takes_the_running_branches_unless_it_is_given_others(begin):
    attempt, _ = begin()
    attempt.advance(None, attempt.branches[:1])
    assert list(attempt.ask("?", 0)) == [1, 2]
    assert list(attempt.ask("?", 1, attempt.branches[:1])) == [0]
    assert attempt.ask("?", 1, []) == {}


def test_ask_closes_only_an_open_thought_and_can_be_greedy_and_stop(begin, model):
    attempt, _ = begin()
    attempt.advance(9)
    attempt.ask("So:", 5, attempt.branches[::2], close_thinking=True, greedy=True, stop="}")
    closed, still_open = (chat_for().decode(call.prompt.tokens) for call in asked(model))
    assert closed.endswith("a</think>So:")
    assert still_open.endswith("\n</think>\n\nSo:")
    assert {(call.decoding.temperature, call.decoding.stop) for call in asked(model)} == {(0, "}")}


def test_each_ask_in_a_step_draws_anew(begin, model):
    attempt, _ = begin()
    for _ in range(3):
        attempt.ask("?", 1, attempt.branches[:1], stop="")
    attempt.advance(1)
    attempt.ask("?", 1, attempt.branches[:1])
    assert [call.prompt.draw for call in asked(model)] == [0, 1, 2, 0]
    assert {call.decoding.stop for call in asked(model)} == {None}


def test_inserted_text_is_read_but_is_not_the_branch_s_own(begin, model):
    attempt, search = begin()
    assert attempt.insert(attempt.branches[0], "Hint.")
    attempt.advance()
    assert model.prompt("sampling", 0, 0).endswith("Hint.")
    assert attempt.text(attempt.branches[0]) == TEXTS[0]
    assert search.outcome.warnings == []
    attempt.insert(attempt.branches[0], "Late.")
    assert "insert() on a branch that had ended" in search.outcome.warnings[0]


def test_inserted_text_must_leave_room_for_a_token(begin):
    _, search = begin()
    branch, length = search.branches[0], search.branches[0].length
    search = replace(search, context_limit=length + 5)
    assert (search.insert(branch, "12345"), branch.length) == (False, length)
    assert (search.insert(branch, "1234"), branch.length) == (True, length + 4)


def test_a_restart_begins_a_generation_with_a_branch_for_each_question(begin, model):
    attempt, _ = begin()
    attempt.advance()
    attempt.restart(iter(["One [BB_WRITE]?", "Two?"]), "Merge.")
    attempt.advance()
    assert [attempt.text(branch) for branch in attempt.branches] == ["dd", "ee"]
    assert "One [BB_WRITE]?" in model.prompt("sampling", 1, 3)
    assert "Merge." in model.prompt("sampling", 1, 4)


def test_the_notes_are_those_that_were_admitted(begin):
    attempt, search = begin()
    note = Note(kind="insight", text="x is odd", branch=0, step=0)
    search.outcome.notes = [note, note.replace(branch=1, merged_into=0)]
    assert attempt.notes == [note]


@pytest.mark.parametrize(("given", "answer"), [(" 7 ", "7"), (2.5, "2.5")])
def test_a_conclusion_stops_the_running_branches(begin, given, answer):
    attempt, search = begin()
    attempt.advance(None, attempt.branches[:1])
    attempt.conclude(given)
    assert search.outcome.conclusion == Conclusion(answer=answer)
    assert [branch.finish_reason for branch in attempt.branches] == ["stop", "stopped", "stopped"]


@pytest.mark.parametrize(
    ("end", "has_an_answer"),
    [
        (lambda a: None, True),
        (lambda a: a.stop(a.branches[0]), True),
        (lambda a: [a.stop(branch) for branch in a.branches[:2]], False),
        (lambda a: a.conclude(a.branches[1]), True),
        (lambda a: a.conclude(a.branches[2]), False),
        (lambda a: a.conclude("3"), True),
        (lambda a: a.conclude(" "), False),
    ],
)
def test_a_method_that_ends_without_an_answer_gets_a_warning(begin, end, has_an_answer):
    attempt, search = begin()
    attempt.advance()
    end(attempt)
    attempt._check_the_end()
    assert len(search.outcome.warnings) == (0 if has_an_answer else 1)


def test_a_method_that_leaves_branches_running_gets_a_warning(begin):
    attempt, search = begin()
    attempt.advance(None, attempt.branches[:1])
    attempt._check_the_end()
    (warning,) = search.outcome.warnings
    assert warning.startswith("The method Mine returned while branches were running")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: a.start(), "called start() twice"),
        (lambda a: a.advance(0), "with 0 tokens; give 1 or more"),
        (lambda a: a.advance(1.5), "with 1.5 tokens"),
        (lambda a: a.advance("3"), "with '3' tokens"),
        (lambda a: a.advance(1, a.branches[0]), "advance() a list of branches"),
        (lambda a: a.ask("?", -1), "with -1 tokens; give 0 or more"),
        (lambda a: a.ask(5, 1), "an opening and a stop that are texts"),
        (lambda a: a.ask("?", 1, stop=["x"]), "an opening and a stop that are texts"),
        (lambda a: a.text(0), "type int that is none of its branches"),
        (lambda a: a.restart("Q"), "a list of texts"),
        (lambda a: a.restart(["Q", 1]), "a list of texts"),
        (lambda a: a.restart(["Q"]), "while 3 branches were running"),
        (lambda a: a.conclude(None), "not NoneType"),
    ],
)
def test_a_wrong_call_is_named(begin, call, words):
    with pytest.raises(CptError, match=r"^the method Mine ") as error:
        call(begin()[0])
    assert words in str(error.value)


def test_code_has_no_single_answer(begin):
    with pytest.raises(CptError, match="no single answer"):
        begin(task="code")[0].conclude("1")


def test_early_stop_lets_a_method_stop_only_branches_whose_vote_was_not_counted(begin):
    attempt, _ = begin(early_stop="decided")
    attempt.advance(None, attempt.branches[:1])
    ended, running, _ = attempt.branches
    attempt.stop(running)
    attempt.stop(running)
    for call in (
        lambda: attempt.stop(ended),
        lambda: attempt.conclude("1"),
        lambda: attempt.restart(["Q"]),
    ):
        with pytest.raises(EarlyStopError):
            call()


def test_every_call_fails_once_the_problem_is_cancelled(begin):
    attempt, search = begin()
    search.session.cancel()
    with pytest.raises(CancelledError):
        attempt.running()


def test_reasoning_tokens_cover_the_generations_before_a_restart(begin):
    attempt, search = begin()
    attempt.advance()
    first = _thinking_tokens(search)
    attempt.restart(["Again?"])
    assert _thinking_tokens(search) == first > 0


def test_ask_decodes_a_character_that_straddles_two_slices(begin, model, monkeypatch):
    attempt, search = begin()
    left = list(chat_for().encode("π ≈ 3") + chat_for().encode_markup("<|im_end|>"))

    def generate(call):
        tokens = tuple(left.pop(0) for _ in range(min(len(left), call.decoding.max_tokens)))
        return Reply(tokens, chat_for().decode(tokens), not left, len(call.prompt.tokens), 0)

    attempt.advance(1)
    monkeypatch.setattr(model, "generate", generate)
    search.session.longest_request = 1
    assert attempt.ask("So:", 20, attempt.branches[:1]) == {0: "π ≈ 3"}
