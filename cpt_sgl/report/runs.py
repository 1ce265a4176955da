"""The runs of a report: their names, and which of them can be compared."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.authors_scoring import accuracy_by_their_rules
from cpt_sgl.evaluation.metrics import Score, accuracy_of, judged_alike, summarise
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.folder.resume import binding_settings
from cpt_sgl.methods.catalogue import METHODS
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.problems.loading import part_of
from cpt_sgl.records import (
    Environment,
    Estimate,
    Metrics,
    Origin,
    Problem,
    Result,
    Summary,
    Trace,
    count_branches_with_notes,
    count_broadcasts,
)
from cpt_sgl.report.overlaps import Use, uses_of
from cpt_sgl.server.devices import describe_hardware
from cpt_sgl.settings import Settings
from cpt_sgl.standing import SHARED_SERVER

# These name a run in other ways.
IN_LABEL = ("branches", "method.name", "model.path", "early_stop")
# A time stamp, or a job's swept values that were made safe for a file name.
MADE_UP_NAME = re.compile(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d(_\d+)?|.*~[0-9a-f]{8}")
SHOWN_ANYWAY = ("branches", "dataset", "model")
NO_DRAFTS = "no drafts"
VARIANT = ("method.layout", "method.extractor")


@dataclass(frozen=True)
class Source:
    """The folder of a result, and its place in results.jsonl."""

    folder: RunReader
    offset: int
    id: str
    repeat: int
    # Why its trace could not be read, once that was tried.
    faults: set[str] = field(default_factory=set, compare=False)

    def trace(self) -> Trace | None:
        """Returns None for one that is missing or damaged, which costs no result."""
        try:
            return self.folder.trace(self.id, self.repeat)
        except CptError as error:
            self.faults.add(str(error))
            return None


@dataclass(frozen=True, eq=False)
class Run:
    folder: RunReader
    settings: Settings
    summary: Summary
    problems: frozenset[Problem]
    scores: list[Score]
    sources: list[Source]
    metrics: Metrics
    # The settings that affect results, by dotted key.
    keys: dict[str, Any]
    uses: list[Use]
    # Its dataset's label, with as much of the path as tells it from the others.
    dataset: str
    # Runs that differ only in K have one series.
    series: str = ""
    # From `cpt report --label`.
    own_label: str | None = None
    # What the page, the charts and LaTeX call it, without and with K. CSV files keep `label`.
    name: str = ""
    title: str = ""

    @property
    def setting(self) -> str:
        return f"{self.settings.model.path} on {self.dataset}"

    @property
    def label(self) -> str:
        return f"{self.series}, K={self.settings.branches}"

    @property
    def given_name(self) -> str | None:
        """Returns the name of its folder, without the swept keys that a report shows anyway."""
        name = self.folder.path.resolve().name
        if MADE_UP_NAME.fullmatch(name):
            return None
        words = (word for word in name.split(",") if word.partition("=")[0] not in SHOWN_ANYWAY)
        return ", ".join(re.sub(r"^method[=.]", "", word) for word in words) or None

    @property
    def has_independent_branches(self) -> bool:
        method = self.settings.method
        is_silent = isinstance(method, Cpt) and not method.schedule.enabled
        return (is_silent or isinstance(method, Parallel)) and self.settings.early_stop == "never"

    @property
    def shared_server(self) -> bool:
        at_once = [each.concurrency for each in self.summary.environments]
        return max([1, *at_once, *(score.concurrency for score in self.scores)]) > 1

    @property
    def hardware(self) -> list[str]:
        return sorted({describe_hardware(each) for each in self.summary.environments})

    @property
    def drafts(self) -> set[str]:
        """Returns the speculation of each server that it ran on."""
        return set(map(_drafts_of, self.summary.environments))

    def origin_differences(self, other: "Run") -> dict[str, tuple[object, object]]:
        ours, theirs = self.summary.origin or Origin(), other.summary.origin or Origin()
        if self.settings.model.label != other.settings.model.label:
            # That two models have other weights goes without saying.
            ours, theirs = Origin(precision=ours.precision), Origin(precision=theirs.precision)
        return ours.differences(theirs)

    @property
    def has_authors_rules(self) -> bool:
        return isinstance(self.settings.method, Cpt) and self.settings.method.has_authors_rules

    @cached_property
    def by_authors_scoring(self) -> tuple[Estimate | None, Estimate | None]:
        """Returns Pass@1 and MV@K by the authors' scoring rules. It reads every result again."""
        passes, votes = dict[tuple[str, int], float](), dict[tuple[str, int], float]()
        for score, source in zip(self.scores, self.sources, strict=True):
            accuracy = accuracy_by_their_rules(source.folder.result_at(source.offset))
            if accuracy is not None and not score.may_stop_early:
                passes[score.id, score.repeat], votes[score.id, score.repeat] = accuracy
        return self.mean_share(passes), self.mean_share(votes)

    def mean_share(self, shares: Mapping[tuple[str, int], float | None]) -> Estimate | None:
        """Averages a share that is given by problem and repeat."""
        return accuracy_of(
            self.scores, self.summary.failures, lambda score: shares.get((score.id, score.repeat))
        )


