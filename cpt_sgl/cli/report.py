"""`cpt report`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from cpt_sgl.report.page import write_report
from cpt_sgl.report.runs import cautions, load_runs


def main(options: Namespace) -> int:
    print(report(options.folders, options.output, options.problem, options.pool))
    return 0


def report(
    folders: Sequence[Path],
    output: Path | None = None,
    problems: Sequence[str] | None = None,
    pool: bool = False,
) -> Path:
    runs = load_runs(folders)
    warnings = list(cautions(runs))
    for caution in warnings:
        print(f"warning: {caution}", file=sys.stderr)
    return write_report(runs, warnings, output or folders[0] / "report", problems, pool)
