"""What the charts draw, against values worked out by hand from invented runs."""

import pytest
from pytest import approx

from cpt_sgl.report import figures, tables
from cpt_sgl.report.figures import COLUMN, FLOPS, KV_READ, LATENCY, SCREEN, TOKENS, CostBar
from cpt_sgl.report.loading import load_runs
from tests.support.invented_runs import invent

# Student's t for 1, 2 and 3, over √3.
REACH = 4.302653 / 3**0.5


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Their problems cost 2 and 8 units on average."""
    folder = tmp_path_factory.mktemp("runs")
    invent(folder / "cheap", [1, 1, 1], 1, method__layout="append")
    invent(folder / "dear", [4, 3, 2], 4, method__layout="prefix")
    return sorted(load_runs([folder]), key=lambda run: run.title)


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_a_run_s_point_has_its_means_and_intervals(runs):
    figure = figures.pareto(runs, [[(LATENCY, FLOPS)]])
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("latency (s)", "FLOPs computed")
    for drawn, unit in zip(axes.containers, (1, 4), strict=True):
        point, _, (across, up) = drawn.lines
        x, y = 24 * unit, 20 * unit
        assert point.get_xydata().tolist() == [[x, y]]
        # No cost is negative, so each interval begins at 0.
        assert across.get_segments()[0].ravel() == approx([0, y, x + 12 * unit * REACH, y])
        assert up.get_segments()[0].ravel() == approx([x, 0, x, y + 10 * unit * REACH])
    assert [drawn.get_label() for drawn in axes.containers] == ["cheap", "dear"]
    assert (axes.get_xlim()[0], axes.get_ylim()[0]) == (0, 0)


def test_a_single_result_has_no_error_bar(tmp_path):
    (axes,) = figures.pareto([invent(tmp_path / "run", [1], 1)], [[(LATENCY, FLOPS)]]).axes
    for bars in axes.containers[0].lines[2]:
        assert bars.get_segments()[0].tolist() == [[12, 10], [12, 10]]


def test_the_frontier_seeks_high_accuracy_but_low_cost(runs):
    accuracy, cost = figures.pareto(runs, [[(TOKENS, figures.PASS_AT_1), (TOKENS, FLOPS)]]).axes
    assert accuracy.lines[-1].get_xydata().tolist() == [[18, 0.25], [72, 0.75]]
    assert cost.lines[-1].get_xydata().tolist() == [[18, 20]]
    assert accuracy.yaxis.get_major_formatter()(0.25, 0) == "25%"
    assert accuracy.xaxis.get_major_formatter()(1500, 0) == "1.5 k"


@pytest.mark.parametrize(("sheet", "order"), [(SCREEN, [0, 1, 2, 3]), (COLUMN, [0, 2, 1, 3])])
def test_a_column_has_the_screen_s_panels_transposed(runs, sheet, order):
    panels = [[(x, y) for x in (LATENCY, TOKENS)] for y in (FLOPS, KV_READ)]
    points = [[24, 20], [18, 20], [24, 2000], [18, 2000]]
    drawn = [axes.lines[0].get_xydata()[0] for axes in figures.pareto(runs, panels, sheet).axes]
    assert [point.tolist() for point in drawn] == [points[index] for index in order]


def test_each_of_the_three_costs_stands_under_its_title(runs):
    panels = figures.three_costs(runs).axes
    assert {axes.get_title(): [bar.get_width() for bar in axes.patches] for axes in panels} == {
        "FLOPs computed": [20, 80],
        "KV read by decode steps": [2000, 8000],
        "latency": [24, 96],
    }
    labels = [["20", "80"], ["2 kB", "8 kB"], ["24 s", "96 s"]]
    assert [texts(axes.texts) for axes in panels] == labels
    assert texts(panels[0].get_yticklabels()) == ["cheap", "dear"]


@pytest.mark.parametrize(
    ("lost", "last", "total"), [(0, {}, "10"), (7, {"lost to eviction": (10, 7)}, "17")]
)
def test_each_part_of_a_cost_bar_begins_where_the_last_ends(lost, last, total):
    (axes,) = figures.stacked_costs([CostBar("run", 5, 3, 2, lost)]).axes
    drawn = {bars.get_label(): (bars[0].get_x(), bars[0].get_width()) for bars in axes.containers}
    assert drawn == {"decode": (0, 5), "prefill": (5, 3), "extraction": (8, 2)} | last
    assert texts(axes.texts) == [total]


def test_each_kind_of_note_has_its_panel(runs):
    panels = figures.information(tables.information(runs[:1])).axes
    assert {axes.get_ylabel(): axes.lines[0].get_xydata().tolist() for axes in panels} == {
        "new notes\nper 10,240 tokens": [[0, 4], [1, 0]],
        "duplicate notes\nper 10,240 tokens": [[0, 2], [1, 10]],
        "own repeats\nper 10,240 tokens": [[0, 4], [1, 0]],
    }
