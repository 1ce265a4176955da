"""Grading a run folder again: by today's rules, by the user's scorer, or from a file."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from cpt_sgl.cost.usage import total_usage
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.grading import grade_result, with_score
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.records import OUTSIDE, Result, Summary
from cpt_sgl.standing import Standing

Grade = Callable[[Result], Result]


def with_scores(summary: Summary, scores: Sequence[Score]) -> Summary:
    return summary.replace(
        finished=len(scores),
        metrics=summarise(scores, summary.failures) if scores else None,
        usage=total_usage([score.usage for score in scores if score.usage]),
    )


def rescore(path: Path, grade: Grade | None = None) -> tuple[Summary, int]:
    """Grades a run again, and saves any changes. Returns its summary, and how many changed."""
    reader = RunReader(path)
    if grade is None and not reader.held_path.exists():
        # A folder that needs no change may be read-only, or in use.
        summary, scores = reader.summary(), []
        for result in reader.results():
            if grade_result(result) != result:
                break
            scores.append(Score.of(result))
        else:
            if _accuracies(summary) == _accuracies(with_scores(summary, scores)):
                return with_scores(summary, scores), 0
    with RunFolder(path) as folder:
        scores, changed = grade_again(folder, grade or grade_result)
        summary = with_scores(folder.summary(), scores)
        folder.write_summary(summary)
    return summary, changed


def grade_again(folder: RunFolder, grade: Grade) -> tuple[list[Score], int]:
    """Replaces every result with its graded self. Returns their scores, and how many changed."""
    scores, changed = [], 0

    def graded(result: Result) -> Result:
        nonlocal changed
        new = grade(result)
        scores.append(Score.of(new))
        changed += new != result
        return new

    folder.rewrite_results(map(graded, folder.results()))
    return scores, changed


def with_one_scorer(folder: RunFolder, scorer: Scorer | None, scores: list[Score]) -> list[Score]:
    """Prepares a resume: scores what has no scores, and raises CptError for another scorer."""
    path = scorer.path if scorer else None
    for other in {score.graded_by for score in scores} - {None, OUTSIDE, path}:
        raise CptError(
            f"{folder.path} was scored by {other}, and dataset.scorer is now {path}. Undo the "
            "change, or score the folder again with `cpt score DIR --scorer FUNCTION`."
        )
    missing = {(s.id, s.repeat) for s in scores if s.graded_by is None or s.is_unscored}
    if scorer is None or not missing:
        return scores
    grade = by_scorer(scorer)
    return grade_again(folder, lambda r: grade(r) if (r.id, r.repeat) in missing else r)[0]


def by_scorer(scorer: Scorer) -> Grade:
    """Raises CptError where a failure would cost a result the scores that it has."""

    def grade(result: Result) -> Result:
        if result.graded_by == OUTSIDE:
            return grade_result(result)
        scored = scorer.scored(result)
        if scored.scoring_error and not result.scoring_error:
            raise CptError(
                f"{result.id} #{result.repeat}: {scored.scoring_error}\nNothing was changed."
            )
        return scored

    return grade


def by_file(grades: Mapping[tuple[str, int], Mapping[int, float]]) -> Grade:
    def grade(result: Result) -> Result:
        if (own := grades.get((result.id, result.repeat))) is not None:
            result = result.replace(
                graded_by=OUTSIDE,
                scoring_error=None,
                branches=[with_score(b, own.get(at)) for at, b in enumerate(result.branches)],
                conclusion=result.conclusion and result.conclusion.replace(score=None),
            )
        return grade_result(result)

    return grade


def _accuracies(summary: Summary) -> list[tuple[float, Standing] | None]:
    metrics = summary.metrics
    shares = (metrics.pass_at_1, metrics.majority_vote) if metrics else ()
    return [(share.mean, share.standing) if share else None for share in shares]
