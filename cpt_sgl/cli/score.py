"""`cpt score`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation import authors
from cpt_sgl.evaluation.metrics import summarise
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.folder.rescore import Grade, by_file, by_scorer, rescore
from cpt_sgl.problems.grades import read_grades, slots_by_problem
from cpt_sgl.records import Metrics


def main(options: Namespace) -> int:
    for folder, metrics, remark in _score(options.folder, _grade_for(options)):
        if options.json:
            print(json.dumps({"folder": str(folder), **(metrics.model_dump() if metrics else {})}))
            continue
        display.say(f"{folder}: {remark}", "bold")
        if metrics is not None:
            display.show_metrics(metrics)
    return 0


def _grade_for(options: Namespace) -> Grade | None:
    if options.scorer is not None:
        return by_scorer(Scorer.load(options.scorer, "--scorer"))
    if options.grades is None:
        return None
    run, *others = find_runs(options.folder)
    if others:
        raise CptError(f"a grades file is for one run: name its folder, such as {run.path}")
    slots = slots_by_problem(run.results())
    return by_file(read_grades(options.grades, slots, run.settings().dataset))


def _score(folder: Path, grade: Grade | None) -> Iterator[tuple[Path, Metrics | None, str]]:
    # Their launchers write into a folder `results` within the one that they name.
    for theirs in (folder, folder / "results"):
        if grade is None and authors.result_files(theirs) and not RunReader(folder).exists():
            metrics = summarise(list(authors.score_folder(theirs)))
            yield theirs, metrics, "results of the authors' code, graded by our rules"
            return
    for run in find_runs(folder):
        summary, changed = rescore(run.path, grade)
        counts = f"{summary.finished} of {summary.planned} results finished"
        yield run.path, summary.metrics, f"{counts}, {changed} changed by grading again"
