"""The figures that the commands print, against values worked out by hand."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from cpt_sgl.cli import display, estimate_tables
from cpt_sgl.cost.timing import Seconds
from cpt_sgl.forecast.costs import Row
from cpt_sgl.forecast.duration import Deployment
from cpt_sgl.forecast.sweep_costs import JobCost, Size
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.records import Estimate, Flops, Metrics, ProbeTotals, ProbeUse, Summary, Usage
from cpt_sgl.runs.pace import Pace
from cpt_sgl.text import units
from tests.support.command import FORMAT_1, json_lines, variant
from tests.support.invented_runs import invent, priced
from tests.support.scripted import settings_for

ROW = Row(
    name="ours",
    is_chosen=True,
    flops=Flops(exact=priced(1), paper=priced(100)),
    kv_tokens=7000,
    kv_bytes=3 * 2**30,
    kv_read_bytes=4 * 10**9,
    deployment=Deployment(pool=5000, host=9000),
    obstacle=None,
    warnings=(),
    seconds=Seconds(kv_reads=1000, steps=500, prefill=200, host_loads=100),
    gpus=4,
    probe_gpu_hours=0.5,
)
PARALLEL = replace(ROW, name="parallel", is_chosen=False, seconds=Seconds(steps=900))
FAILING = replace(PARALLEL, name="large", obstacle="no room", seconds=Seconds(steps=9))


@pytest.fixture
def printed(capsys):
    """Returns the lines so far, with a bar between the cells of a table."""

    def read():
        lines = "".join(capsys.readouterr()).splitlines()
        return [re.sub(r"\s{2,}", "|", line.strip()) for line in lines]

    return read


@pytest.fixture
def run(tmp_path):
    """Its problems cost 1, 2 and 3 units."""
    return invent(tmp_path / "run", [4, 3, 2], 1)


@pytest.mark.parametrize(
    ("show", "expected"),
    [
        (units.scaled, {999.4: "999", 999.5: "1 k", -12_345: "-12.3 k", 2e21: "2e+03 E"}),
        (units.size, {12: "12 B", 2_500_000: "2.5 MB"}),
        (units.seconds, {0.126: "0.13 s", 1: "1 s", 99.44: "99.4 s", -1234.6: "-1,235 s"}),
        (units.duration, {119: "119 s", 120: "2.0 min", 570: "9.5 min", 600: "10 min"}),
        (units.duration, {7140: "119 min", 7200: "2.0 h", 172_800: "2.0 days"}),
        (estimate_tables.figure, {0.004: "0.004", 0.01: "0.01", 9.44: "9.4", 1234.4: "1,234"}),
    ],
)
def test_a_number_has_the_unit_that_suits_it(show, expected):
    assert {value: show(value) for value in expected} == expected


def test_costs_are_means_over_the_results(run, printed):
    results = [r.replace(tokens_per_step=1 + r.broadcasts / 4) for r in run.folder.results()]
    display.show_costs(results)
    assert [line for line in printed() if re.search(r"\d", line)] == [
        "computed, given the cache hits|20|2 k",
        "decode|10|1 k",
        "prefill|6|600",
        "extraction|4|400",
        "lost to eviction, within those|3|300",
        "saved by the cache|80|8 k",
        "the paper's estimator|140|14 k",
        "KV read per problem, by its decode steps: 2 kB",
        "With drafts, a decode step gave a request 1.25 tokens.",
        "Latency per problem: 24 s (sampling 12 s, extraction 6 s, deduplication 4 s, other 2 s)",
    ]
    display.show_costs([results[0], results[1].replace(concurrency=2)])
    *_, latency, footnote = printed()
    assert latency.startswith("Latency per problem: ≤ 18 s")
    assert footnote == "≤ at most: other problems used the server at the same time."


def test_each_metric_has_its_label_and_its_interval(printed):
    metrics = Metrics(
        problems=1,
        results=2,
        majority_vote=Estimate(mean=0.5, low=0.25, high=0.75),
        latency=Estimate(mean=3),
        grading_limits=4,
    )
    display.show_metrics(metrics)
    assert [line for line in printed() if re.search(r"\w", line)] == [
        "2 results, 1 problem|mean|95% interval",
        "Pass@k, with selected branches|undefined|–",
        "MV@K|50.0%|25.0% to 75.0%",
        "latency|3 s|–",
        "4 answers hit the grader's limits, and count as wrong.",
    ]


@pytest.mark.parametrize(("joined", "mark"), [(0, ""), (1, "*")])
def test_a_sweep_s_jobs_are_compared_per_problem(run, printed, joined, mark):
    totals = {"reused": 1, "reused_flops": 2000, "restore_flops": 300, "restore_seconds": 4}
    metrics = run.metrics.replace(probes=ProbeTotals(joined_latencies=joined, **totals))
    usage = Usage(requests=5, prompt_tokens=1200, cached_tokens=300, completion_tokens=60, waits=7)
    summary = Summary(planned=4, finished=3, metrics=metrics, usage=usage)
    (run.folder.path / "summary.json").write_text(summary.model_dump_json())
    display.show_comparison([run.folder])
    lines = printed()
    assert f"run|20|300|20|2 kB|24 s{mark}" in lines
    assert lines[-1].startswith("* The sum of two parts") == bool(joined)
    display.show_ending(run.settings, summary)
    counts, waits, probes, *_ = printed()
    assert counts == "Server's counts: 5 requests, 1,200 prompt tokens (25.0% cached), 60 generated"
    assert re.findall(r"\d+", waits) == ["0", "7"]
    assert re.findall(r"\d+ \w+", probes) == ["1 result", "2 kFLOPs", "300 FLOPs", "4 s"]


def test_the_time_left_follows_from_the_time_that_a_branch_has_taken(run, tmp_path):
    resumed = run.settings.replace(output_dir=str(run.folder.path), branches=4, repeats=2)
    new = resumed.replace(output_dir=str(tmp_path / "new"), branches=8)
    # The first folder's summary counts one finished result.
    pace = Pace.of([(resumed, 3), (new, 1)])
    assert pace.size() == "2 jobs, 8 problem runs; 7 are left, with 36 branches"
    assert pace.seconds_left == 0
    first, second, _ = run.folder.results()
    later = [first.branches[0].replace(generation=1), first.branches[0].replace(forked_from=0)]
    pace.add(first.replace(branches=[*first.branches, *later]))
    assert (pace.left, pace.seconds_left) == (6, 32 * 12 / 4)
    reused = {"was_reused": True, "has_joined_latency": True, "seconds": 10, "restore_seconds": 2}
    pace.add(second.replace(probe=ProbeUse(steps=1, flops=1, **reused), concurrency=2))
    assert (pace.left, pace.seconds_left) == (5, 28 * (12 + (24 - 10 + 2) / 2) / 8)


def test_a_result_s_line_is_followed_by_the_time_left(run, printed):
    terminal = display.Terminal(Pace(jobs=1, planned=2, left=2, branches_left=8))
    right, _, wrong = (result.replace(votes=[]) for result in run.folder.results())
    terminal.finished(right)
    terminal.finished(wrong)
    assert printed() == [
        "p0 #0: answer a0 (right); votes: none; 12 s, 10 FLOPs",
        "p2 #0: answer a2 (wrong; gold is 7); votes: none; 36 s, 30 FLOPs",
        "1 problem run left, about 12 s",
    ]


def test_score_shows_every_run(cpt, tmp_path):
    folders = [variant(tmp_path / name) for name in "ab"]
    lines = json_lines(cpt("score", tmp_path, "--json").out)
    assert [(line["folder"], line["results"]) for line in lines] == [(str(f), 1) for f in folders]
    assert cpt("score", tmp_path).out.count("1 result, 1 problem") == 2


def test_an_estimate_names_the_fastest_that_would_not_fail(printed):
    settings = settings_for("hardware=h100", "concurrency=2", "server.host_cache=2")
    estimate_tables.show_rows(
        [ROW, PARALLEL, FAILING], settings, architecture_of(settings.model), 3
    )
    text = " ".join(printed()).replace("|", " ")
    for expected in (
        "ours* 5 3 2 10 1 k 7 k 3 ",
        "a KV pool of 5,000 tokens and a host cache of 9,000 ",
        "at 16 bits",
        "on 4 × ",
        "ours* 4 GB 1,000 500 200 100 1,800 2 ",
        "large! 4 GB",
        "Fastest: parallel, 900 s Fastest with a blackboard: ours, 1,800 s",
        "The run's 3 results: 6 GPU-hours. This is",
        "! would fail: no room.",
    ):
        assert expected in text


def test_an_estimate_of_a_sweep_sums_its_jobs(printed):
    sizes = [Size(problems=5, branches=8, repeats=2)]
    estimate_tables.show_sweep(
        [
            JobCost("shared", ROW, sizes, 4, None, True),
            JobCost("guessed", PARALLEL, sizes, 0, "priced as another", False),
            JobCost("large", FAILING, sizes, 0, None, True),
        ]
    )
    assert [line for line in printed() if re.search(r"[\d~]|Fastest", line)] == [
        "shared|10|10|1,800|18",
        "guessed~|10|10|900|10",
        "large!|10|10|9|0.1",
        "The whole sweep: 30 problem runs, 28 GPU-hours.",
        "That is with shared probes, which save 2 GPU-hours.",
        "Fastest for each problem: shared.",
        "~ priced as another",
    ]


def test_an_estimate_s_json_has_seconds_only_for_named_hardware(capsys):
    estimate_tables.print_json([ROW, replace(ROW, seconds=None)], job="a")
    timed, untimed = map(json.loads, capsys.readouterr().out.splitlines())
    assert (timed["seconds"]["total"], timed["gpu_hours"], timed["job"]) == (1800, 2, "a")
    assert timed.keys() - untimed.keys() == {"seconds", "gpu_hours"}


@pytest.mark.slow
def test_reading_a_folder_does_not_wait_for_sglang(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    program = (
        "import sys; from cpt_sgl.cli import main; "
        "sys.exit(main(['score', sys.argv[1]]) or main(['report', sys.argv[1]]) "
        "or 'sglang' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program, folder], check=False).returncode == 0
