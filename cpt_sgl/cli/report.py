"""`cpt report`."""

import sys
from argparse import Namespace

from cpt_sgl.report.page import write_report
from cpt_sgl.report.runs import cautions, load_runs


def main(options: Namespace) -> int:
    runs = load_runs(options.folders)
    warnings = list(cautions(runs))
    for caution in warnings:
        print(f"warning: {caution}", file=sys.stderr)
    folder = options.output or options.folders[0] / "report"
    print(write_report(runs, warnings, folder, options.problem))
    return 0
