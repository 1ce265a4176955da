"""Methods as a researcher writes them, with nothing but `cpt_sgl.extend`, and their mistakes."""

import os
import signal
import sys
from pathlib import Path

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.extend import CptMethod, Method
from cpt_sgl.records import Result
from tests.support.command import fork, lines_in, results_in, summary_of, wait_for
from tests.support.proxy import is_a_problem_s, proxy
from tests.support.scripted import THINKING, Model, settings_for, solve

HERE = "these_methods"
SEEN = []


class Aggregate(Method):
    def run(self, attempt):
        attempt.start()
        attempt.advance()
        replies = [attempt.reply(branch) for branch in attempt.branches]
        pairs = zip(replies, replies[1:] + replies[:1], strict=True)
        attempt.restart([f"{attempt.question} One: {a} Other: {b}" for a, b in pairs][:2], "Merge.")
        attempt.advance()


class Doing(Method):
    code: str

    def run(self, attempt):
        exec(self.code, {"a": attempt, "Path": Path})


class Picky(Method):
    def run(self, attempt):
        if "garden" in attempt.question:
            raise ValueError("no gardens")
        attempt.start()
        attempt.advance()


class PrunedCpt(CptMethod):
    last_step: int

    def run(self, attempt):
        for step in self.steps(attempt):
            SEEN.append((step, len(attempt.notes), len(attempt.text(attempt.branches[0]))))
            if step == self.last_step:
                attempt.stop(attempt.branches[1])


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setitem(sys.modules, HERE, sys.modules[__name__])


def keys_for(name):
    return (
        "method=parallel",
        "~method.inject",
        "method.name=own",
        f"+method._target_={HERE}.{name}",
    )


def doing(code, *keys, model=None, **options):
    settings = settings_for(*keys_for("Doing"), "+method.code=x", "branches=3", *keys)
    settings = settings.replace(method=settings.method.replace(code=code))
    model = model or Model([rf"abcdef\boxed{{{answer}}}" for answer in (1, 2, 2)])
    return solve(model, settings, **options)[0]


def test_the_last_generation_votes_and_all_are_priced_and_traced():
    model = Model([rf"hidden</think>\boxed{{{answer}}}" for answer in (7, 8, 7, 42, 42)])
    result, trace = solve(
        model, settings_for(*keys_for("Aggregate"), "branches=3"), template=THINKING
    )
    prompt = model.prompt("sampling", 1, 4)
    assert r"Q? One: \boxed{8} Other: \boxed{7}" in prompt
    assert "Merge." in prompt
    assert [(b.generation, b.answer) for b in result.branches] == [
        *((0, "7"), (0, "8"), (0, "7")),
        *((1, "42"), (1, "42")),
    ]
    assert (result.answer, [vote.branches for vote in result.votes]) == ("42", [[3, 4]])
    assert {request.branch for request in trace.requests} == {None, *range(5)}
    assert result.usage.completion_tokens == 3 * 24 + 2 * 25
    assert {k: each.mean for k, each in summarise([Score.of(result)]).pass_at_k.items()} == {
        1: 1,
        2: 1,
    }


@pytest.mark.slow
def test_generations_run_and_are_reported(cpt, small, tmp_path):
    assert cpt("run", *small, *keys_for("Aggregate"), "dataset.limit=1", "--report").code == 0
    assert len(results_in(tmp_path / "run")[0]["branches"]) == 4 + 2
    assert "Branch 5 of generation 1" in (tmp_path / "run/report/index.html").read_text()


def test_only_the_given_branches_advance_and_a_stopped_one_has_no_vote():
    code = "a.start(); a.advance(2, a.branches[1:]); a.stop(a.branches[1])"
    code += "; a.advance(None, a.branches[1:])"
    result = doing(code + "; assert list(a.ask('?', 1)) == [0]; a.advance()")
    assert [(b.finish_reason, b.tokens) for b in result.branches] == [
        ("stop", 16),
        ("stopped", 2),
        ("stop", 16),
    ]
    assert (result.answer, result.warnings) == ("1", [])


