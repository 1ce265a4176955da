"""A server and its models, kept for questions that come one by one, from any thread."""

import tempfile
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from cpt_sgl.errors import CptError
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.template import Message
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from cpt_sgl.runs.solver import ProblemSolver
from cpt_sgl.settings import Settings


class Service:
    def __init__(
        self, settings: Settings, log_folder: Path | None = None, questions: int = 0
    ) -> None:
        """Launches the server, unless one is given, and returns when it is ready.

        Its host cache is sized for that many `questions` at once, or else for `concurrency`.
        """
        with ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cpt-"))
            servers = stack.enter_context(Servers(log_folder or Path(scratch)))
            self.setup = stack.enter_context(set_up(settings, [], servers, questions=questions))
            self._stack = stack.pop_all()
        self._active: dict[Question, int] = {}
        self._changed, self._loading = threading.Condition(), threading.Lock()
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        """Questions that are still open raise CptError."""
        with self._changed:
            self._is_closed = True
            for question in self._active:
                question.cancel()
            self._changed.wait_for(lambda: not self._active)
        self._stack.close()

    def solve(self, question: "Question") -> tuple[Result, Trace]:
        with self._changed:
            if self._is_closed:
                raise CptError("this solver is closed")
            self._active[question] = 0
            for each, most in self._active.items():
                self._active[each] = max(most, len(self._active))
        try:
            solver = self._solver_for(question.settings)
            result, trace = solver.solve(question.begin(solver))
            return result.replace(concurrency=self._active[question]), trace
        finally:
            with self._changed:
                del self._active[question]
                self._changed.notify_all()

    def _solver_for(self, settings: Settings) -> ProblemSolver:
        solver = self.setup.solver
        if settings.method == solver.settings.method:
            return replace(solver, settings=settings)
        with self._loading:
            coordinator = method_of(settings).load(RunResources([]))
        return replace(solver, settings=settings, coordinator=coordinator)


class Question:
    """Another thread may cancel it, before or while it is solved."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        earlier_turns: Sequence[Message] = (),
        stop_words: Sequence[str] = (),
    ) -> None:
        self.settings = settings
        self._problem, self._turns, self._stop_words = problem, earlier_turns, stop_words
        self._attempt: Attempt | None = None
        self._is_cancelled = False

    def begin(self, solver: ProblemSolver) -> Attempt:
        attempt = solver.begin(self._problem, 0)
        self._attempt = replace(attempt, earlier_turns=self._turns, stop_words=self._stop_words)
        if self._is_cancelled:
            attempt.session.cancel()
        return self._attempt

    def cancel(self) -> None:
        self._is_cancelled = True
        if self._attempt is not None:
            self._attempt.session.cancel()
