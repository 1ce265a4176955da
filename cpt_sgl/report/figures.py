"""Charts, drawn without pyplot's global state."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpt_sgl.records import Estimate, Metrics, Priced
from cpt_sgl.report.runs import Run, grouped
from cpt_sgl.report.table import Table
from cpt_sgl.report.tables import NOTE_KINDS, RUN
from cpt_sgl.standing import MARKS, Standing, marked
from cpt_sgl.text import units

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#333333")
MARKERS = "osD^v"


@dataclass(frozen=True)
class Sheet:
    """What a chart is drawn for."""

    # In inches. None lets each chart take the width that suits it.
    width: float | None
    # Labels wrap after this many characters, and each line of one takes this many inches.
    characters: int
    line: float

    def grid(self, rows: int, columns: int) -> tuple[int, int]:
        """In a narrow column, panels stand below each other and not side by side."""
        return (rows, columns) if self.width is None else (columns, rows)

    def label(self, text: str) -> str:
        """Wraps a label and escapes dollar signs, between which Matplotlib reads a formula."""
        return textwrap.fill(text, self.characters, max_lines=4).replace("$", r"\$")

    def legend_columns(self, labels: Iterable[str]) -> int:
        most = 2 if self.width else 4
        return most if max(map(len, labels)) <= 0.6 * self.characters else most // 2

    def lines(self, labels: Iterable[str]) -> int:
        return 1 + max(self.label(label).count("\n") for label in labels)


SCREEN = Sheet(width=None, characters=60, line=0.2)
# One column of a two-column paper, as in ICML and ACL.
COLUMN = Sheet(width=3.25, characters=22, line=0.125)
# Type 42 embeds TrueType fonts. Matplotlib's default, Type 3, is what venues reject.
COLUMN_STYLE: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
}
COLUMN_STYLE |= {"xtick.labelsize": 7, "ytick.labelsize": 7, "legend.fontsize": 7}

Drawing = Callable[[Sheet], Figure]


def save_for_a_paper(draw: Drawing, path: Path) -> None:
    with rc_context(COLUMN_STYLE):
        draw(COLUMN).savefig(path)


@dataclass(frozen=True)
class Axis:
    title: str
    value: Callable[[Metrics], Estimate | None]
    show: units.Format
    more_is_better: bool = False

    def mean(self, metrics: Metrics) -> float:
        """Returns the run's mean on this axis, or 0 where it is undefined."""
        estimate = self.value(metrics)
        return estimate.mean if estimate else 0

    def heading(self, runs: Sequence[Run]) -> str:
        """Returns the title, which says so if some values are not exact."""
        values = filter(None, (self.value(run.metrics) for run in runs))
        marks = sorted({MARKS[value.standing] for value in values} - {""})
        return f"{self.title}, some {' '.join(marks)}" if marks else self.title


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


PASS_AT_1 = Axis("Pass@1", lambda m: m.pass_at_1, _percent, more_is_better=True)
MAJORITY = Axis("MV@K", lambda m: m.majority_vote, _percent, more_is_better=True)
LATENCY = Axis("latency (s)", lambda m: m.latency, "{:g}".format)
TOKENS = Axis("generated tokens", lambda m: m.generated_tokens, units.scaled)
FLOPS = Axis("FLOPs computed", lambda m: m.flops, units.scaled)
KV_READ = Axis("KV read by decode steps", lambda m: m.kv_read_bytes, units.size)
ESTIMATOR = Axis("FLOPs, paper's estimator", lambda m: m.paper_flops, units.scaled)


@dataclass(frozen=True)
class CostBar:
    label: str
    decode: float
    prefill: float
    extraction: float
    lost_to_eviction: float
    standing: Standing = "exact"

    @staticmethod
    def of(label: str, costs: Sequence[Priced], standing: Standing = "exact") -> "CostBar":
        """Averages the costs.

        What was lost to eviction is taken out of `prefill` and `extraction`.
        """

        def parts(cost: Priced) -> tuple[float, ...]:
            lost, by_extraction = cost.lost_to_eviction or 0, cost.lost_in_extraction or 0
            needed = (cost.prefill - (lost - by_extraction), cost.extraction - by_extraction)
            return (cost.decode, *needed, lost)

        decode, prefill, extraction, lost = map(fmean, zip(*map(parts, costs), strict=True))
        return CostBar(label, decode, prefill, extraction, lost, standing)


