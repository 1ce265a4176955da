"""Free text, the user's own scorer, and an outside evaluator's grades."""

import json
import os
import sys
from itertools import combinations
from statistics import fmean

import pytest

from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import BranchResult, Conclusion, Graded, Problem
from tests.support.command import fork, json_lines, lines_in, results_in, rows, summary_of
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solver_for

HERE = "these_scorers"
SIZES = ("method=parallel", "branches=2", "max_tokens=16")
TEXT = (*SIZES, "dataset.task=text")
# Which of the three samples a scorer fails on.
state = {}


def by_question(reply, problem):
    state.setdefault("calls", []).append(problem.id)
    if problem.id in state.get("broken", ()):
        raise state["error"]
    return 0.5 if problem.id == "apples" else 0.2


def always_right(reply, problem):
    return True


def crashing(reply, problem):
    os._exit(9)


@pytest.fixture(autouse=True)
def scorers(monkeypatch):
    monkeypatch.setitem(sys.modules, HERE, sys.modules[__name__])
    state.clear()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


def solved(texts, *keys):
    model = Model(texts, asked=lambda branch: "so {far} good")
    settings = settings_for("method=parallel", f"branches={len(texts)}", *keys)
    solver = solver_for(model, settings, template=THINKING)
    problem = Problem(id="p", question="Q?", answer="gold", task="text")
    return model, solver.solve(solver.begin(problem, 0))[0]


def graded(*replies, task="text", gold=None, **fields):
    branches = [BranchResult(text=reply, tokens=1, finish_reason="stop") for reply in replies]
    return Graded(
        id="p", repeat=0, question="Q?", gold=gold, task=task, branches=branches, **fields
    )


def test_a_text_s_answer_is_its_reply_and_nothing_asks_for_a_box():
    keys = ("max_tokens=40", "ask_for_box=true", "box_at_limit=true")
    model, result = solved(["hm</think> Two\nlines. ", "x" * 99], *keys)
    assert [branch.answer for branch in result.branches] == ["Two\nlines.", None]
    assert (result.answer, result.correct, result.votes) == (None, None, [])
    assert all("boxed" not in chat_for(THINKING).decode(c.prompt.tokens) for c in model.calls)
    assert summarise([Score.of(result)]).pass_at_1 is None


def test_a_branch_that_is_cut_off_in_its_thinking_can_be_given_room_to_reply():
    _, result = solved(["x" * 99, "</think>" + "y" * 99], "max_tokens=12", "reply_at_limit=30")
    assert [branch.answer for branch in result.branches] == ["so {far} good", "yyyy"]


def test_the_scorer_gets_the_reply_and_the_problem_and_a_missing_reply_scores_nothing():
    seen = []
    _, result = solved(["hm</think> yes ", "x" * 99], "max_tokens=40")
    scored = Scorer("f", lambda *given: seen.append(given) or 0.75).scored(result)
    assert seen == [("yes", Problem(id="p", question="Q?", answer="gold", task="text"))]
    assert [(b.score, b.correct) for b in scored.branches] == [(0.75, False), (0, False)]


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_pass_at_k_is_the_mean_best_score_of_every_subset(k):
    scores = [0.25, 1, 0, 0.25, 0.6]
    result = Scorer("f", lambda reply, _: float(reply)).scored(graded(*map(str, scores)))
    assert Score.of(result).pass_at(k) == pytest.approx(fmean(map(max, combinations(scores, k))))


@pytest.mark.parametrize("value", [1.01, -0.1, float("nan"), None, "1", [1]])
def test_what_is_no_score_is_refused(value):
    result = Scorer("f", lambda *_: value).scored(graded("a"))
    assert "no number from 0 to 1" in result.scoring_error
    assert (result.branches[0].answer, result.branches[0].score) == ("a", None)


def test_a_scorer_replaces_our_grades_in_a_vote():
    boxes = [rf"\boxed{{{n}}}" for n in (3, 4, 4)]
    scorer = Scorer("f", lambda reply, _: 0.5 if "4" in reply else 0)
    result = scorer.scored(graded(*boxes, task="math", gold="3"))
    score = Score.of(result)
    assert (result.answer, score.correct, score.pass_at(1)) == ("4", 0.5, pytest.approx(1 / 3))