def load_runs(folders: Sequence[Path], labels: Sequence[Sequence[str]] = ()) -> list[Run]:
    """`labels` are pairs of a run, as `runs_called` finds it, and its name in the report."""
    readers = {run.path.resolve(): run for folder in folders for run in find_runs(folder)}
    runs = [_load(reader) for reader in readers.values()]
    if not any(run.scores for run in runs):
        raise CptError(f"no problem has finished yet in {', '.join(map(str, folders))}")
    runs = _named([_beside(run, runs) for run in _with_distinct_datasets(runs)])
    own = {run: label for name, label in labels for run in runs_called(runs, name)}
    if not all(label.strip() for label in own.values()):
        raise CptError("--label needs a text that is not empty")
    return _named([replace(run, own_label=own.get(run)) for run in runs])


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


def rival_of(run: Run, runs: Sequence[Run]) -> Run | None:
    """Returns a run that used its server at the same time. In a pooled run, it may be itself."""
    for other in runs:
        # A copy of a folder has equal uses, and is no rival.
        if any(a != b and a.overlaps(b) for a in run.uses for b in other.uses):
            return other
    return None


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


def parts_of(run: Run) -> dict[str, Run]:
    """Returns the run on each part of a joined dataset in which it has a result."""
    names = [part.name for part in run.settings.dataset.parts if run.settings.dataset.is_joined]
    parts = {}
    for name in names:
        places = [at for at, score in enumerate(run.scores) if part_of(score.id) == name]
        if scores := [run.scores[at] for at in places]:
            sources = [run.sources[at] for at in places]
            failures = [each for each in run.summary.failures if part_of(each.id) == name]
            summary, metrics = run.summary.replace(failures=failures), summarise(scores, failures)
            parts[name] = replace(
                run, summary=summary, scores=scores, sources=sources, metrics=metrics
            )
    return parts


def pooled(runs: Sequence[Run]) -> list[Run]:
    """Joins runs that differ only in their dataset into one run over all the problems.

    Only settings that have every dataset are kept, so that all stand on the same problems.
    """
    names = sorted({run.dataset for run in runs})
    kin = grouped(runs, lambda run: repr(sorted(run.keys.items())))
    whole = [group for group in kin if sorted(run.dataset for run in group) == names]
    if len(names) < 2 or not whole:
        raise CptError("--pool needs settings that were each run once on each of several datasets")
    return _named([_pool(group, " + ".join(names)) for group in whole])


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


def _named(runs: Sequence[Run]) -> list[Run]:
    kin = grouped(runs, lambda run: (run.setting, run.settings.method.name, run.has_authors_rules))
    named = [replace(run, series=_series(run, group)) for group in kin for run in group]
    distinct = [
        replace(run, series=f"{run.series} ({run.folder.path})") if len(twins) > 1 else run
        for twins in grouped(named, lambda run: (run.setting, run.label))
        for run in twins
    ]
    titled = [
        _titled(run, namesakes)
        for namesakes in grouped(distinct, lambda run: (run.setting, _first_choice(run)))
        for run in namesakes
    ]
    return sorted(titled, key=lambda run: (run.setting, run.series, run.settings.branches))