def pareto(
    runs: Sequence[Run], panels: Sequence[Sequence[tuple[Axis, Axis]]], sheet: Sheet = SCREEN
) -> Figure:
    """Plots the runs with their Pareto frontier.

    `panels` holds rows of (x, y). A line joins the runs that differ only in K.
    """
    series = grouped(runs, lambda run: run.series)
    names = [" / ".join(dict.fromkeys(run.name for run in line)) for line in series]
    rows, columns = sheet.grid(len(panels), len(panels[0]))
    legend_columns = sheet.legend_columns(names)
    panel = (3 if rows > 1 else 4) if sheet.width is None else (1.5 if columns > 1 else 1.8)
    legend = 1.1 * sheet.line * (sheet.lines(names) * len(series) / legend_columns + 2)
    figure = Figure((sheet.width or 11, panel * rows + legend), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    in_order = grid.flat if sheet.width is None else grid.T.flat
    for axes, (x, y) in zip(in_order, (pair for row in panels for pair in row), strict=True):
        points = []
        for index, line in enumerate(series):
            values = [(x.value(run.metrics), y.value(run.metrics)) for run in line]
            known = [(a, b) for a, b in values if a and b]
            _error_bars(axes, known, sheet.label(names[index]), index)
            points += [(a.mean, b.mean) for a, b in known]
        best = frontier(points, y.more_is_better)
        style: dict[str, Any] = {"color": "#999", "ls": "--", "lw": 1, "zorder": 0}
        axes.step(
            [x for x, _ in best],
            [y for _, y in best],
            where="post",
            label="Pareto frontier",
            **style,
        )
        _style(
            axes, sheet.label(x.heading(runs)) if columns > 1 else x.heading(runs), y.heading(runs)
        )
        # No cost is negative, and no share above 100%.
        axes.set_xlim(left=max(0, axes.get_xlim()[0]))
        low, high = axes.get_ylim()
        axes.set_ylim(max(0, low), min(1, high) if y.more_is_better else high)
        axes.xaxis.set_major_formatter(lambda value, _, show=x.show: show(value))
        axes.yaxis.set_major_formatter(lambda value, _, show=y.show: show(value))
        axes.locator_params(axis="x", nbins=2 if sheet.width and columns > 1 else 5)
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=legend_columns, frameon=False)
    return figure


def frontier(
    points: Sequence[tuple[float, float]], more_is_better: bool
) -> list[tuple[float, float]]:
    """Returns the points that no cheaper point beats."""
    sign, best = (1 if more_is_better else -1), list[tuple[float, float]]()
    for x, y in sorted(points, key=lambda point: (point[0], -sign * point[1])):
        if not best or sign * y > sign * best[-1][1]:
            best.append((x, y))
    return best


