"""The runs of a report, and which of them can be compared."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.authors_scoring import accuracy_by_their_rules
from cpt_sgl.evaluation.metrics import Score, accuracy_of, summarise
from cpt_sgl.folder.reader import RunReader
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
    Summary,
    Trace,
)
from cpt_sgl.report.overlaps import Use
from cpt_sgl.server.devices import describe_hardware
from cpt_sgl.settings import Settings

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
    def withholds_notes(self) -> bool:
        """Tells whether this is a control, whose branches are meant to get no note."""
        method = self.settings.method
        return isinstance(method, Cpt) and (not method.schedule.enabled or method.layout == "blank")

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

    @property
    def grader(self) -> str:
        return min({score.graded_by or "" for score in self.scores} - {""}, default="our grader")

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


def rival_of(run: Run, runs: Sequence[Run]) -> Run | None:
    """Returns a run that used its server at the same time. In a pooled run, it may be itself."""
    for other in runs:
        # A copy of a folder has equal uses, and is no rival.
        if any(a != b and a.overlaps(b) for a in run.uses for b in other.uses):
            return other
    return None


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
