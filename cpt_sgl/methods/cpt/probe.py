"""A probe phase that the jobs of a sweep share.

The first job records the server's replies. A later one runs its own coordinator on those replies,
which gives it the same branches, notes and schedule, and then puts their KV back into the cache.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from cpt_sgl.client.engine import WARM, Prompt
from cpt_sgl.client.tape import Player, Recorder
from cpt_sgl.errors import CptError
from cpt_sgl.records import SavedProbe
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.state import ProbeFile, ProbeOutcome, Search
from cpt_sgl.text.tokens import common_prefix


class SharedProbe:
    def __init__(self, search: Search, file: ProbeFile, is_silent: bool) -> None:
        """A silent job never broadcasts, so alone it would not wait at the probe's end."""
        self._search, self._file, self._is_silent = search, file, is_silent
        self._saved: SavedProbe | None = None
        self._cached: list[Prompt] = []

    @contextmanager
    def taped(self) -> Iterator[None]:
        """Records the requests of its `with` block, or answers them from an earlier record."""
        session = self._search.session
        with ExitStack() as stack:
            with session.waiting():
                self._saved = stack.enter_context(self._file.locked(lambda: session.is_closed))
            # The wait for another job is no part of the latency.
            session.ledger.continue_from([], [], 0)
            if self._saved is None:
                stack.enter_context(self._recording())
            else:
                stack.close()
                stack.enter_context(self._playing(self._saved))
            yield
        session.tape = None

    def restore(self, branches: Sequence[Branch]) -> None:
        """Caches what these branches would find if this job had run the probe itself."""
        search, session, saved = self._search, self._search.session, self._saved
        if saved is None:
            return
        shared = [prompt for prompt in self._cached if prompt.branch is None and branches]
        private = [prompt for branch in branches for prompt in self._useful_to(branch)]
        # Siblings that reach the server cold, in one batch, share nothing.
        for prompts in (shared, private):
            list(session.threads.map(partial(session.generate, decoding=WARM), prompts))
        steps, ledger = len(search.outcome.steps), session.ledger
        search.outcome.probe = ProbeOutcome(saved, steps, True, True, ledger.requests, ledger.now())
        session.warnings.update(saved.warnings)
        ledger.continue_from(saved.requests, saved.deduplication, saved.seconds)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        search, session, recorder = self._search, self._search.session, Recorder()
        session.tape = recorder
        yield
        saved = SavedProbe(
            replies=recorder.replies,
            requests=list(session.ledger.requests),
            deduplication=list(session.ledger.deduplication),
            seconds=session.ledger.now(),
            warnings=sorted(session.warnings),
        )
        self._file.save(saved)
        session.ledger.continue_from(saved.requests, saved.deduplication, saved.seconds)
        steps = len(search.outcome.steps)
        search.outcome.probe = ProbeOutcome(saved, steps, False, self._is_silent)

    @contextmanager
    def _playing(self, saved: SavedProbe) -> Iterator[None]:
        misfit = (
            f"this job's requests are not those in the shared probe {self._file}, so the model's "
            "files or an extension's code have changed. Delete that file, or use share_probe=false."
        )
        self._search.session.tape = player = Player(saved.replies, misfit)
        yield
        if player.unused:
            raise CptError(misfit)
        self._cached = list(player.cached.values())

    def _useful_to(self, branch: Branch) -> Iterator[Prompt]:
        """Yields the cached start of the branch's context, and its last separate chat."""
        own = {prompt.purpose: prompt for prompt in self._cached if prompt.branch == branch.index}
        if (chunk := own.get("sampling")) is None:
            return
        head = self._search.branches[branch.index].head
        context = branch.head + branch.body
        length = max(common_prefix(context, prompt.tokens) for prompt in own.values())
        # After a new board in the head, only the start of the old head is of use.
        yield replace(chunk, tokens=max(head, context[:length], key=len), purpose="warmup")
        if (chat := own.get("extraction")) and chat.tokens[: len(head)] != head:
            yield replace(chat, purpose="extraction_warmup")
