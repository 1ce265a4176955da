"""`cpt report`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.report.baseline import compare_with
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.page import write_report


def main(options: Namespace) -> int:
    if options.margin is not None and options.baseline is None:
        raise CptError("--margin needs --baseline RUN, the run to compare with")
    given = (options.output, options.problem, options.pool, options.baseline, options.margin)
    print(report(options.folders, *given, options.label, options.columns))
    return 0


def report(
    folders: Sequence[Path],
    output: Path | None = None,
    problems: Sequence[str] | None = None,
    pool: bool = False,
    baseline: str | None = None,
    margin: float | None = None,
    labels: Sequence[Sequence[str]] = (),
    columns: Sequence[Sequence[str]] = (),
) -> Path:
    if baseline and RunReader(Path(baseline)).exists():
        folders = [*folders, Path(baseline)]
    runs = load_runs(folders, labels)
    comparisons = [] if baseline is None else compare_with(baseline, runs, margin)
    warnings = list(cautions(runs))
    for caution in warnings:
        display.warn(caution)
    for comparison in comparisons:
        display.say(comparison.sentence())
    return write_report(
        runs, warnings, output or folders[0] / "report", problems, pool, comparisons, columns
    )
