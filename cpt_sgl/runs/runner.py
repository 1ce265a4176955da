"""Many problems: what is left to do, several at once, each saved as it finishes."""

import re
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cpt_sgl.errors import CptError, NoThreadError, ServerUnusableError, starting_a_thread
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.probes import ProbeFolder, why_no_probe
from cpt_sgl.folder.rescore import grade_again, with_one_scorer, with_scores
from cpt_sgl.folder.resume import check_resumable, check_same_origin, digests, prompt_texts
from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.methods.attempt import EarlyStopError
from cpt_sgl.problems.control_tokens import control_token_warnings
from cpt_sgl.records import Environment, Failure, Problem, Result, Summary, Trace
from cpt_sgl.runs.environment import now
from cpt_sgl.runs.process import release_freed_memory
from cpt_sgl.runs.servers import Servers
from cpt_sgl.search.state import Search
from cpt_sgl.settings import Settings
from cpt_sgl.text.overrides import for_shell

# These import SGLang, which takes seconds that a refused or finished run should not wait.
if TYPE_CHECKING:
    from cpt_sgl.runs.searcher import Searcher
    from cpt_sgl.runs.setup import Setup

POLL_SECONDS, CANCEL_SECONDS = 0.25, 3
QUIET_SECONDS = 120
QUIET = (
    "The problem {!r} has had no request on the server for {} s, and waits for no room. It is in "
    "the client's code: deduplication, grading, or a layout, extractor or method of your own."
)

SetUp = Callable[[Settings, Sequence[Problem]], AbstractContextManager["Setup"]]


class Observer:
    """Hears of a run's progress, always in the thread that called `run`."""

    def progress(self, summary: Summary, active: Sequence[Search]) -> None: ...

    def finished(self, result: Result) -> None: ...

    def failed(self, failure: Failure) -> None: ...

    def warned(self, warning: str) -> None: ...


def on_server(servers: Servers, parallel_jobs: int = 1) -> SetUp:
    def set_up(settings: Settings, problems: Sequence[Problem]) -> AbstractContextManager["Setup"]:
        from cpt_sgl.runs import setup

        return setup.set_up(settings, problems, servers, parallel_jobs)

    return set_up


def run(
    settings: Settings,
    dataset: Sequence[Problem],
    set_up: SetUp,
    observer: Observer,
    sweep: Path | None = None,
) -> Summary:
    """Solves what the folder lacks. Raises CptError if the server dies.

    `sweep` is the folder of the sweep that this run is a job of, which holds the shared probes.
    """
    scorer = Scorer.load(settings.dataset.scorer) if settings.dataset.scorer else None
    texts = prompt_texts(settings)
    prompts = digests(texts)
    problems = dataset[: settings.dataset.limit]
    with RunFolder(Path(settings.output_dir).expanduser()) as folder:
        earlier = folder.earlier_summary()
        scores = [Score.of(result) for result in folder.results()]
        done = {(score.id, score.repeat) for score in scores}
        pending = deque(
            (problem, repeat)
            for repeat in range(settings.repeats)
            for problem in problems
            if (problem.id, repeat) not in done
        )
        if earlier is not None and scores:
            check_resumable(folder, settings, dataset, prompts, is_finished=not pending)
            scores = with_one_scorer(folder, scorer, scores)
            if not pending:
                prompts = earlier.prompts  # They say which prompts gave its results.
        else:
            earlier = Summary(planned=0, finished=0)
        known = {problem.id for problem in problems} | {name for name, _ in done}
        listed = [problem for problem in dataset if problem.id in known]
        # A failure stands until its problem has been tried again.
        left = {(problem.id, repeat) for problem, repeat in pending}
        failures = [each for each in earlier.failures if (each.id, each.repeat) in left]
        summary = earlier.replace(
            planned=len(done) + len(pending), failures=failures, prompts=prompts
        )
        with ExitStack() as stack:
            if not scores:
                # So that the folder is known as a run's, also if its server never starts.
                folder.write_plan(listed, summary)
                folder.write_setup(settings, texts)
            setup = stack.enter_context(set_up(settings, problems)) if pending else None
            if setup is not None and scores:
                check_same_origin(folder, setup.origin)
                if _is_of_another_release(earlier, setup.environment):
                    scores, _ = grade_again(folder, grade_result)
                folder.write_setup(settings, texts)
            progress = _Progress(folder, summary, scores, observer, scorer)
            folder.write_plan(listed, progress.summary)
            if any(problem.task == "code" for problem in problems):
                stack.callback(folder.write_programs)
            if setup is not None:
                _solve_all(_start(setup, problems, progress, sweep), pending, progress)
        return progress.summary


def _is_of_another_release(earlier: Summary, now: Environment) -> bool:
    versions = [each.versions.get("cpt_sgl") for each in earlier.environments]
    return bool(versions) and versions[-1] != now.versions["cpt_sgl"]