def _first_choice(run: Run) -> str:
    return run.own_label or run.given_name or run.series


def _titled(run: Run, namesakes: Sequence[Run]) -> Run:
    """Names a run as its user did. K is added where it differs, and settings where K does not."""
    name, sizes = _first_choice(run), [each.settings.branches for each in namesakes]
    if len(set(sizes)) < len(sizes):
        name = f"{name} ({run.series})"
    has_k = len(set(sizes)) > 1 or name == run.series
    return replace(run, name=name, title=f"{name}, K={run.settings.branches}" if has_k else name)


def runs_called(runs: Sequence[Run], name: str) -> list[Run]:
    """Finds runs by folder or by name. Raises CptError if there is none."""

    def names(run: Run) -> set[str | None]:
        with_k = f"{run.given_name}, K={run.settings.branches}"
        return {run.folder.path.name, run.given_name, with_k, run.series, run.label, run.title}

    path = Path(name).expanduser().resolve()
    found = [run for run in runs if run.folder.path.resolve() == path]
    found = found or [run for run in runs if name in names(run)]
    if not found:
        known = sorted({run.given_name or run.label for run in runs})
        raise CptError(f"no run is called {name!r}: give its folder, or one of {'; '.join(known)}")
    return found


def grouped(runs: Iterable[Run], key: Callable[[Run], Hashable]) -> list[list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return list(groups.values())


def sweeps_over(runs: Iterable[Run], *keys: str) -> list[list[Run]]:
    """Groups the runs of our own methods that differ in `keys` and in nothing else."""

    def rest(run: Run) -> str:
        return repr((run.setting, [item for item in run.keys.items() if item[0] not in keys]))

    ours = [run for run in runs if run.settings.method.name in METHODS]
    groups = grouped((run for run in ours if keys[0] in run.keys), rest)
    return [g for g in groups if len({tuple(run.keys[key] for key in keys) for run in g}) > 1]


def _drafts_of(environment: Environment) -> str:
    if environment.drafts:
        return f"drafts={environment.drafts}"
    # Earlier releases recorded only the algorithm.
    return str(environment.server_flags.get("speculative_algorithm") or NO_DRAFTS)


def _load(reader: RunReader) -> Run:
    settings, scores, sources = reader.settings(), [], []
    for offset, result in reader.located_results():
        sources.append(Source(reader, offset, result.id, result.repeat))
        if result.broadcasts is not None or isinstance(settings.method, Cpt):
            result = _with_note_counts(result, sources[-1])
        scores.append(Score.of(result))
    scores = judged_alike(scores)
    problems, keys = frozenset(reader.problems()), binding_settings(settings)
    summary = reader.summary()
    uses = list(uses_of(settings, summary, scores))
    metrics, dataset = summarise(scores, summary.failures), settings.dataset.label
    return Run(reader, settings, summary, problems, scores, sources, metrics, keys, uses, dataset)


def _with_note_counts(result: Result, source: Source) -> Result:
    """Adds the counts that an earlier release did not record, if the trace is there."""
    if result.branches_with_notes is None and (trace := source.trace()) is not None:
        result = result.replace(branches_with_notes=count_branches_with_notes(trace.steps))
        if result.broadcasts is None:
            result = result.replace(broadcasts=count_broadcasts(trace.steps))
    return result


def _series(run: Run, kin: Sequence[Run]) -> str:
    # An extension's keys may have the names of CPT's, and are not in its label.
    labelled = (*IN_LABEL, *(VARIANT if isinstance(run.settings.method, Cpt) else ()))
    parts = [run.settings.method.label]
    if run.settings.early_stop != "never":
        parts.append(f"early_stop={run.settings.early_stop}")
    parts += [
        f"{key.removeprefix('method.')}={value}"
        for key, value in run.keys.items()
        if key not in labelled and any(other.keys.get(key) != value for other in kin)
    ]
    return ", ".join(parts + sorted(run.drafts - {NO_DRAFTS}))
