"""`cpt estimate` for a study: its hours, what it can detect, and designs for a budget."""

import math
import shlex

import numpy as np
import pytest

from cpt_sgl.config import Command, compose, load_settings
from cpt_sgl.config.sweep import plan_sweep
from cpt_sgl.evaluation.intervals import difference_estimate
from cpt_sgl.evaluation.power import Variances, detectable
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.forecast.pilot import Pilot
from cpt_sgl.forecast.sweep_costs import Size, sweep_costs, sweep_jobs
from cpt_sgl.runs.probe_plan import describe_sharing
from experiments.study import Population, simulate
from tests.support.command import json_lines, results_in, rows
from tests.support.graded_runs import graded_run

SHORT = ("max_tokens=12288", "hardware=h100")


def costs(*keys, pilot=None):
    return sweep_costs(sweep_jobs(compose(["experiment=compare", *keys], sweep=True), None), pilot)


def test_a_simulated_study_finds_the_detectable_difference_in_80_percent():
    problems, branches, repeats, trials = 100, 4, 2, 1500
    difference = detectable(
        Variances(within_a_run=0.12, between_runs=0.03), problems, branches, repeats
    )
    random, found = np.random.default_rng(0), 0
    for _ in range(trials):
        effects = difference * (1 + math.sqrt(1.3) * random.standard_normal(problems))
        runs = math.sqrt(0.03) * random.standard_normal((2, problems, repeats, 1))
        scores = runs + math.sqrt(0.12) * random.standard_normal((2, problems, repeats, branches))
        gaps = effects + (scores[0] - scores[1]).mean((1, 2))
        found += difference_estimate(gaps.tolist(), all_or_nothing=False).low > 0
    assert found / trials == pytest.approx(0.8, abs=0.04)
    assert detectable(Variances(), 5, 64, 100) is None


def test_the_benchmark_s_intervals_cover_a_known_truth():
    rates = np.linspace(0.1, 0.9, 30)
    real = Population(np.full(30, 0.5), rates, rates)
    assert real.gains(real.shifted(-0.1)).mean() == pytest.approx(-0.1)
    outcome = simulate(real, Size(60, 8, 2), -0.1, 0.3, 200)
    assert outcome.found > 0.85
    assert min(outcome.coverage) > 0.9


@pytest.mark.slow
def test_compare_is_one_probe_for_three_arms_within_40_hours():
    jobs = costs("hardware=h100")
    assert [(job.problem_runs, job.reused_probes) for job in jobs] == [
        (450, 0),
        (450, 450),
        (450, 450),
    ]
    assert sum(job.gpu_hours for job in jobs) <= 40
    assert detectable(Variances(), *jobs[0].sizes[0]) <= 0.04


@pytest.mark.slow
def test_a_shared_probe_saves_what_a_run_of_its_length_costs_less_the_restoring():
    shared, alone = costs(*SHORT), costs(*SHORT, "share_probe=false")
    probe = costs("hardware=h100", "max_tokens=8192", "share_probe=false")[2]
    assert shared[0].gpu_hours == alone[0].gpu_hours
    assert 0.8 < (alone[2].gpu_hours - shared[2].gpu_hours) / probe.gpu_hours < 0.98
    assert not any(job.reused_probes for job in costs(*SHORT, "method=cpt,yardstick"))


def pilot_run(folder, answers, lengths=(1000, 3000), **changes):
    """Problem number i has branches of `lengths[i]` tokens."""
    run = RunReader(graded_run(folder, answers, **changes))
    sized = [
        result.replace(
            branches=[
                b.replace(tokens=lengths[list(answers).index(result.id)]) for b in result.branches
            ]
        )
        for result in run.results()
    ]
    run.results_path.write_text("".join(result.model_dump_json() + "\n" for result in sized))
    return folder


def test_a_pilot_gives_its_variances_and_lengths(tmp_path):
    pilot = Pilot.read(pilot_run(tmp_path / "a", {"x": ["1111", "1000"], "y": ["1100", "1100"]}))
    # Within: 0, 1/4, 1/3 and 1/3. Between: 9/32 − 1/32 for x, and 0 − 1/12 for y.
    assert (pilot.variances.within_a_run, pilot.variances.between_runs) == pytest.approx(
        (11 / 48, 1 / 12)
    )
    assert pilot.problems(2) == [(0.25, [length] * 2) for length in (1000, 1000, 3000, 3000)]
    assert "rough, with 2 problems" in pilot.warnings[0]


def test_what_a_pilot_cannot_show_is_assumed_and_said(tmp_path):
    once = Pilot.read(pilot_run(tmp_path / "once", {"x": ["10"], "y": ["11"]}))
    assert (once.variances.within_a_run, once.variances.between_runs) == pytest.approx(
        (0.25, 0.25 * 3 / 7)
    )
    assert "correlation is assumed" in once.basis
    right = Pilot.read(pilot_run(tmp_path / "right", {"x": ["11"], "y": ["11"]}))
    assert (right.variances, "has mixed results" in right.basis) == (Variances(), True)


