"""`cpt_sgl.solve` and `cpt_sgl.Solver`."""

import atexit
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Number
from pathlib import Path
from typing import Self

from cpt_sgl.config import load_settings, override
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.problems.loading import single_problem
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.runner import Observer, on_server, run
from cpt_sgl.runs.servers import Servers
from cpt_sgl.settings import Settings


class _Warner(Observer):
    def finished(self, result: Result) -> None:
        if result.scoring_error is not None:
            self.warned(result.scoring_error)

    def warned(self, warning: str) -> None:
        warnings.warn(warning, stacklevel=2)


def solve(
    question: str, overrides: Sequence[str] = (), *, answer: str | None = None, **keys: object
) -> Result:
    """Solves one problem, and grades it against `answer` if there is one.

    `overrides` are Hydra's, such as "method.layout=hybrid"; keywords are the same keys with plain
    values, such as model="demo". Launches a server for the call unless `server.url` is set, and
    keeps a run folder only if `output_dir` is. Raises CptError.
    """
    given = _all_overrides(overrides, keys)
    with tempfile.TemporaryDirectory(prefix="cpt-") as scratch:
        settings = load_settings([override("output_dir", scratch), *given])
        if settings.repeats != 1:
            raise CptError("solve returns one result: call it again with another seed instead")
        folder = Path(settings.output_dir).expanduser()
        problem = _problem(question, answer, settings)
        with Servers(folder) as servers:
            summary = run(settings, [problem], on_server(servers), _Warner())
        if summary.failures:
            raise CptError(summary.failures[0].error)
        return next(RunReader(folder).results())


class Solver:
    """Keeps a server and the models for many questions, until it is closed.

    It takes the overrides and keywords of `solve`, and keeps no run folder.
    """

    def __init__(self, overrides: Sequence[str] = (), **keys: object) -> None:
        from cpt_sgl.runs.service import Service

        self._settings = settings = load_settings(
            [override("output_dir", "-"), *_all_overrides(overrides, keys)]
        )
        if settings.repeats != 1 or settings.output_dir != "-":
            raise CptError(
                "a Solver has no repeats or output_dir: `solve` takes a seed and returns the result"
            )
        self._scorer = Scorer.load(settings.dataset.scorer) if settings.dataset.scorer else None
        self._service = Service(settings)
        # Later in Python's exit, the thread that closing waits for no longer runs.
        atexit.register(self.close)
        for warning in self._service.setup.warnings:
            warnings.warn(warning, stacklevel=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def solve(self, question: str, *, answer: str | None = None, seed: int | None = None) -> Result:
        """Blocks, and is safe from any thread. Raises CptError."""
        from cpt_sgl.runs.service import Question

        if seed is not None and not isinstance(seed, Integral):
            raise CptError(f"seed must be a whole number, not {type(seed).__name__}")
        settings = self._settings if seed is None else self._settings.replace(seed=seed)
        result = self._service.solve(
            Question(_problem(question, answer, settings), settings)
        ).result
        if self._scorer is not None:
            result = self._scorer.scored(result)
        for warning in filter(None, [*result.warnings, result.scoring_error]):
            warnings.warn(warning, stacklevel=2)
        return result

    def close(self) -> None:
        """Ends open questions, and the server if this launched it."""
        atexit.unregister(self.close)
        self._service.__exit__()


def _problem(question: object, answer: object, settings: Settings) -> Problem:
    if not isinstance(question, str):
        raise CptError(f"the question must be text, not {type(question).__name__}")
    if not isinstance(answer, str | Number | None):
        raise CptError(f"the answer must be text or a number, not {type(answer).__name__}")
    return single_problem(question, None if answer is None else str(answer), settings.dataset.task)


def _all_overrides(overrides: Sequence[str], keys: Mapping[str, object]) -> list[str]:
    given = [overrides] if isinstance(overrides, str) else list(overrides)
    return given + [override(key, value) for key, value in keys.items()]
