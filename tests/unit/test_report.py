import json
import re
import shutil
import warnings
from pathlib import Path

import pytest
from matplotlib.image import imread

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import ProbeUse, UnparsedReply
from cpt_sgl.report import figures
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.figures import frontier
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.sections import sections_for
from cpt_sgl.report.tables import ablation
from tests.support.browser import chromium
from tests.support.command import PAPER, rows, variant
from tests.support.graded_runs import graded_run

HOSTILE = '=1+1</pre><img id="planted" src=x><script>document.title="run"</script> $x^$ {{7*7}}'


@pytest.mark.slow
def test_the_page_renders_offline_and_model_text_stays_text(cpt, tmp_path):
    folder = variant(tmp_path / "run", dataset__name=HOSTILE)
    run = RunReader(folder)
    (result,), trace = run.results(), run.trace("apples", 0)
    branches = [branch.replace(text=HOSTILE, answer=HOSTILE) for branch in result.branches]
    result = result.replace(question=HOSTILE, answer=HOSTILE, branches=branches)
    run.results_path.write_text(result.model_dump_json() + "\n")
    notes = [note.replace(text=HOSTILE) for note in trace.notes]
    run.trace_path("apples", 0).write_text(
        trace.replace(
            notes=notes, unparsed=[UnparsedReply(branch=0, step=0, text=HOSTILE)]
        ).model_dump_json()
    )
    page, shot = Path(cpt("report", folder).out.strip()), tmp_path / "shot.png"

    dom = chromium(page, tmp_path / "a", "--dump-dom")
    assert "<title>CPT report</title>" in dom
    assert '<img id="planted"' not in dom
    assert dom.count('&lt;img id="planted"') > len(notes)
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', dom))
    assert all(word in dom for word in ("τ_start", "τ_stop", "Branch 1", "admitted", "cache hits"))
    assert "shows costs, not accuracy" in dom
    chromium(page, tmp_path / "b", f"--screenshot={shot}", "--window-size=1280,1600")
    pixels = (imread(shot)[..., :3] * 255).round()
    assert (pixels == [0x00, 0x72, 0xB2]).all(-1).any(), "no chart was drawn"
    assert rows(page.parent / "results.csv")[0]["answer"] == "'" + HOSTILE
    assert (page.parent / "costs.pdf").read_bytes().startswith(b"%PDF")


MEASURE = """<script>
for (const each of document.querySelectorAll("details")) each.open = true;
const count = (query, test) => [...document.querySelectorAll(query)].filter(test).length;
const isDrawn = element => element.getBoundingClientRect().height > 0;
document.title = [
  count(".scroll", table => table.scrollWidth > table.clientWidth),
  count("a", link => !document.querySelector(link.hash)),
  ...[".gain", "mfrac", ".pause"].map(query => count(query, isDrawn)),
];
</script>"""


@pytest.mark.slow
def test_at_1300_pixels_no_table_is_clipped_and_a_trace_has_gains_formulas_and_links(cpt, tmp_path):
    answers = {"x": ["10", "11"], "y": ["00", "11"], "z": ["11", "01"]}
    for name in ("method=hybrid_cue", "method=a_method_with_a_long_name"):
        run = RunReader(graded_run(tmp_path / name, answers, method__board_size=len(name)))
        probe = ProbeUse(steps=1, seconds=1, flops=1, was_reused=True, has_joined_latency=True)
        changes = {"probe": probe, "tokens_per_step": 2, "kv_read_bytes": 123 * 10**12}
        results = [r.replace(question=r"$\frac12$", **changes) for r in run.results()]
        run.results_path.write_text("".join(each.model_dump_json() + "\n" for each in results))
    page = Path(
        cpt("report", tmp_path, "--baseline", "hybrid_cue", "--problem", "x").out.split()[-1]
    )
    # The page's own policy would block the script that measures it.
    page.write_text(page.read_text().replace("Content-Security-Policy", "") + MEASURE)
    dom = chromium(page, tmp_path / "profile", "--dump-dom", "--window-size=1300,900")
    clipped, lost, gains, formulas, pauses = re.search("<title>(.*)</title>", dom)[1].split(",")
    # The question is in four traces, and in two results side by side.
    assert (clipped, lost, formulas) == ("0", "0", "6")
    assert min(int(gains), int(pauses)) >= 4


