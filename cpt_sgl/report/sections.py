"""Which tables and charts a set of runs calls for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from matplotlib.figure import Figure

from cpt_sgl.report import baseline, figures, paper, tables
from cpt_sgl.report.baseline import Comparison
from cpt_sgl.report.figures import ESTIMATOR, FLOPS, LATENCY, MAJORITY, PASS_AT_1, TOKENS, CostBar
from cpt_sgl.report.references import references
from cpt_sgl.report.runs import Run, sweeps_over
from cpt_sgl.report.table import Table

ABLATIONS = {
    paper.TAU_START: ("tau_start", "Ablation of τ_start"),
    paper.TAU_STOP: ("tau_stop", "Ablation of τ_stop"),
    paper.BOARD_SIZE: ("board_size", "Ablation of the board size M"),
    paper.TAU_DUP: ("tau_dup", "Ablation of τ_dup"),
    paper.SHARE: ("injection", "Offline injection"),
}
# More lines than this cannot be told apart.
MOST_INFORMATION_LINES = 4


@dataclass(frozen=True)
class Section:
    # Names its files.
    name: str
    title: str
    caption: str
    table: Table | None = None
    draw: figures.Drawing | None = None
    # Sentences that stand above the table.
    findings: Sequence[str] = ()

    @cached_property
    def figure(self) -> Figure | None:
        return self.draw(figures.SCREEN) if self.draw else None


def sections_for(runs: Sequence[Run], baselines: Sequence[Run] = ()) -> Iterator[Section]:
    """Yields the sections for runs of one model on one dataset."""
    yield Section(
        "runs",
        "Runs",
        "Means per problem, with 95% intervals over problems. FLOPs computed are the server's "
        "token counts priced by the exact formula; the paper's estimator ignores cache hits.",
        tables.overview(runs),
    )
    yield from _accuracy_in_detail(runs)
    yield from _against_the_paper(runs)
    yield Section(
        "three_costs",
        "FLOPs, KV reads and time",
        "Means per problem. A GPU prefills as fast as it computes, but decodes only as fast as it "
        "reads the KV cache, and each branch reads the whole board in each step. So fewer FLOPs "
        "save little time where the KV read stays the same or grows.",
        draw=partial(figures.three_costs, runs),
    )
    yield from _trade_offs(runs)
    bars = [
        CostBar.of(
            run.title, [s.flops.exact for s in run.scores if s.flops], run.metrics.flops.standing
        )
        for run in runs
        if run.metrics.flops
    ]
    yield Section(
        "costs",
        "Where the FLOPs go",
        "The number is the total computed. What was lost to eviction is taken out of prefill and "
        "extraction.",
        draw=partial(figures.stacked_costs, bars),
    )
    yield Section(
        "components",
        "Cost by component",
        "Time counts as extraction only while no branch samples, and as deduplication only while "
        "no request runs. FLOPs computed and saved are by the exact formula.",
        tables.components(runs),
    )
    if any(run.metrics.probes for run in runs):
        yield Section(
            "probes",
            "Shared probes",
            "Sums over each run. All other tables give a run's costs as if it had run alone: they "
            "include its probe, and leave out the restoring of the probe's KV.",
            tables.probes(runs),
        )
    if pairs := references(runs, baselines):
        yield Section(
            "paired",
            "Paired accuracy and costs",
            "Each run minus its baseline, paired by problem, with 95% intervals. An interval that "
            "holds zero is no proof that the two are equal. A factor is the baseline's cost over "
            "the run's. Where both costs are bounds on the same side, their difference is "
            "undefined.",
            tables.differences(pairs),
        )
    for key, (name, title) in ABLATIONS.items():
        for sweep in sweeps_over(runs, key):
            table, reference = tables.ablation(sweep, key), tables.reference_of(sweep, key)
            paired = f"Each Δ is against {reference.keys[key]:g}, paired by problem."
            yield Section(name, title, f"{_common_label(sweep)}. {paired} {paper.CAVEAT}", table)
    yield from _information(runs)


def verdict_section(comparisons: Sequence[Comparison]) -> Section:
    sentences = [comparison.sentence() for comparison in comparisons]
    table = baseline.verdict_table(comparisons)
    return Section("verdicts", "Against the baseline", baseline.CAPTION, table, findings=sentences)


def _accuracy_in_detail(runs: Sequence[Run]) -> Iterator[Section]:
    if joined := [run for run in runs if run.settings.dataset.is_joined]:
        caption = "Means per problem in each part of the dataset, and in all of it."
        yield Section("parts", "Parts of the dataset", caption, tables.parts(joined))
    if judged := [run for run in runs if any(score.was_judged for score in run.scores)]:
        caption = "The candidates are the generation from which the judge picked."
        yield Section("judges", "Judges and their candidates", caption, tables.judges(judged))
    independent = [run for run in runs if run.has_independent_branches]
    if voting := [r for r in independent if r.settings.branches > 2 and r.metrics.majority_vote]:
        yield Section(
            "smaller_votes",
            "Votes of fewer branches",
            "From random subsets of each problem's branches. Only runs with independent branches "
            "are here: under sharing, a subset has seen the notes of all K branches.",
            tables.smaller_votes(voting),
        )


def _trade_offs(runs: Sequence[Run]) -> Iterator[Section]:
    caption = "Bars are 95% intervals. A line joins runs that differ only in K."
    # An accuracy has nothing to show if it is 0 or undefined in every run, or from one result each.
    shares = [y for y in (PASS_AT_1, MAJORITY) if any(y.mean(run.metrics) for run in runs)]
    if shares and any(len(run.scores) > 1 for run in runs):
        panels = [[(x, y) for x in (LATENCY, TOKENS, FLOPS, ESTIMATOR)] for y in shares]
        draw = partial(figures.pareto, runs, panels)
        yield Section("accuracy", "Accuracy against cost", caption, draw=draw)
    draw = partial(figures.pareto, runs, [[(LATENCY, FLOPS), (LATENCY, ESTIMATOR)]])
    yield Section("flops_latency", "FLOPs against latency", caption, draw=draw)


def _against_the_paper(runs: Sequence[Run]) -> Iterator[Section]:
    theirs = [run for run in runs if run.has_authors_rules]
    independent = [other for run in theirs for other in _independent(runs, run)]
    if theirs:
        yield Section(
            "paper",
            "Against the paper",
            f"{paper.CAVEAT} For parallel sampling, its tables give only the mean of HMMT24 and "
            f"HMMT25: a Pass@1 of {paper.INJECTION[0].pass_at_1_percent}% with Qwen3-4B.",
            tables.replication(list(dict.fromkeys([*theirs, *independent]))),
        )


def _independent(runs: Sequence[Run], like: Run) -> list[Run]:
    """Returns the runs of parallel sampling that have the same settings as `like`."""
    own = {key: value for key, value in like.keys.items() if not key.startswith("method.")}
    plain = [run for run in runs if run.keys.get("method.inject.source", "") is None]
    return [
        r for r in plain if r.settings.method.name == "parallel" and own.items() <= r.keys.items()
    ]


def _information(runs: Sequence[Run]) -> Iterator[Section]:
    cpt = [run for run in runs if run.settings.method.name == "cpt"]
    few = [cpt] if len(cpt) <= MOST_INFORMATION_LINES else []
    for sweep in sweeps_over(runs, "method.schedule.enabled") or few:
        table = tables.information(sweep)
        has_notes = any(any(row[3:]) for row in table.rows)
        if table.rows:
            yield Section(
                "information",
                "New and duplicate notes",
                "Per 10,240 generated tokens. A duplicate is a note that only another branch wrote "
                "before. Compare runs only under the transcript extractor, since the others see "
                "the board. With schedule.enabled=False the branches are independent: "
                "their notes are pooled and never broadcast.",
                table,
                partial(figures.information, table) if has_notes else None,
            )


def _common_label(runs: Sequence[Run]) -> str:
    first, *others = (run.label.split(", ") for run in runs)
    return ", ".join(part for part in first if all(part in other for other in others))