def _start(
    setup: "Setup", problems: Sequence[Problem], progress: "_Progress", sweep: Path | None
) -> "Searcher":
    """Records this start of the run, and returns its searcher."""
    searcher, summary = setup.searcher, progress.summary
    settings = searcher.settings
    progress.note([*setup.warnings, *control_token_warnings(problems, searcher.chat.control_texts)])
    # What only an earlier start could see, such as the weights, still holds.
    origin = (summary.origin or setup.origin).replace(
        **setup.origin.model_dump(exclude_defaults=True)
    )
    progress.save(environments=[*summary.environments, setup.environment], origin=origin)
    if sweep is None or why_no_probe(settings):
        return searcher
    probes = ProbeFolder.of(sweep, settings, setup.origin, summary.prompts, searcher.speculation)
    return replace(searcher, probes=replace(probes, concurrency=searcher.concurrency))


class _Progress:
    def __init__(
        self,
        folder: RunFolder,
        summary: Summary,
        scores: list[Score],
        observer: Observer,
        scorer: Scorer | None,
    ) -> None:
        self.summary, self.observer = with_scores(summary, scores), observer
        self._folder, self._scores, self._scorer = folder, scores, scorer

    def add(self, result: Result, trace: Trace) -> None:
        if self._scorer is None:
            self._folder.add(result, trace)
        else:
            result = self._folder.add_scored(result, trace, self._scorer)
        self._scores.append(Score.of(result))
        others = self._failures_but(result.id, result.repeat)
        self.summary = with_scores(self.summary.replace(failures=others), self._scores)
        self.observer.finished(result)
        self.note(result.warnings)
        *earlier, current = self.summary.environments
        self.save(environments=[*earlier, current.replace(ended=now())])

    def fail(self, search: Search, error: CptError) -> None:
        failure = Failure(id=search.problem.id, repeat=search.repeat, error=str(error))
        failures = [*self._failures_but(failure.id, failure.repeat), failure]
        self.summary = with_scores(self.summary.replace(failures=failures), self._scores)
        self.save()
        self.observer.failed(failure)

    def note(self, warnings: Sequence[str]) -> None:
        """Keeps one warning of each kind. Each result has its own counts."""
        for warning in warnings:
            if _kind_of(warning) not in map(_kind_of, self.summary.warnings):
                self.summary = self.summary.replace(warnings=[*self.summary.warnings, warning])
                self.observer.warned(warning)

    def save(self, **changes: object) -> None:
        self.summary = self.summary.replace(**changes)
        self._folder.write_summary(self.summary)

    def _failures_but(self, name: str, repeat: int) -> list[Failure]:
        return [each for each in self.summary.failures if (each.id, each.repeat) != (name, repeat)]


def _kind_of(warning: str) -> str:
    return re.sub(r"\d[\d,.]*", "", warning)


def _solve_all(
    searcher: "Searcher", pending: deque[tuple[Problem, int]], progress: _Progress
) -> None:
    active: dict[Future[tuple[Result, Trace]], Search] = {}
    width = searcher.settings.concurrency
    try:
        while pending or active:
            while pending and len(active) < width:
                search = searcher.begin(*pending.popleft())
                active[_in_a_thread(searcher, search)] = search
            progress.observer.progress(progress.summary, list(active.values()))
            quiet = [s for s in active.values() if s.session.quiet_seconds() > QUIET_SECONDS]
            progress.note([QUIET.format(each.problem.id, QUIET_SECONDS) for each in quiet])
            finished, _ = wait(active, POLL_SECONDS, FIRST_COMPLETED)
            # Results first, so that a fatal failure beside them loses none.
            for future in sorted(finished, key=lambda f: f.exception() is not None):
                _collect(future, active.pop(future), progress)
    finally:
        for search in active.values():
            search.session.cancel()
        wait(active, CANCEL_SECONDS)


def _in_a_thread(searcher: "Searcher", search: Search) -> Future[tuple[Result, Trace]]:
    """Solves in a daemon thread, since nothing can end a researcher's loop that never calls us."""
    future = Future[tuple[Result, Trace]]()

    def solve() -> None:
        try:
            future.set_result(searcher.solve(search))
        except BaseException as error:
            future.set_exception(error)

    with starting_a_thread():
        threading.Thread(target=solve, daemon=True).start()
    return future


def _collect(future: Future[tuple[Result, Trace]], search: Search, progress: _Progress) -> None:
    try:
        result, trace = future.result()
    except CptError as error:
        progress.fail(search, error)
        # Each further problem would be paid for, and fail in the same way.
        if isinstance(error, EarlyStopError | NoThreadError):
            raise
        if isinstance(error, ServerUnusableError):
            raise ServerUnusableError(
                f"{error}\nFinished results are kept; run again with "
                f"{for_shell('output_dir', search.settings.output_dir)} (for a sweep, its own) "
                "to continue."
            ) from None
    else:
        progress.add(result, trace)
        release_freed_memory()
