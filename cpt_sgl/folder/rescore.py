"""Grading a run folder again."""

from collections.abc import Sequence
from pathlib import Path

from cpt_sgl.cost.usage import total_usage
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.records import Summary
from cpt_sgl.standing import Standing


def with_scores(summary: Summary, scores: Sequence[Score]) -> Summary:
    return summary.replace(
        finished=len(scores),
        metrics=summarise(scores, summary.failures) if scores else None,
        usage=total_usage([score.usage for score in scores if score.usage]),
    )


def grade_again(folder: RunFolder) -> list[Score]:
    """Grades every result by today's rules, saves them, and returns their scores."""
    if any(grade_result(result) != result for result in folder.results()):
        folder.rewrite_results(map(grade_result, folder.results()))
    return [Score.of(result) for result in folder.results()]


def rescore(path: Path) -> tuple[Summary, int]:
    """Grades a run again.

    Returns the new summary and how many results changed, and saves any changes.
    """
    reader = RunReader(path)
    summary, scores, changed = reader.summary(), [], 0
    for result in reader.results():
        graded = grade_result(result)
        scores.append(Score.of(graded))
        if graded != result:
            changed += 1
    if changed or _accuracies(summary) != _accuracies(with_scores(summary, scores)):
        with RunFolder(path) as folder:
            summary, scores = folder.summary(), grade_again(folder)
            folder.write_summary(with_scores(summary, scores))
    return with_scores(summary, scores), changed


def _accuracies(summary: Summary) -> list[tuple[float, Standing] | None]:
    metrics = summary.metrics
    shares = (metrics.pass_at_1, metrics.majority_vote) if metrics else ()
    return [(share.mean, share.standing) if share else None for share in shares]
