"""Each run against the baseline that the user named, with a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.metrics import Measure
from cpt_sgl.evaluation.verdicts import Verdict, verdict_on
from cpt_sgl.records import Estimate
from cpt_sgl.report import tables
from cpt_sgl.report.pairing import paired, pass_at_1, points_ahead, points_ahead_here, vote
from cpt_sgl.report.runs import Run, grouped, parts_of, runs_called
from cpt_sgl.report.table import Column, Table
from cpt_sgl.text import units

POINTS = "{:+.1f}".format
CAPTION = (
    "Each run minus the baseline, paired by problem, in points, with 95% intervals. The interval "
    "for problems like these also counts the luck in the choice of problems, and the verdict rests "
    "on it. The one for these very problems counts only the spread between repeats, and needs two. "
    "Neither is corrected for the number of comparisons."
)


@dataclass(frozen=True)
class Comparison:
    run: Run
    baseline: Run
    # The largest loss that does not matter, in points.
    margin: float | None

    @property
    def accuracy(self) -> Measure:
        """Returns Pass@1, or the vote where a run stops branches and so has no Pass@1."""
        return pass_at_1 if paired(self.run, self.baseline, pass_at_1, (0, 0)) else vote

    @property
    def metric(self) -> str:
        return "Pass@1" if self.accuracy is pass_at_1 else "MV@K"

    @property
    def problems(self) -> int:
        return len(paired(self.run, self.baseline, self.accuracy, (0, 0)))

    @property
    def on_similar_problems(self) -> Estimate | None:
        return points_ahead(self.run, self.baseline, self.accuracy)

    @property
    def on_these_problems(self) -> Estimate | None:
        return points_ahead_here(self.run, self.baseline, self.accuracy)

    @property
    def verdict(self) -> Verdict:
        return verdict_on(self.on_similar_problems, self.margin)

    @property
    def confounders(self) -> str:
        """Names what differs between the two runs' models, servers and grading."""
        grading = ["grading"] if self.run.grader != self.baseline.grader else []
        return ", ".join([*self.run.origin_differences(self.baseline), *grading])

    def sentence(self) -> str:
        name, baseline = self._names()
        similar, these = self.on_similar_problems, self.on_these_problems
        if similar is None or similar.low is None:
            return (
                f"{name} against {baseline} is undecided: they have "
                f"{units.count(self.problems, 'graded problem')} in common, and it takes 2."
            )
        claims: dict[Verdict, str] = {
            "better": f"{name} is better than {baseline}",
            "worse": f"{name} is worse than {baseline}",
            "within the margin": f"{name} is within the margin of {baseline}, since any loss is "
            f"below {self.margin or 0:g} points",
            "undecided": f"{name} against {baseline} is undecided",
        }
        gap = similar.marked_mean(POINTS)
        here = f"{_range(these)} for these very problems"
        if similar.standing != "exact":
            here = "failed problems count as wrong, and the interval allows for either outcome"
        elif these is None:
            here = "one for these very problems needs 2 repeats of each"
        elif (narrower := verdict_on(these, self.margin)) != self.verdict:
            here += f", on which it is {narrower}"
        return (
            f"{claims[self.verdict]}: its {self.metric} differs by {gap} points "
            f"on {self.problems} problems (95% interval: {_range(similar)} for problems like "
            f"these; {here}).{self._other_causes()}{self._lack_of_notes()}"
        )

    def _names(self) -> tuple[str, str]:
        first, second = self.run.title, self.baseline.title
        if self.run.setting != self.baseline.setting:
            return f"{first} ({self.run.setting})", f"{second} ({self.baseline.setting})"
        return first, second

    def _other_causes(self) -> str:
        return f" They also differ in {self.confounders}." if self.confounders else ""

    def _lack_of_notes(self) -> str:
        sharing = [run for run in (self.run, self.baseline) if not run.withholds_notes]
        shares = [run.metrics.got_a_note.mean for run in sharing if run.metrics.got_a_note]
        if shares and min(shares) < 0.5:
            return (
                f" Only {min(shares):.0%} of the branches got a note, so this says little of CPT."
            )
        return ""


def compare_with(name: str, runs: Sequence[Run], margin: float | None) -> list[Comparison]:
    """Pairs each run with the baseline of its own model and dataset, or else with the first."""
    finished, baselines = [run for run in runs if run.scores], runs_called(runs, name)
    for twins in grouped(baselines, lambda run: run.setting):
        if len(twins) > 1:
            folders = "; ".join(str(run.folder.path) for run in twins)
            raise CptError(f"several runs are called {name!r}: give one of the folders {folders}")
    if not any(run.scores for run in baselines):
        raise CptError(f"the baseline {name} has no result yet")

    def baseline_for(run: Run) -> Run:
        return min(
            baselines, key=lambda b: (b.setting != run.setting, not b.problems & run.problems)
        )

    others = [run for run in finished if run not in baselines]
    if not others:
        raise CptError(f"there is no run with a result beside the baseline {name}")
    return [Comparison(run, baseline_for(run), margin) for run in others]


def verdict_table(comparisons: Sequence[Comparison]) -> Table:
    """Tabulates the comparisons, and below each the same on every part of a joined dataset."""
    columns = [tables.RUN, tables.BASELINE, tables.PART, tables.PROBLEMS]
    columns.append(Column("metric", is_label=True))
    similar, these = (
        Column(f"Δ on {kind}, points", POINTS)
        for kind in ("problems like these", "these very problems")
    )
    verdict = Column("verdict")
    columns += [similar, these, verdict, tables.GAPS[1], tables.HAD_A_BROADCAST, tables.GOT_A_NOTE]
    table = Table(
        columns,
        main=(similar, verdict, tables.GOT_A_NOTE, tables.PROBLEMS, these),
        remarks=tables.confounders({each.run: each.baseline for each in comparisons}),
    )
    for whole in comparisons:
        for part, each in ((tables.WHOLE_SET, whole), *_by_part(whole)):
            run, metrics = each.run, each.run.metrics
            table.rows.append(
                (
                    *(tables.named(run), each.baseline.title, part, each.problems, each.metric),
                    *(each.on_similar_problems, each.on_these_problems, each.verdict),
                    *(
                        points_ahead(run, each.baseline, vote),
                        metrics.had_broadcast,
                        metrics.got_a_note,
                    ),
                )
            )
    return table


def _by_part(whole: Comparison) -> Iterator[tuple[str, Comparison]]:
    for name, part in parts_of(whole.run).items():
        yield name, Comparison(part, whole.baseline, whole.margin)


def _range(estimate: Estimate | None) -> str:
    return units.interval(estimate.low, estimate.high, POINTS) if estimate else units.UNDEFINED