def test_a_stopped_branch_is_not_waited_for_by_an_early_stop():
    code = "a.start(); a.stop(a.branches[1]); a.advance(None, a.branches[:1]); a.advance()"
    assert [b.finish_reason for b in doing(code, "early_stop=decided").branches] == [
        "stop",
        "stopped",
        "early_stop",
    ]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("pass", "never called attempt.start"),
        ("a.start(); a.start()", r"called start\(\) twice"),
        ("a.start(); a.advance(-1)", r"called advance\(\) with -1 tokens"),
        ("a.start(); a.advance(1.5)", r"called advance\(\) with 1.5 tokens"),
        ("a.start(); a.ask('?', -4)", r"called ask\(\) with -4 tokens"),
        ("a.start(); a.conclude(None)", r"must give conclude\(\) a text"),
        ("a.start(); a.ask('?', 1, stop=['}'])", r"must give ask\(\) an opening and a stop"),
        ("a.start(); a.stop(0)", r"gave stop\(\) a value of type int"),
        ("a.start(); a.advance(2, a.branches[0])", "must give advance.* a list of branches"),
        ("a.start(); a.restart(['?'])", r"called restart\(\) while 3 branches"),
        ("a.start(); a.advance(); a.restart('?')", "must give restart.* a list of texts"),
    ],
)
def test_a_wrong_call_names_the_class_and_the_call(code, message):
    with pytest.raises(CptError, match=f"the method Doing {message}"):
        doing(code)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (
            "a.start(); a.advance(); a.insert(a.branches[0], 'x')",
            "Doing called insert() on a branch",
        ),
        ("a.start(); [a.stop(b) for b in a.branches]", "Doing ended with no answer"),
        (
            "a.start(); a.conclude(a.branches[0])",
            "Doing gave conclude() a branch that has no answer",
        ),
        ("a.start(); a.advance(15)", "Doing returned while branches were running"),
    ],
)
def test_what_runs_all_the_same_gets_a_warning(code, words):
    assert [words in warning for warning in doing(code).warnings] == [True]


def test_an_exception_fails_one_problem_with_the_researcher_s_traceback(cpt, small, tmp_path):
    done = cpt("run", *small, *keys_for("Picky"))
    (failure,) = summary_of(tmp_path / "run")["failures"]
    assert (done.code, failure["id"], lines_in(tmp_path / "run")) == (1, "garden", 2)
    assert 'in run\n    raise ValueError("no gardens")' in done.err
    assert failure["error"].count("File ") == 1


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["a.running()", "True"])
def test_ctrl_c_ends_a_method_that_loops(small, tmp_path, loop):
    code = f"a.start(); Path({str(tmp_path / 'began')!r}).touch()\nwhile {loop}: pass"
    script = tmp_path / "loop.py"
    script.write_text(code)
    process = fork(
        "run", *small, *keys_for("Doing"), f"+method.code='exec(Path(\"{script}\").read_text())'"
    )
    try:
        wait_for((tmp_path / "began").exists)
        os.kill(process.pid, signal.SIGINT)
        process.join(60)
        assert process.exitcode == 130
    finally:
        process.kill()


@pytest.mark.parametrize(
    ("given", "answer", "correct"),
    [("'42'", "42", True), ("42.0", "42.0", True), (r"r'So \boxed{41}.'", "41", False)],
)
def test_a_conclusion_ends_the_branches_and_is_graded(given, answer, correct):
    result = doing(f"a.start(); a.advance(2); a.conclude({given})")
    assert (result.answer, result.correct, result.warnings) == (answer, correct, [])
    assert {branch.finish_reason for branch in result.branches} == {"stopped"}
    assert grade_result(Result.model_validate_json(result.model_dump_json())) == result


def test_a_judge_picks_a_branch_of_an_earlier_generation():
    code = "a.start(); a.advance(); first = a.branches; a.restart(['Which?']); a.advance()"
    code += "; a.conclude(first[int(a.answer(a.branches[0]))])"
    result = doing(code, model=Model([rf"\boxed{{{answer}}}" for answer in (7, 7, 42, 2)]))
    metrics = summarise([Score.of(result)])
    assert (result.answer, metrics.majority_vote.mean, metrics.pass_at_1) == ("42", 1, None)