@pytest.mark.slow
def test_from_a_pilot_honours_the_experiment_the_dataset_and_the_repeats(cpt, tmp_path):
    model = {
        "model__name": "qwen3_8b",
        "model__path": "Qwen/Qwen3-8B",
        "model__context_length": 30000,
    }
    pilot = pilot_run(tmp_path / "pilot", {"x": ["10"], "y": ["11"]}, (2000, 2000), **model)
    named = ("--json", "hardware=h100", "dataset=aime25", "repeats=4")
    lines = json_lines(cpt("estimate", "--from", pilot, "experiment=quick", *named).out)
    assert [line["problem_runs"] for line in lines] == [120] * 5
    alike = (
        "model=qwen3_8b",
        "branches=8",
        "workload.length_sigma=0",
        f"workload.length_mu={math.log(2000)}",
    )
    assumed = json_lines(cpt("estimate", "experiment=quick", *alike, *named).out)
    assert lines[-1]["job_gpu_hours"] == pytest.approx(assumed[-1]["job_gpu_hours"], rel=0.03)
    assert lines[0]["detectable_points"] == 100 * detectable(
        Variances(0.25, 0.25 * 3 / 7), 30, 8, 4
    )
    (design, *_) = json_lines(cpt("estimate", "--from", pilot, "--hours", 5, "--json").out)
    assert "experiment=compare model=qwen3_8b model.context_length=30000 " in design["command"]
    assert "120 problem runs of CPT" in cpt("estimate", "--from", pilot, *named[1:]).out


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [(), ("repeats=2", "branches=8")])
def test_each_design_is_a_command_that_costs_what_was_said(cpt, fixed):
    designs = json_lines(cpt("estimate", "--hours", 9, "--json", *SHORT, *fixed).out)
    points = [design["detectable_points"] for design in designs]
    assert (len(designs), points) == (1 if fixed else 3, sorted(points))
    for design in designs:
        program, verb, *words = shlex.split(design["command"])
        assert (program, verb, set(fixed) <= set(words)) == ("cpt", "run", True)
        (line, *_) = json_lines(cpt("estimate", "--json", "hardware=h100", *words).out)
        assert line["sweep_gpu_hours"] == pytest.approx(design["gpu_hours"])
        assert 6 < design["gpu_hours"] <= 9
        assert line["detectable_points"] == design["detectable_points"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["0"], "above 0"),
        (["nan"], "above 0"),
        (["9", "method=cpt"], "two or more jobs"),
        (["9", "branches=4,8"], "agree in branches"),
        (["0.001", "branches=4", *SHORT], "buy no design"),
    ],
)
def test_a_budget_that_gives_no_design_is_refused(cpt, words, cause):
    done = cpt("estimate", "--hours", *words)
    assert (done.code, cause in done.err) == (1, True)


@pytest.mark.slow
def test_an_experiment_that_is_no_sweep_resizes_the_pilot_s_own_runs(cpt, tmp_path):
    (tmp_path / "experiment").mkdir()
    mine = "# @package _global_\ndefaults:\n  - override /dataset: aime25\nrepeats: 3\n"
    (tmp_path / "experiment" / "mine.yaml").write_text(mine)
    pilot = pilot_run(tmp_path / "pilot", {"x": ["10"], "y": ["11"]}, dataset__path="gone.csv")

    def problem_runs(*words):
        done = cpt("estimate", "--json", "--from", pilot, "-cd", tmp_path, *words)
        return json_lines(done.out)[0]["problem_runs"]

    assert (problem_runs("experiment=mine"), problem_runs("repeats=5")) == (90, 10)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["qwen3_4b", "demo"])
def test_the_study_s_arms_share_a_probe_and_an_added_yardstick_stays_itself(model):
    def jobs(*keys):
        command = Command(["experiment=compare", f"model={model}", *keys])
        return plan_sweep(command, multirun=False).jobs

    assert list(describe_sharing(jobs())) == [
        "One probe serves method=cpt; method=hybrid_cue; method=no_sharing."
    ]
    (yardstick,) = jobs("method=yardstick")
    assert (yardstick.method.layout, yardstick.method.extractor) == ("per_branch", "transcript")


@pytest.mark.slow
def test_independent_sampling_is_an_arm_in_run_estimate_and_report(cpt, small, tmp_path):
    study = ["experiment=compare", "method=cpt,hybrid_cue,no_sharing,parallel"]
    study += ["dataset=samples", "dataset.limit=2", "repeats=1", "branches=2", "concurrency=2"]
    *sharing, parallel = plan_sweep(Command(study), multirun=False).jobs
    assert [(job.method.board_size, job.method.schedule.start_step) for job in sharing] == [
        (64, 4)
    ] * 3
    assert parallel.method == load_settings(["method=parallel"]).method

    estimates = json_lines(cpt("estimate", "--json", "hardware=h100", *study, *small).out)
    assert [(row["job"], row["problem_runs"]) for row in estimates][-1] == ("method=parallel", 2)

    done = cpt("run", *study, *small, "--report")
    assert done.code == 0, done.err
    root = tmp_path / "run"
    flops = {
        name: sum(r["flops"]["exact"]["computed"] for r in results_in(root / f"method={name}"))
        for name in ("cpt", "hybrid_cue", "no_sharing", "parallel")
    }
    paired = {row["name"].split(",")[0]: row for row in rows(root / "report" / "paired.csv")}
    assert {name: float(row["fewer FLOPs"]) for name, row in paired.items()} == pytest.approx(
        {name: flops["cpt"] / own for name, own in flops.items() if name != "cpt"}
    )
