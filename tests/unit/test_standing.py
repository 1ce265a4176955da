"""A number that is not exact says so in every table, file and verdict."""

import numpy as np
import pytest

from cpt_sgl.evaluation.intervals import difference_estimate
from cpt_sgl.evaluation.power import Variances, chance_within
from cpt_sgl.evaluation.verdicts import verdict_on
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import Failure, Usage
from cpt_sgl.report import tables
from cpt_sgl.report.baseline import compare_with, verdict_table
from cpt_sgl.report.fitting import fitted
from cpt_sgl.report.latex import as_latex
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.pairing import cost_gap, times_less
from tests.support.command import results_in, rows, summary_of, write_problems
from tests.support.graded_runs import graded_run


def changed(folder, change):
    run = RunReader(folder)
    lines = [change(result).model_dump_json() + "\n" for result in run.results()]
    run.results_path.write_text("".join(lines))
    return folder


def with_failures(folder, names):
    reader = RunReader(folder)
    kept = [r.model_dump_json() + "\n" for r in reader.results() if r.id not in names]
    failures = [Failure(id=name, repeat=0, error="refused") for name in names]
    reader.summary_path.write_text(reader.summary().replace(failures=failures).model_dump_json())
    reader.results_path.write_text("".join(kept))
    return folder


def verdict(*folders):
    (comparison,) = compare_with(folders[0].name, load_runs(folders), None)
    return comparison


@pytest.mark.slow
def test_failed_problems_count_as_wrong_until_they_are_solved(remote, tmp_path):
    problems = write_problems(tmp_path / "p.jsonl", 4)
    keys = (f"dataset.path={problems}", "dataset.limit=4")
    scopes = {}
    remote.fault = lambda body: (
        400 if scopes.setdefault(body["extra_key"], len(scopes)) % 2 else None
    )
    done = remote.run(*keys)
    found = summary_of(tmp_path / "run")["metrics"]
    assert (found["pass_at_1"]["mean"], found["pass_at_1"]["standing"]) == (0.5, "at least")
    assert (found["pass_at_1"]["high"], found["flops"]["standing"]) == (1, "biased")
    assert "≥ 50.0%" in done.out
    remote.fault = lambda body: None
    remote.run(*keys)
    found = summary_of(tmp_path / "run")["metrics"]["pass_at_1"]
    assert (found["mean"], found["standing"]) == (1, "exact")


def test_failures_cannot_decide_a_verdict(tmp_path):
    half = {f"p{n}": ["11" if n % 2 else "00"] for n in range(40)}
    hard = [name for name in half if half[name] == ["00"]]
    baseline = graded_run(tmp_path / "baseline", dict.fromkeys(half, ("11",)))
    assert verdict(baseline, graded_run(tmp_path / "wrong", half)).verdict == "worse"
    failing = verdict(baseline, with_failures(graded_run(tmp_path / "failing", half), hard))
    assert (failing.verdict, failing.problems) == ("undecided", 40)
    assert "differs by ≥ -50.0 points" in failing.sentence()
    latex = as_latex(fitted(tables.overview([failing.run])))
    assert r"\ensuremath{\geq} 50.0\%" in latex
    assert "failed problems count as wrong" in latex


def test_the_failures_of_both_runs_count_as_wrong_and_the_interval_covers_every_outcome(tmp_path):
    def study(name, ours, theirs):
        rest = {f"p{n}": ["10"] for n in range(18)}
        first = graded_run(tmp_path / name / "a", rest | {"x": ["11"], "y": [theirs or "11"]})
        second = graded_run(tmp_path / name / "b", rest | {"x": [ours or "11"], "y": ["10"]})
        if ours is None:
            first, second = with_failures(first, ["y"]), with_failures(second, ["x"])
        return verdict(first, second).on_similar_problems

    found = study("failing", None, None)
    assert (found.mean, found.standing) == (pytest.approx((-1 + 0.5) / 20 * 100), "biased")
    assert found.low == pytest.approx(study("worst", "00", "11").low)
    assert found.high == pytest.approx(study("best", "11", "00").high)


def test_copies_of_a_question_are_one_problem(tmp_path):
    def study(name, copies):
        folders = []
        for arm, wrong in (("old", 6), ("new", 4)):
            answers = {
                f"p{n}-{c}": ["00" if n < wrong else "11"] for n in range(12) for c in range(copies)
            }
            run = RunReader(graded_run(tmp_path / name / arm, answers))
            problems = [p.replace(question=p.id.partition("-")[0]) for p in run.problems()]
            run.problems_path.write_text("\n".join(p.model_dump_json() for p in problems))
            folders.append(changed(run.path, lambda r: r.replace(question=r.id.partition("-")[0])))
        return verdict(*folders)

    once, eight_times = study("once", 1), study("often", 8)
    assert (eight_times.verdict, eight_times.problems) == ("undecided", 12)
    assert eight_times.on_similar_problems == once.on_similar_problems
    assert eight_times.run.metrics.pass_at_1 == once.run.metrics.pass_at_1


