"""Every table of the report, against values worked out by hand from invented runs."""

from dataclasses import replace

import pytest

from cpt_sgl.records import Estimate, ProbeTotals
from cpt_sgl.report import tables
from cpt_sgl.report.baseline import compare_with
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.figures import ESTIMATOR, CostBar
from cpt_sgl.report.loading import load_runs, pooled
from cpt_sgl.report.sections import sections_for
from cpt_sgl.report.tidy import write_tidy_files
from tests.support.command import rows
from tests.support.invented_runs import invent, priced


@pytest.fixture
def cells(tmp_path):
    def read(table):
        table.save(tmp_path / "table.csv")
        return [
            {
                k: float(v) if v[-1:].isdigit() and v[0] in "-0123456789" else v
                for k, v in row.items()
            }
            for row in rows(tmp_path / "table.csv")
        ]

    return read


def holds(row, expected):
    return {name: row[name] for name in expected} == pytest.approx(expected)


@pytest.fixture
def ours(tmp_path):
    return invent(tmp_path / "ours", [4, 3, 2], 1, method__board_size=32)


def test_the_overview(ours, cells):
    (row,) = cells(tables.overview([ours]))
    expected = {"results": 3, "Pass@1": 0.75, "MV@K": 2 / 3, "cut off": 0.25, "cache hits": 0.25}
    expected |= {"had a broadcast": 2 / 3, "generated tokens": 18, "latency": 24}
    expected |= {"FLOPs computed": 20, "paper's estimator": 14_000, "FLOPs lost to eviction": 3}
    # Student's t for 10, 20 and 30: 4.3027 × 10 / √3.
    assert holds(row, expected | {"FLOPs computed high": 44.84138, "FLOPs computed low": 0})
    assert ESTIMATOR.value(ours.metrics).mean == 14_000
    assert any("a broadcast in 67%" in caution for caution in cautions([ours]))


@pytest.mark.parametrize(
    ("keys", "is_flagged"),
    [
        ({"method__layout": "append"}, True),
        ({"method__layout": "blank"}, False),
        ({"method__schedule__enabled": False}, False),
        ({"method__schedule__enabled": False, "early_stop": "decided"}, False),
    ],
)
def test_a_lack_of_notes_is_flagged_unless_the_run_is_a_control(tmp_path, keys, is_flagged):
    def with_notes(run, share):
        return replace(run, metrics=run.metrics.replace(got_a_note=Estimate(mean=share)))

    baseline = with_notes(invent(tmp_path / "full", [4, 3, 2], 1), 1)
    run = with_notes(invent(tmp_path / "none", [3, 3, 1], 1, **keys), 0)
    (comparison,) = compare_with("full", [baseline, run], None)
    assert ("says little of CPT" in comparison.sentence()) == is_flagged
    assert any("was parallel sampling" in text for text in cautions([run])) == is_flagged


def test_the_overview_gives_the_share_of_latencies_in_two_parts(ours, cells):
    costs = {"reused_flops": 0, "restore_flops": 0, "restore_seconds": 0}
    probes = ProbeTotals(reused=3, joined_latencies=2, **costs)
    shared = replace(ours, metrics=ours.metrics.replace(probes=probes))
    shares = [row["latency in two parts"] for row in cells(tables.overview([shared, ours]))]
    assert shares == pytest.approx([2 / 3, 0])


def test_differences_are_ours_minus_the_yardstick_s_on_common_problems(ours, cells, tmp_path):
    yardstick = invent(tmp_path / "yardstick", [1, 3, 1, 0], 4)
    (row,) = cells(tables.differences({ours: yardstick}))
    expected = {"problems": 3, "Δ Pass@1, points": 100 / 3, "Δ MV@K, points": 100 / 3}
    assert holds(row, expected | {"Δ latency": -72, "Δ FLOPs": -60, "fewer FLOPs": 4})


def test_an_ablation_is_paired_with_the_paper_s_default(ours, cells, tmp_path):
    default = invent(tmp_path / "default", [4, 4, 4], 2, method__board_size=512)
    first, second = cells(tables.ablation([default, ours], "method.board_size"))
    expected = {"method.board_size": 32, "Pass@1": 0.75, "MV@K": 2 / 3, "generated tokens": 18}
    expected |= {"latency": 24, "FLOPs computed": 20, "Δ Pass@1, points": -25}
    assert holds(first, expected | {"Δ MV@K, points": -100 / 3, "Δ latency": -24, "Δ FLOPs": -20})
    assert (second["Pass@1"], second["Δ FLOPs"]) == (1, "")