def stacked_costs(bars: Sequence[CostBar], sheet: Sheet = SCREEN, title: str = "") -> Figure:
    lines = 7 + (1 + sheet.lines(bar.label for bar in bars)) * len(bars)
    figure = Figure((sheet.width or 9, sheet.line * lines), layout="constrained")
    axes, places, ends = figure.subplots(), range(len(bars)), [0.0] * len(bars)
    parts = ["decode", "prefill", "extraction"]
    if any(bar.lost_to_eviction for bar in bars):
        parts.append("lost_to_eviction")
    for part, colour in zip(parts, COLOURS, strict=False):
        widths = [getattr(bar, part) for bar in bars]
        drawn = axes.barh(
            places, widths, 0.65, left=ends, color=colour, label=part.replace("_", " ")
        )
        ends = [end + width for end, width in zip(ends, widths, strict=True)]
    totals = [marked(units.scaled(end), bar.standing) for end, bar in zip(ends, bars, strict=True)]
    axes.bar_label(drawn, totals, padding=4)
    axes.set_yticks(places, [sheet.label(bar.label) for bar in bars])
    axes.invert_yaxis()
    axes.set_xlim(0, axes.get_xlim()[1] * (1.25 if sheet.width else 1.04))
    axes.locator_params(axis="x", nbins=4 if sheet.width else 8)
    axes.xaxis.set_major_formatter(lambda value, _: units.scaled(value))
    _style(axes, "FLOPs per problem", "")
    axes.grid(False, axis="y")
    axes.set_title(title, loc="left")
    figure.legend(
        loc="outside lower center", ncols=2 if sheet.width and len(parts) > 3 else 5, frameon=False
    )
    return figure


def three_costs(runs: Sequence[Run], sheet: Sheet = SCREEN) -> Figure:
    """Draws FLOPs, KV reads and latency side by side."""
    rows, columns = sheet.grid(1, 3)
    lines = 4 + (0.7 + sheet.lines(run.title for run in runs)) * len(runs)
    figure = Figure((sheet.width or 11, rows * sheet.line * lines), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True)
    time = replace(LATENCY, title="latency", show=units.seconds)
    for axes, axis, colour in zip(panels, (FLOPS, KV_READ, time), COLOURS, strict=False):
        values = [axis.value(run.metrics) for run in runs]
        drawn = axes.barh(
            range(len(runs)), [axis.mean(run.metrics) for run in runs], 0.65, color=colour
        )
        axes.bar_label(
            drawn,
            [v.marked_mean(axis.show) if v else "unknown" for v in values],
            padding=4,
        )
        _style(axes, "", "")
        axes.set(title=axis.title, xticks=[], xlim=(0, 1.35 * axes.get_xlim()[1]))
        axes.grid(False)
    panels[0].set_yticks(range(len(runs)), [sheet.label(run.title) for run in runs])
    panels[0].invert_yaxis()
    return figure


def information(table: Table, sheet: Sheet = SCREEN) -> Figure:
    """Plots the rates of new and duplicate notes in the table of the same name."""
    figure = Figure((sheet.width, 5.5) if sheet.width else (11, 3.8), layout="constrained")
    panels = figure.subplots(*sheet.grid(1, len(NOTE_KINDS)))
    for index, (label, group) in enumerate(groupby(table.rows, key=lambda row: row[0])):
        _, steps, _, *rates = zip(*group, strict=True)
        for axes, rate in zip(panels, rates, strict=True):
            axes.plot(steps, rate, label=sheet.label(RUN.text(label)), **_look(index))
    for axes, kind in zip(panels, NOTE_KINDS, strict=True):
        _style(axes, "step", f"{kind}\nper 10,240 tokens")
        axes.set_ylim(bottom=0)
        axes.locator_params(axis="x", integer=True)
    handles = panels[0].get_legend_handles_labels()
    columns = sheet.legend_columns(handles[1])
    figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _error_bars(
    axes: Axes, points: list[tuple[Estimate, Estimate]], label: str, index: int
) -> None:
    def reach(estimates: list[Estimate]) -> list[list[float]]:
        return [
            [0 if e.low is None else e.mean - e.low for e in estimates],
            [0 if e.high is None else e.high - e.mean for e in estimates],
        ]

    xs, ys = [x for x, _ in points], [y for _, y in points]
    means = [x.mean for x in xs], [y.mean for y in ys]
    # An empty line that is not clipped reaches the figure's corner, which spoils the layout.
    style = {"elinewidth": 1, "clip_on": not points, **_look(index)}
    drawn = axes.errorbar(*means, reach(ys), reach(xs), label=label, **style)
    for bars in drawn.lines[2]:
        bars.set_alpha(0.35)


def _look(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "ms": 5,
    }


def _style(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eee")