def test_a_method_that_discards_branches_is_judged_by_its_vote(tmp_path):
    def keep_the_right_ones(result):
        return result.replace(
            branches=[b.replace(discarded=not b.correct) for b in result.branches]
        )

    answers = {f"p{n}": ["1102"] for n in range(12)}
    picky = changed(graded_run(tmp_path / "picky", answers), keep_the_right_ones)
    found = verdict(graded_run(tmp_path / "plain", answers), picky)
    assert (found.run.metrics.pass_at_1, found.metric, found.verdict) == (None, "MV@K", "undecided")


@pytest.mark.parametrize(
    ("change", "standings"),
    [
        ({"usage": Usage(retractions=1)}, ("at least", "exact", "exact")),
        ({"usage": Usage(retries=1)}, ("at least", "at least", "exact")),
        ({"has_draft_model": True}, ("at least", "at least", "exact")),
        ({"concurrency": 2}, ("exact", "exact", "at most")),
        ({"shared_trie": True}, ("at least", "at least", "at least")),
        ({"shared_trie": True, "concurrency": 2}, ("at least", "at least", "biased")),
    ],
)
def test_a_cost_has_its_standing_in_the_result_and_the_table(tmp_path, change, standings):
    folder = graded_run(tmp_path / "run", {"p": ["1"]})
    changed(folder, lambda result: result.replace(kv_read_bytes=1, **change))
    assert tuple(results_in(folder)[0]["standings"].values()) == standings
    tables.overview(load_runs([folder])).save(tmp_path / "runs.csv")
    (row,) = rows(tmp_path / "runs.csv")
    titles = ("FLOPs computed", "KV read", "latency")
    assert tuple(row.get(f"{title} standing", "exact") for title in titles) == standings


def test_a_gap_to_a_bound_is_a_bound_and_one_between_two_is_undefined(tmp_path):
    folder = changed(
        graded_run(tmp_path / "b", {"p": ["1"]}), lambda r: r.replace(shared_trie=True)
    )
    (exact,), (bound,) = load_runs([graded_run(tmp_path / "a", {"p": ["1"]})]), load_runs([folder])
    assert cost_gap(bound, exact, "flops").standing == "at least"
    assert cost_gap(exact, bound, "flops").standing == "at most"
    assert times_less(bound, exact, "flops").standing == "at most"
    assert cost_gap(bound, bound, "flops") is times_less(bound, bound, "flops") is None


@pytest.mark.slow
def test_warnings_that_differ_in_a_count_are_kept_once(remote, tmp_path):
    remote.meta = lambda body: {"num_retractions": remote.requests}
    remote.run("repeats=3")
    assert sum("retracted" in each for each in summary_of(tmp_path / "run")["warnings"]) == 1


def test_the_chance_of_within_the_margin_is_that_of_simulated_studies():
    random, variances, verdicts = np.random.default_rng(0), Variances(), []
    # A gap's variance with 5 branches and 3 repeats: 2 × (0.0225 + 0.0525 / 5) / 3.
    for gaps in random.normal(0, 0.022**0.5, (1500, 150)):
        verdicts.append(verdict_on(difference_estimate(list(gaps), all_or_nothing=False), 0.03))
    share = verdicts.count("within the margin") / len(verdicts)
    assert chance_within(0.03, variances, 150, 5, 3) == pytest.approx(share, abs=0.03)
    assert chance_within(0.03, variances, 450, 5, 1, 3) == chance_within(0.03, variances, 150, 5, 3)


def test_a_verdict_names_what_else_differs_between_the_runs(tmp_path):
    first, second = (RunReader(graded_run(tmp_path / n, {"p": ["1"], "q": ["0"]})) for n in "ab")
    origin = second.summary().origin
    origin = origin.replace(precision=origin.precision | {"kv_cache_dtype": "fp8_e4m3"})
    second.summary_path.write_text(second.summary().replace(origin=origin).model_dump_json())
    found = verdict(first.path, second.path)
    assert found.sentence().endswith("They also differ in kv_cache_dtype.")
    assert r"b and a also differ in kv\_cache\_dtype." in as_latex(fitted(verdict_table([found])))
