"""Grading a run folder again."""

from pathlib import Path

from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.records import Summary
from cpt_sgl.runs.folder import RunFolder
from cpt_sgl.runs.reader import RunReader
from cpt_sgl.runs.runner import with_scores


def rescore(path: Path) -> tuple[Summary, int]:
    """The new summary, and how many results changed. Writes only if some did."""
    reader = RunReader(path)
    summary, scores, changed = reader.summary(), [], 0
    for result in reader.results():
        graded = grade_result(result)
        scores.append(Score.of(graded))
        changed += graded != result
    if changed:
        with RunFolder(path) as folder:
            folder.rewrite_results(map(grade_result, folder.results()))
            summary, scores = folder.summary(), [Score.of(result) for result in folder.results()]
            folder.write_summary(with_scores(summary, scores))
    return with_scores(summary, scores), changed
