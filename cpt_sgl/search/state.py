"""The state of one search for a problem's answer, on which our own methods work."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import cycle
from typing import TYPE_CHECKING, Protocol

from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.session import Session
from cpt_sgl.errors import PromptTooLongError
from cpt_sgl.model.chat import Chat
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import (
    Conclusion,
    Note,
    Problem,
    Request,
    SavedProbe,
    Step,
    UnparsedReply,
    Voting,
)
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.dialogue import Dialogue
from cpt_sgl.search.early_stop import Tally
from cpt_sgl.search.replies import Replies
from cpt_sgl.settings import SamplingSettings, Settings
from cpt_sgl.text.tokens import Tokens

if TYPE_CHECKING:
    from cpt_sgl.backend.backend import Backend


def branch_decoding(sampling: SamplingSettings, chat: Chat) -> Decoding:
    keys = sampling.model_dump(exclude={"stop_tokens"})
    return Decoding(max_tokens=1, stop_tokens=chat.stop_ids(sampling.stop_tokens), **keys)


@dataclass
class Status:
    """How far a search has come. The live display reads it from another thread."""

    step: int = 0
    phase: str = "sampling"
    pool: int | None = None


class ProbeFile(Protocol):
    """Where the jobs of a sweep keep one problem's probe. `str` gives its path."""

    def locked(self, is_cancelled: Callable[[], bool]) -> AbstractContextManager[SavedProbe | None]:
        """Waits for a job that is making the probe. Gives None if there is no probe yet."""

    def save(self, probe: SavedProbe) -> None: ...


@dataclass(frozen=True)
class ProbeOutcome:
    saved: SavedProbe
    steps: int
    was_reused: bool
    has_joined_latency: bool
    restoration: Sequence[Request] = ()
    restore_seconds: float = 0


@dataclass
class Outcome:
    """What a method records, beside its branches."""

    began_thinking: bool = False
    shared_trie: bool = False
    steps: list[Step] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    refused: list[Note] = field(default_factory=list)
    unparsed: list[UnparsedReply] = field(default_factory=list)
    conclusion: Conclusion | None = None
    probe: ProbeOutcome | None = None
    voting: Voting = field(default_factory=Voting)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Search:
    problem: Problem
    repeat: int
    settings: Settings
    session: Session
    backend: "Backend"
    chat: Chat
    prompts: Prompts
    # The most tokens that one request may hold, output included.
    context_limit: int
    tally: Tally | None = None
    probe_file: ProbeFile | None = None
    # With this many logprobs for each token, a branch keeps its confidences.
    confidence_logprobs: int = 0
    dialogue: Dialogue = field(default_factory=Dialogue)
    # The branches of the latest generation, and of all earlier generations.
    branches: list[Branch] = field(default_factory=list)
    earlier: list[Branch] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def replies(self) -> Replies:
        return Replies(self.chat, self.dialogue, self.problem, self.outcome.began_thinking)

    @property
    def every_branch(self) -> list[Branch]:
        """Returns the branches of all generations, in the order of their numbers."""
        return self.earlier + self.branches

    def start_on(self, head: Tokens, *, is_thinking: bool = False) -> None:
        """Starts K branches on `head`.

        `is_thinking` says that it opens the thinking, if the template does not.
        """
        self.begin_generation([head] * self.settings.branches, is_thinking)

    def begin_generation(self, heads: Sequence[Tokens], is_thinking: bool = False) -> None:
        if (longest := max(map(len, heads))) >= self.context_limit:
            raise PromptTooLongError(longest, self.context_limit)
        generation = self.branches[0].generation + 1 if self.branches else 0
        for branch in self.branches:
            branch.discarded = True
        self.earlier.extend(self.branches)
        self.outcome.began_thinking = thinks = is_thinking or self.chat.thinks
        placed = enumerate(zip(heads, cycle(self.session.own_replicas)), len(self.earlier))
        self.branches[:] = [
            Branch(index, head, replica, is_thinking=thinks, generation=generation)
            for index, (head, replica) in placed
        ]

    def fork(self, parent: Branch) -> Branch:
        """Adds a branch with the parent's context. Its number gives it other seeds."""
        index = len(self.earlier) + len(self.branches)
        child = replace(parent, index=index, parent=parent.index, inherited=len(parent.own))
        child.chunks = ()
        self.branches.append(child)
        self.session.ledger.note_fork(parent.replica, parent.index, index)
        return child

    def running(self) -> list[Branch]:
        if self.session.has_stopped_early:
            return []
        return [branch for branch in self.branches if branch.running]

    def text(self, branch: Branch) -> str:
        """Returns what the branch itself wrote."""
        return self.chat.decode(branch.own)

    def reply(self, branch: Branch) -> str:
        return self.chat.thinking.split(self.text(branch), self.outcome.began_thinking)[1] or ""

    def warn(self, warning: str) -> None:
        if warning not in self.outcome.warnings:
            self.outcome.warnings.append(warning)

    def insert(self, branch: Branch, text: str) -> bool:
        """Puts text into the branch's stream, outside its budget.

        Returns False if there is no room.
        """
        tokens = self.chat.encode(text)
        if fits := branch.length + len(tokens) < self.context_limit:
            branch.insert(tokens, self.chat.unfinished_tokens)
        return fits

    def decoding(self, max_tokens: int, top_logprobs: int = 0) -> Decoding:
        return self._sampling(max_tokens=max_tokens, top_logprobs=top_logprobs)

    def decoding_for(self, branch: Branch, max_tokens: int, top_logprobs: int = 0) -> Decoding:
        if branch.sampling is None:
            return self.decoding(max_tokens, top_logprobs)
        own = branch_decoding(branch.sampling, self.chat)
        return replace(own, max_tokens=max_tokens, top_logprobs=top_logprobs)

    @cached_property
    def _sampling(self) -> Callable[..., Decoding]:
        return cache(partial(replace, branch_decoding(self.settings.sampling, self.chat)))