def test_a_conclusion_from_the_only_generation_keeps_pass_at_1():
    model = Model([rf"\boxed{{{answer}}}" for answer in (7, 7, 42)])
    result = doing("a.start(); a.advance(); a.conclude(a.branches[2])", model=model)
    assert summarise([Score.of(result)]).pass_at_1.mean == pytest.approx(1 / 3)


def test_ask_closes_the_thinking_of_those_that_think_and_works_on_ended_branches():
    model = Model(["a</think>b", "long " * 9, "long " * 9])
    code = "a.start(); a.advance(20)"
    code += "; got = a.ask('So', 4, a.branches[:2], close_thinking=True, greedy=True, stop='}')"
    doing(f"{code}; assert list(got) == [0, 1]; a.conclude(1)", model=model, template=THINKING)
    assert model.prompt("summary", 1, 0).endswith("a</think>bSo")
    assert model.prompt("summary", 1, 1).endswith("long \n</think>\n\nSo")
    asked = [call.decoding for call in model.calls if call.prompt.purpose == "summary"]
    assert {(decoding.temperature, decoding.stop) for decoding in asked} == {(0, "}")}


def test_two_calls_of_ask_draw_anew_and_the_seed_fixes_all_draws():
    def draws(seed):
        model = Model(["abc"] * 3)
        code = "a.start(); a.ask('?', 1); a.ask('?', 1); a.conclude(a.random.randrange(10**9))"
        answer = doing(code, f"seed={seed}", model=model).answer
        return {answer, *(call.seed for call in model.calls if call.prompt.purpose == "summary")}

    assert len(draws(1)) == 1 + 2 * 3
    assert draws(1) == draws(1)
    assert not draws(1) & draws(2)


def cpt_with(*keys):
    model = Model(["x" * 45 + r"\boxed{42}"] * 3, lambda branch, step: [f"n{branch}{step}"])
    sizes = ("branches=3", "method.step_tokens=10", "method.schedule.start_step=1")
    result, trace = solve(model, settings_for(*sizes, "method.schedule.stop_step=3", *keys))
    return model, result, trace


def test_a_method_acts_between_the_steps_of_cpt():
    own = ("method.name=pruned", f"+method._target_={HERE}.PrunedCpt", "+method.last_step=3")
    SEEN.clear()
    (model, result, trace), (plain, _, plain_trace) = cpt_with(*own), cpt_with()
    written, notes = [10, 20, 30, 40, 50, 55], [3, 6, 9, 9, 9, 9]
    assert list(zip(range(6), notes, written, strict=True)) == SEEN
    assert [(b.finish_reason, b.tokens) for b in result.branches] == [
        *(("stop", 56), ("stopped", 40), ("stop", 56))
    ]
    assert trace.notes == plain_trace.notes
    for step in range(4):
        assert model.prompt("sampling", step, 2) == plain.prompt("sampling", step, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("a.restart([a.question])", "has generations"),
        ("a.conclude(1)", "hands in its own answer"),
        ("a.stop(a.branches[0])", "stops branches that have ended"),
    ],
)
def test_what_early_stop_breaks_is_refused_before_a_request(cpt, small, scripted_url, code, cause):
    own = (*keys_for("Doing"), f"+method.code='a.start(); a.advance(); {code}'")
    with proxy(scripted_url) as server:
        done = cpt("run", *small, *own, "early_stop=decided", f"server.url={server.url}")
    assert done.code == 1
    assert f"the method Doing {cause}" in done.err
    assert not [body for body in server.bodies if is_a_problem_s(body)]


@pytest.mark.slow
@pytest.mark.parametrize("branches", [4, 64])
def test_the_trial_for_early_stop_lets_a_method_on_cpt_through(small, tmp_path, branches):
    own = ("method.name=pruned", f"+method._target_={HERE}.PrunedCpt", "+method.last_step=99")
    sizes = ("method.step_tokens=64", "dataset.limit=1", f"branches={branches}")
    # In a process of its own, so that a deadlock fails the test.
    process = fork("run", *small, *own, *sizes, "early_stop=decided")
    try:
        process.join(120)
        assert process.exitcode == 0
    finally:
        process.kill()
    assert lines_in(tmp_path / "run") == 1