def test_runs_that_differ_in_model_dataset_or_hardware_are_flagged(tmp_path):
    first = variant(tmp_path / "a")
    other = variant(tmp_path / "b", model__path="x", dataset__name="y")
    summary = json.loads((other / "summary.json").read_text())
    summary["environments"][0]["server_flags"]["tp_size"] = 8
    (other / "summary.json").write_text(json.dumps(summary))
    assert "differ in" not in str(list(cautions(load_runs([first]))))
    found = str(list(cautions(load_runs([first, other]))))
    assert all(f"differ in {what}" in found for what in ("model", "dataset", "hardware"))


@pytest.mark.parametrize(("branches", "shown"), [(64, [0.6165, 0.6679]), (32, [None, None])])
def test_the_paper_s_figures_appear_only_for_its_setting(tmp_path, branches, shown):
    for size in (32, 512):
        variant(tmp_path / str(size), **PAPER | {"branches": branches, "method__board_size": size})
    ablation(load_runs([tmp_path]), "method.board_size").save(tmp_path / "table.csv")
    found = [row.get("Pass@1 (paper)") for row in rows(tmp_path / "table.csv")]
    assert [value and round(float(value), 4) for value in found] == shown


def test_bad_folders_and_problems_are_refused(cpt, tmp_path):
    assert "holds no run" in cpt("report", tmp_path).err
    assert "'pears'" in cpt("report", variant(tmp_path / "a"), "--problem", "pears").err


def test_the_frontier_keeps_what_no_cheaper_point_beats():
    points = [(1, 0.5), (2, 0.4), (3, 0.7), (3, 0.6), (4, 0.7)]
    assert frontier(points, more_is_better=True) == [(1, 0.5), (3, 0.7)]
    assert frontier(points, more_is_better=False) == [(1, 0.5), (2, 0.4)]


def charts_of(folder, correct, repeats=1):
    (result,) = (run := RunReader(variant(folder))).results()
    branches = [branch.replace(correct=correct) for branch in result.branches]
    results = [result.replace(branches=branches, correct=correct, repeat=r) for r in range(repeats)]
    run.results_path.write_text("".join(each.model_dump_json() + "\n" for each in results))
    (trace,) = (folder / "traces").iterdir()
    for repeat in range(1, repeats):
        shutil.copy(trace, trace.with_name(f"{result.id}.{repeat}.json"))
    return {section.name: section.figure for section in sections_for(load_runs([folder]))}


@pytest.mark.slow
def test_a_chart_of_nothing_is_left_out_and_shares_stay_within_their_range(tmp_path):
    assert "accuracy" not in charts_of(tmp_path / "wrong", False, 2)
    assert "accuracy" not in charts_of(tmp_path / "single", True)
    limits = [axes.get_ylim() for axes in charts_of(tmp_path / "right", True, 2)["accuracy"].axes]
    assert [0 <= low < high == 1 for low, high in limits] == [True] * 8


def test_a_cost_bar_is_as_long_as_what_was_computed(tmp_path):
    (axes,) = charts_of(tmp_path / "run", True)["costs"].axes
    (result,) = RunReader(tmp_path / "run").results()
    drawn = sum(bar.get_width() for bar in axes.patches)
    assert drawn == pytest.approx(result.flops.exact.computed)


@pytest.mark.slow
def test_a_run_without_pass_at_1_leaves_the_chart_s_layout_whole(cpt, small, tmp_path):
    assert cpt("run", "-m", *small, "method=parallel", "early_stop=never,decided").code == 0
    panels = [[(figures.LATENCY, figures.PASS_AT_1), (figures.LATENCY, figures.MAJORITY)]]
    figure = figures.pareto(load_runs([tmp_path / "run"]), panels)
    with warnings.catch_warnings(action="error"):
        figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    for axes in figure.axes:
        assert not legend.overlaps(axes.get_window_extent())
        assert axes.get_position().width > 0.4
