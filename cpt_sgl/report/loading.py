"""From run folders to the runs of a report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.metrics import Score, judged_alike, summarise
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.folder.resume import binding_settings
from cpt_sgl.report.names import named
from cpt_sgl.report.overlaps import uses_of
from cpt_sgl.report.runs import Run, Source, grouped, rival_of, runs_called
from cpt_sgl.standing import SHARED_SERVER


def load_runs(folders: Sequence[Path], labels: Sequence[Sequence[str]] = ()) -> list[Run]:
    """`labels` are pairs of a run, as `runs_called` finds it, and its name in the report."""
    readers = {run.path.resolve(): run for folder in folders for run in find_runs(folder)}
    runs = [_load(reader) for reader in readers.values()]
    if not any(run.scores for run in runs):
        raise CptError(f"no problem has finished yet in {', '.join(map(str, folders))}")
    runs = named([_beside(run, runs) for run in _with_distinct_datasets(runs)])
    own = {run: label for name, label in labels for run in runs_called(runs, name)}
    if not all(label.strip() for label in own.values()):
        raise CptError("--label needs a text that is not empty")
    return named([replace(run, own_label=own.get(run)) for run in runs])


def _with_distinct_datasets(runs: Sequence[Run]) -> Iterator[Run]:
    """Files that share a name and no problem are two datasets."""
    for namesakes in grouped(runs, lambda run: run.dataset):
        files = grouped(namesakes, lambda run: run.settings.dataset.path)
        problems = [{problem.key for run in own for problem in run.problems} for own in files]
        paths = [Path(own[0].settings.dataset.path or own[0].dataset) for own in files]
        depth = 1
        if not any(one & other for one, other in combinations(problems, 2)):
            while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
                depth += 1
        for own, path in zip(files, paths, strict=True):
            name = str(Path(*path.parts[-depth:]))
            yield from (replace(run, dataset=name) if depth > 1 else run for run in own)


def _beside(run: Run, runs: Sequence[Run]) -> Run:
    """Marks the latencies of a run that had a rival, which only a report can see."""
    if rival_of(run, runs) is None:
        return run
    scores = [
        replace(
            score, doubts={**score.doubts, "latency": [*score.doubts["latency"], SHARED_SERVER]}
        )
        for score in run.scores
    ]
    return replace(run, scores=scores, metrics=summarise(scores, run.summary.failures))


def pooled(runs: Sequence[Run]) -> list[Run]:
    """Joins runs that differ only in their dataset into one run over all the problems.

    Only settings that have every dataset are kept, so that all stand on the same problems.
    """
    names = sorted({run.dataset for run in runs})
    kin = grouped(runs, lambda run: repr(sorted(run.keys.items())))
    whole = [group for group in kin if sorted(run.dataset for run in group) == names]
    if len(names) < 2 or not whole:
        raise CptError("--pool needs settings that were each run once on each of several datasets")
    return named([_pool(group, " + ".join(names)) for group in whole])


def _pool(runs: Sequence[Run], name: str) -> Run:
    scores = [replace(s, id=f"{run.dataset}/{s.id}") for run in runs for s in run.scores]
    settings, summary = runs[0].settings, runs[0].summary
    environments = [each for run in runs for each in run.summary.environments]
    failures = [f.replace(id=f"{r.dataset}/{f.id}") for r in runs for f in r.summary.failures]
    return replace(
        runs[0],
        settings=settings.replace(dataset=settings.dataset.replace(name=name, path=None, parts=())),
        summary=summary.replace(environments=environments, failures=failures),
        dataset=name,
        problems=frozenset(p.replace(id=f"{r.dataset}/{p.id}") for r in runs for p in r.problems),
        scores=scores,
        sources=[source for run in runs for source in run.sources],
        metrics=summarise(scores, failures),
        uses=[use for run in runs for use in run.uses],
    )


def _load(reader: RunReader) -> Run:
    (settings, retired), scores, sources = reader.config(), [], []
    for offset, result in reader.located_results():
        sources.append(Source(reader, offset, result.id, result.repeat))
        scores.append(Score.of(result))
    scores = judged_alike(scores)
    problems, keys = frozenset(reader.problems()), binding_settings(settings) | retired
    summary = reader.summary()
    uses = list(uses_of(settings, summary, scores))
    metrics, dataset = summarise(scores, summary.failures), settings.dataset.label
    return Run(reader, settings, summary, problems, scores, sources, metrics, keys, uses, dataset)
