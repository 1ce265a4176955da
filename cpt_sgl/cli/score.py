"""`cpt score`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.evaluation import authors
from cpt_sgl.evaluation.metrics import summarise
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.folder.rescore import rescore
from cpt_sgl.records import Metrics


def main(options: Namespace) -> int:
    for folder, metrics, remark in _score(options.folder):
        if options.json:
            print(json.dumps({"folder": str(folder), **(metrics.model_dump() if metrics else {})}))
            continue
        display.say(f"{folder}: {remark}", "bold")
        if metrics is not None:
            display.show_metrics(metrics)
    return 0


def _score(folder: Path) -> Iterator[tuple[Path, Metrics | None, str]]:
    # Their launchers write into a folder `results` within the one that they name.
    for theirs in (folder, folder / "results"):
        if authors.result_files(theirs) and not RunReader(folder).exists():
            metrics = summarise(list(authors.score_folder(theirs)))
            yield theirs, metrics, "results of the authors' code, graded by our rules"
            return
    for run in find_runs(folder):
        summary, changed = rescore(run.path)
        counts = f"{summary.finished} of {summary.planned} results finished"
        yield run.path, summary.metrics, f"{counts}, {changed} changed by grading again"
