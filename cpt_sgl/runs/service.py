"""A server and its models, kept for questions that come one by one, from any thread."""

import tempfile
import threading
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

from cpt_sgl.backend.dry_run import DryRun
from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.files import load_chat
from cpt_sgl.problems.control_tokens import control_token_warnings
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.process import release_freed_memory
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from cpt_sgl.runtime.speculation import sampling_obstacles
from cpt_sgl.search.dialogue import Dialogue
from cpt_sgl.search.state import Search
from cpt_sgl.server.drafts import refuse_with_drafts
from cpt_sgl.server.handshake import has_splice
from cpt_sgl.server.probes import is_answering
from cpt_sgl.settings import Settings


class Solved(NamedTuple):
    result: Result
    trace: Trace
    # The tokens before the replies, summed over all branches.
    thinking_tokens: int


class Service:
    def __init__(
        self, settings: Settings, log_folder: Path | None = None, questions: int = 0
    ) -> None:
        """Launches the server, unless one is given, and returns when it is ready.

        Its host cache is sized for that many `questions` at once, or else for `concurrency`.
        Such questions may choose their own method, so the server gets the splice plugin if it can.
        """
        with ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cpt-"))
            servers = stack.enter_context(Servers(log_folder or Path(scratch), (), questions > 0))
            self.setup = stack.enter_context(set_up(settings, [], servers, questions=questions))
            self.can_graft = settings.server.splice or has_splice(self.setup.connection)
            self._stack = stack.pop_all()
        self._active: dict[Question, int] = {}
        self._changed, self._loading = threading.Condition(), threading.Lock()
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        """Closes the service. Questions that are still open raise CptError."""
        with self._changed:
            self._is_closed = True
            for question in self._active:
                question.cancel()
            self._changed.wait_for(lambda: not self._active)
        self._stack.close()

    def has_server(self) -> bool:
        return not self._is_closed and is_answering(self.setup.connection)

    def check(self, question: "Question") -> None:
        """Raises the CptError that it would meet before its first request, and sends nothing."""
        if self.setup.facts.speculation is not None:
            refuse_with_drafts(
                sampling_obstacles(question.settings.sampling, self.setup.facts.flags)
            )
        searcher = self._searcher_for(question.settings).for_a_trial()
        searcher.check_early_stop(question.problem)
        search = replace(question).begin(searcher)
        # No request can be larger than the KV pool either.
        limit = min(searcher.context_length, self.setup.facts.kv_tokens or searcher.context_length)
        dry_run = DryRun(search.session, search.chat, most_rounds=0)
        with search.session, suppress(CancelledError):
            searcher.coordinator(
                replace(search, backend=dry_run, context_limit=limit - searcher.margin)
            )

    def solve(self, question: "Question") -> Solved:
        with self._changed:
            if self._is_closed:
                raise CptError("this solver is closed")
            self._active[question] = 0
            for each, most in self._active.items():
                self._active[each] = max(most, len(self._active))
        try:
            searcher = self._searcher_for(question.settings)
            searcher.check_early_stop(question.problem)
            result, trace = searcher.solve(search := question.begin(searcher))
            controls = control_token_warnings([question.problem], searcher.chat.control_texts)
            warnings = [*controls, *result.warnings]
            result = result.replace(concurrency=self._active[question], warnings=warnings)
            return Solved(result, trace, _thinking_tokens(search))
        finally:
            with self._changed:
                del self._active[question]
                self._changed.notify_all()
            release_freed_memory()

    def _searcher_for(self, settings: Settings) -> Searcher:
        searcher = self.setup.searcher
        if settings.model != searcher.settings.model:
            searcher = replace(searcher, chat=load_chat(settings.model, self.setup.template))
        if settings.method == searcher.settings.method:
            return replace(searcher, settings=settings)
        with self._loading:
            coordinator = method_of(settings).load(RunResources([]))
        return replace(searcher, settings=settings, coordinator=coordinator)


@dataclass(eq=False)
class Question:
    """A problem with its own settings.

    Another thread may cancel it, before or while it is solved.
    """

    problem: Problem
    settings: Settings
    dialogue: Dialogue = field(default_factory=Dialogue)
    # Questions that differ in this are independent searches.
    repeat: int = 0
    _search: Search | None = field(default=None, init=False)
    _is_cancelled: bool = field(default=False, init=False)

    def begin(self, searcher: Searcher) -> Search:
        self._search = search = replace(
            searcher.begin(self.problem, self.repeat), dialogue=self.dialogue
        )
        if self._is_cancelled:
            search.session.cancel()
        return self._search

    def cancel(self) -> None:
        self._is_cancelled = True
        if self._search is not None:
            self._search.session.cancel()


def _thinking_tokens(search: Search) -> int:
    """Counts the tokens before the replies.

    It subtracts those, since they are far shorter to tokenise.
    """
    chat, total = search.chat, 0
    for branch in search.every_branch:
        thought, reply = chat.thinking.split(search.text(branch), search.outcome.began_thinking)
        if thought:
            written = len(branch.own) - branch.inherited
            total += max(0, written - len(chat.encode_markup(reply or "")))
    return total