@pytest.mark.parametrize(
    ("conclusion", "score"), [(Conclusion(branch=1), 0.2), (Conclusion(answer="0.9"), 0.9)]
)
def test_a_method_s_conclusion_is_scored(conclusion, score):
    scorer = Scorer("f", lambda reply, _: float(reply))
    result = scorer.scored(graded("0.1", "0.2", conclusion=conclusion))
    assert (result.answer, Score.of(result).correct) == (str(score), score)


@pytest.mark.slow
def test_scores_reach_the_summary_and_a_verdict(cpt, small, tmp_path):
    for name in ("by_question", "always_right"):
        keys = (f"dataset.scorer={HERE}.{name}", f"output_dir={tmp_path / 'study' / name}")
        assert (done := cpt("run", *small, *TEXT, *keys)).code == 0, done.err
    metrics = summary_of(tmp_path / "study/by_question")["metrics"]
    assert (metrics["pass_at_1"]["mean"], metrics["majority_vote"]) == (pytest.approx(0.3), None)
    state.clear()
    assert "0 changed" in cpt("score", tmp_path / "study").out
    done = cpt("report", tmp_path / "study", "--baseline", "by_question")
    page = (tmp_path / "study/report/index.html").read_text()
    assert all(text in page for text in ("+70.0 points", "differ in grading", "score 0.5")), (
        done.err
    )
    scores = [row["score"] for row in rows(tmp_path / "study/report/branches.csv")]
    assert sorted(map(float, scores)) == [0.2] * 4 + [0.5] * 2 + [1] * 6
    # A folder's scorer is never called unless the command names it.
    assert state == {}


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyError("oops"), SystemExit(1)])
def test_a_failing_scorer_loses_no_text_and_a_resume_only_scores(cpt, remote, folder, error):
    state.update(broken={"apples"}, error=error)
    keys = (*TEXT, f"dataset.scorer={HERE}.by_question", "dataset.limit=3")
    done = remote.run(*keys)
    assert done.code == 1 and "1 of 3 results have no score" in done.err
    assert f"by_question raised {type(error).__name__}" in done.err
    bound = summary_of(folder)["metrics"]["pass_at_1"]
    assert (bound["mean"], bound["standing"]) == (pytest.approx(0.4 / 3), "at least")
    texts, sent = [r["branches"][0]["text"] for r in results_in(folder)], len(remote.bodies)
    state.clear()
    assert remote.run(*keys).code == 0
    assert (state["calls"], len(remote.bodies)) == (["apples"] * 2, sent)
    assert [result["branches"][0]["text"] for result in results_in(folder)] == texts
    assert summary_of(folder)["metrics"]["pass_at_1"]["mean"] == pytest.approx(0.3)


@pytest.mark.slow
def test_a_scorer_that_kills_the_process_loses_no_text(cpt, small, folder):
    process = fork("run", *small, *TEXT, f"dataset.scorer={HERE}.crashing")
    process.join(60)
    assert (process.exitcode, lines_in(folder)) == (9, 0)
    assert cpt("score", folder, "--scorer", f"{HERE}.always_right").code == 0
    (result,) = RunReader(folder).results()
    assert [branch.score for branch in result.branches] == [1, 1]


@pytest.mark.slow
def test_a_run_has_one_scorer_and_a_failing_one_replaces_no_score(cpt, small, folder):
    assert "cannot import" in cpt("run", *small, *TEXT, "dataset.scorer=no.such").err
    assert not folder.exists()
    assert cpt("run", *small, *TEXT, f"dataset.scorer={HERE}.always_right").code == 0
    before = results_in(folder)
    for other in (f"{HERE}.by_question", "null"):
        assert "was scored by" in cpt("run", *small, *TEXT, f"dataset.scorer={other}").err
    state.update(broken={before[-1]["id"]}, error=ValueError())
    assert "Nothing was changed" in cpt("score", folder, "--scorer", f"{HERE}.by_question").err
    assert results_in(folder) == before


