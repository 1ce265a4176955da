"""`attempt.fork`, `attempt.confidence`, and generations that judge."""

import re

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.candidates import candidates_of
from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods import attempt
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.sections import sections_for
from tests.support.command import variant
from tests.support.own_methods import keys_for
from tests.support.scripted import Model, settings_for, solve

STEPS = ("method.step_tokens=10", "method.schedule.start_step=1", "method.schedule.stop_step=4")
JUDGE = "a.start(); a.advance(); old = a.branches; a.restart(['Which?'], {}); a.advance()"


def running(code, model, *keys):
    return solve(model, settings_for(*keys_for("Confident", code), "branches=2", *keys))


def between(code, model, *keys):
    sizes = ("branches=2", "max_tokens=50", *STEPS)
    return solve(model, settings_for(*keys_for("Between", code, "cpt"), *sizes, *keys))


def noting(texts):
    return Model(texts, lambda branch, step: [f"N{branch}{step}"])


def test_a_fork_has_its_parent_s_history_and_budget_and_seeds_of_its_own():
    model = Model(["a" * 99, "b" * 99, "c" * 99])
    result, trace = running(
        "a.start(); a.advance(4); a.fork(a.branches[1]); a.advance()", model, "max_tokens=10"
    )
    assert [branch.text for branch in result.branches] == ["a" * 10, "b" * 10, "bbbbcccccc"]
    assert [(b.forked_from, b.inherited_tokens) for b in result.branches] == [
        (None, 0),
        (None, 0),
        (1, 4),
    ]
    assert model.prompt("sampling", 1, 2) == model.prompt("sampling", 1, 1)
    assert len({call.seed for call in model.calls}) == len(model.calls)
    assert result.usage.completion_tokens == 10 + 10 + 6
    (first,) = (request for request in trace.requests if request.branch == 2)
    assert first.expected_cached_tokens == first.prompt_tokens - 1
    assert Score.of(result).pass_at(1) is None


@pytest.mark.parametrize(
    ("code", "key", "cause"),
    [
        ("a.advance(); a.fork(a.branches[0])", "seed=0", "on branch 0, which has ended"),
        ("a.fork(0)", "seed=0", "a value of type int"),
        (
            "[a.fork(a.branches[0]) for _ in range(4)]",
            "seed=0",
            "with 5 branches, which is the limit",
        ),
        ("a.fork(a.branches[0])", "early_stop=decided", "forks branches"),
        ("a.confidence(a.branches[0], 0)", "seed=0", "with 0 tokens"),
        ("a.advance(); a.restart(['?'], top_p=2)", "seed=0", "gave restart.* top_p=2"),
    ],
)
def test_a_wrong_call_is_named(monkeypatch, code, key, cause):
    monkeypatch.setattr(attempt, "MAX_BRANCHES", 5)
    with pytest.raises(CptError, match=cause):
        running(f"a.start(); {code}", Model(["x", "y"]), key)


def test_confidence_is_the_mean_over_the_last_tokens_and_a_fork_inherits_it(monkeypatch):
    monkeypatch.setattr(attempt, "CONFIDENCE_TOKENS", 4)
    model = Model(["x" * 99] * 3, logprob=lambda branch, at: -(at + 10 * branch))
    code = "a.start(); none = a.confidence(a.branches[0]); a.advance(6); c = a.fork(a.branches[1])"
    code += "; a.advance(1); last = [a.confidence(b, 3) for b in (a.branches[0], c)]"
    code += "; a.conclude(str([none, *last]))"
    result, _ = running(code, model)
    # Branch 0 ends with 4, 5 and 6. The fork has 14 and 15 from branch 1, and then its own 20.
    assert result.conclusion.answer == str([None, 5.0, 49 / 3])
    chunks = [call.decoding for call in model.calls if call.prompt.branch == 0]
    assert [(each.max_tokens, each.top_logprobs) for each in chunks] == [(4, 20), (2, 20), (1, 20)]


def test_confidence_must_be_asked_for():
    with pytest.raises(CptError, match="must set `reads_confidence = True`"):
        between("a.confidence(a.branches[0])", noting(["x" * 99] * 2))


@pytest.mark.parametrize("layout", ["per_branch", "prefix", "append", "hybrid", "splice"])
def test_a_fork_takes_part_in_cpt_with_its_parent_s_board_and_notes(layout):
    model, keys = (
        noting(["a" * 99, "b" * 99, "c" * 99]),
        (f"method.layout={layout}", "method.extractor=transcript"),
    )
    result, trace = between("step == 1 and a.fork(a.branches[1])", model, *keys)
    assert model.prompt("sampling", 2, 2) == model.prompt("sampling", 2, 1)
    assert re.findall(r"N\d\d", model.prompt("extraction", 3, 2)) == ["N10", "N11", "N22"]
    assert "N22" in model.prompt("sampling", 3, 0)
    assert [step.running for step in trace.steps] == [2, 2, 3, 3, 3]
    assert result.branches_with_notes == 3


@pytest.mark.parametrize("layout", ["prefix", "append"])
@pytest.mark.parametrize("last_board", [False, True])
def test_a_restart_in_the_loop_of_cpt_runs_on_its_own_prompt(layout, last_board):
    model = noting(["a" * 25, "b" * 25, "the second " + r"\boxed{42}"])
    code = "len(a.branches) == 2 and not a.running() and a.restart(['Which one?'])"
    keys = (f"method.layout={layout}", f"method.schedule.last_board={last_board}")
    result, trace = between(code, model, *keys)
    assert (result.answer, [branch.generation for branch in result.branches]) == ("42", [0, 0, 1])
    assert [step.phase for step in trace.steps[2:]] == ["broadcast"] + ["free_run"] * 3
    prompt = model.prompt("sampling", 5, 2)
    assert "Which one?" in prompt
    assert "N0" not in prompt


@pytest.mark.parametrize("answer_rule", [True, False])
def test_a_judge_may_go_without_a_box_and_sample_in_its_own_way(answer_rule):
    model = Model([r"\boxed{7}", r"\boxed{42}", "the second"])
    code = (
        JUDGE.format(f"answer_rule={answer_rule}, temperature=0, top_k=3") + "; a.conclude(old[1])"
    )
    result, _ = running(code, model, "ask_for_box=true")
    assert ("boxed" in model.prompt("sampling", 1, 2)) == answer_rule
    assert ("boxed" in result.branches[2].text) == answer_rule
    chunks = {c.prompt.branch: c.decoding for c in model.calls if c.prompt.purpose == "sampling"}
    assert [(chunks[b].temperature, chunks[b].top_k, chunks[b].top_p) for b in (0, 2)] == [
        (0.6, 20, 0.95),
        (0, 3, 0.95),
    ]
    assert (result.answer, result.warnings) == ("42", [])


@pytest.mark.parametrize("pick", ["old[2]", "42", "a.branches[0]"])
def test_the_report_sets_the_candidates_beside_the_judge(tmp_path, pick):
    model = Model([rf"\boxed{{{answer}}}" for answer in (7, 7, 42, 8, 42)])
    result, trace = running(JUDGE.format("''") + f"; a.conclude({pick})", model, "branches=4")
    assert candidates_of(result) == (1 / 4, False)
    run = RunReader(variant(tmp_path / "run"))
    run.results_path.write_text(result.model_dump_json() + "\n")
    run.trace_path("p", 0).write_text(trace.model_dump_json())
    (table,) = (s.table for s in sections_for(load_runs([run.path])) if s.name == "judges")
    assert [estimate.mean for estimate in table.rows[0][1:]] == [1 / 4, 0, 1]