def test_the_components(ours, cells):
    (row,) = cells(tables.components([ours]))
    expected = {"sampling": 12, "extraction": 6, "deduplication": 4}
    expected |= {"sampling, paper's estimator": 11_800, "extraction, paper's estimator": 2200}
    assert holds(row, expected | {"sampling, computed": 16, "extraction, computed": 4})
    assert CostBar.of("", [priced(2)]) == CostBar("", 10, 4, 3, 3)


def test_a_branch_s_own_repeats_are_not_duplicates_between_branches(ours, cells):
    names = ("step", "generated tokens", "new notes", "duplicate notes", "own repeats")
    found = [[row[name] for name in names] for row in cells(tables.information([ours]))]
    assert found == [[0, 3 * 5120, 4, 2, 4], [1, 3 * 1024, 0, 10, 0]]


def test_the_results(ours, tmp_path):
    write_tidy_files([ours], tmp_path)
    row = rows(tmp_path / "results.csv")[1]
    assert (row["id"], row["gold"], row["answer"], row["correct"]) == ("p1", "7", "a1", "True")
    costs = [float(row[name]) for name in ("pass_at_1", "tokens", "seconds", "flops")]
    assert costs == [0.75, 18, 24, 20]


def test_benchmarks_are_pooled_by_problem(ours, cells, tmp_path):
    other = invent(tmp_path / "other", [0], 6, method__board_size=32, dataset__name="more")
    unmatched = invent(tmp_path / "unmatched", [0], 1, method__board_size=4)
    (run,) = pooled([ours, other, unmatched])
    (row,) = cells(tables.overview([run]))
    assert holds(row, {"results": 4, "Pass@1": 9 / 16, "MV@K": 0.5, "FLOPs computed": 30})
    assert (run.dataset, run.metrics.problems) == ("more + samples", 4)


def paired_rows(runs, baselines=()):
    """Returns each run's baseline, and how many times fewer FLOPs it took."""
    (table,) = (s.table for s in sections_for(runs, baselines) if s.name == "paired")
    return {row[0].title: (row[1], row[-3]) for row in table.rows}


def test_every_method_of_a_sweep_has_paired_costs(tmp_path):
    parallel = {"name": "parallel", "inject": {"source": None, "share": 1}}
    invent(tmp_path / "cpt", [1, 3], 8, method__layout="prefix")
    invent(tmp_path / "hybrid", [1, 3], 4, method__layout="hybrid")
    invent(tmp_path / "silent", [1, 3], 2, method__layout="prefix", method__schedule__enabled=False)
    invent(tmp_path / "plain", [1, 3], 1, method=parallel)
    found = paired_rows(load_runs([tmp_path]))
    assert found == {"hybrid": ("cpt", 2), "silent": ("cpt", 4), "plain": ("cpt", 8)}

    keys = {"method__layout": "per_branch", "method__extractor": "transcript"}
    invent(tmp_path / "yardstick", [1, 3], 16, method__pool__tau_dup=0.5, **keys)
    runs = load_runs([tmp_path])
    factors = {"cpt": 2, "hybrid": 4, "silent": 8, "plain": 16}
    assert paired_rows(runs) == {name: ("yardstick", times) for name, times in factors.items()}

    factors = {"yardstick": 1 / 16, "cpt": 1 / 8, "hybrid": 1 / 4, "silent": 1 / 2}
    found = paired_rows(runs, [run for run in runs if run.title == "plain"])
    assert found == {name: ("plain", times) for name, times in factors.items()}


@pytest.mark.parametrize("key", ["branches", "method__board_size"])
def test_a_run_is_paired_with_the_reference_that_has_its_settings(tmp_path, key):
    for size in (4, 8):
        invent(tmp_path / f"prefix{size}", [1], 3 * size, method__layout="prefix", **{key: size})
        invent(tmp_path / f"append{size}", [1], size, **{key: size})
    found = paired_rows(load_runs([tmp_path]))
    assert (found["append4"], found["append8"]) == (("prefix4", 3), ("prefix8", 3))
