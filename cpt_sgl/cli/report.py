"""`cpt report`."""

import sys
from argparse import Namespace

from cpt_sgl.report.page import write_report
from cpt_sgl.report.runs import cautions, load_runs


def main(options: Namespace) -> int:
    runs = load_runs(options.folders)
    for caution in cautions(runs):
        print(f"warning: {caution}", file=sys.stderr)
    print(write_report(runs, options.output or options.folders[0] / "report", options.problem))
    return 0