def test_a_text_s_gold_stays_as_it_is(cpt, tmp_path):
    golds = ["It is 070, or \\boxed{7}.", "N/A", ["a", "b"], {"must": ["1", 2.5]}]
    lines = [json.dumps({"question": f"Say {n}.", "answer": gold}) for n, gold in enumerate(golds)]
    (path := tmp_path / "free.jsonl").write_text("\n".join(lines))
    found = [p["answer"] for p in json_lines(cpt("data", path, "dataset.task=text").out)]
    assert found == [*golds[:2], '["a", "b"]', '{"must": ["1", 2.5]}']


def test_a_text_s_options_are_part_of_its_question(cpt, tmp_path):
    row = {"question": "Which, and why?", "options": ["red", "blue"], "answer": "blue"}
    (path := tmp_path / "free.jsonl").write_text(json.dumps(row))
    (problem,) = json_lines(cpt("data", path, "dataset.task=text").out)
    assert (problem["question"], problem["answer"]) == (
        "Which, and why?\n\nA) red\nB) blue",
        "blue",
    )


@pytest.fixture
def code_run(cpt, small, folder):
    assert cpt("run", *small, *SIZES, "dataset.task=code", "repeats=2", "dataset.limit=2").code == 0
    return json.loads((folder / "code_outputs.json").read_text())


@pytest.mark.slow
def test_livecodebench_s_grades_give_an_accuracy_and_stay(cpt, small, code_run, folder, tmp_path):
    grades = [[True, False, False, False], [True, True, False, True]]
    entries = [own | {"graded_list": each} for own, each in zip(code_run, grades, strict=True)]
    (path := tmp_path / "x_eval_all.json").write_text(json.dumps(entries, indent=4))
    assert "4 changed" in cpt("score", folder, "--grades", path).out
    for again in ([], ["--scorer", f"{HERE}.always_right"]):
        assert "0 changed" in cpt("score", folder, *again).out
    found = {
        (r["id"], r["repeat"]): [b["correct"] for b in r["branches"]] for r in results_in(folder)
    }
    assert found[code_run[1]["question_id"], 1] == [False, True]
    passes = summary_of(folder)["metrics"]["pass_at_k"]
    assert (passes["1"]["mean"], passes["2"]["mean"]) == (0.5, 0.75)
    # Results that are added later have no grade, so the accuracy is a bound.
    cpt("run", *small, *SIZES, "dataset.task=code", "repeats=2")
    bound = summary_of(folder)["metrics"]["pass_at_1"]
    assert (bound["mean"], bound["standing"]) == (pytest.approx(1 / 3), "at least")


@pytest.mark.slow
def test_a_table_of_grades_is_read_as_saved_or_refused_whole(cpt, code_run, folder, tmp_path):
    name, before = code_run[0]["question_id"], results_in(folder)
    whole = f"id,repeat,branch,score\n{name},0,0,1\n"
    for file, text, cause in [
        ("a.csv", whole, "no grade for branch 1"),
        ("a.csv", f"{whole}{name},0,1,2", "no number from 0 to 1"),
        ("a.csv", f"{whole}{name},0,0,0", "a second, different grade"),
        ("a.csv", f"{whole}other,0,0,0", "no result for the problem 'other'"),
        ("a.csv", f"{whole}{name},0,7,0", "no branch 7"),
        ("a.csv", f"id,branch,score\n{name},0,1", "needs a repeat"),
        ("a.csv", "x,y\n1,2", "A grades file is"),
        ("a.json", '[{"pass@1": 0.5}, {"0": [[true]]}]', "A grades file is"),
        ("a.json", json.dumps([code_run[0] | {"graded_list": [True]}]), "must have 4 grades"),
        (
            "a.json",
            json.dumps([{"question_id": name, "code_list": ["x"] * 4, "graded_list": [1] * 4}]),
            "for other programs",
        ),
    ]:
        (tmp_path / file).write_text(text)
        assert cause in " ".join(cpt("score", folder, "--grades", tmp_path / file).err.split())
    assert results_in(folder) == before
    saved = f"My grades\n\nID;Repeat;Branch;Score\n{name};0;0;0,25\n;;;\n{name};0;1;TRUE\n"
    (tmp_path / "a.csv").write_text(saved, encoding="utf-16")
    assert "1 changed" in cpt("score", folder, "--grades", tmp_path / "a.csv").out
    assert [branch["score"] for branch in results_in(folder)[0]["branches"]] == [0.25, 1]
