"""Extractors: the request that asks for a branch's notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.chat import Chat
from cpt_sgl.client.engine import Prompt, Tokens
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.wording import Frame, Wording
from cpt_sgl.settings import ExtractorName


class Extractor(Protocol):
    @property
    def board(self) -> Frame:
        """The prompt that branches need for this extractor."""

    @property
    def shared(self) -> Tokens:
        """What all requests begin with, unless the branches already cache it."""

    @property
    def overhead(self) -> int:
        """Tokens that a request adds to the branch's own context."""

    def request(self, branch: Branch, earlier: Sequence[Draft], step: int) -> Prompt: ...


@dataclass(frozen=True)
class Transcript:
    """The authors' way: a separate chat, whose list of earlier notes precedes the transcript."""

    wording: Wording
    chat: Chat
    overhead: int = 0

    @property
    def board(self) -> Frame:
        return self.wording.board

    @property
    def shared(self) -> Tokens:
        return self.wording.history.before

    def request(self, branch: Branch, earlier: Sequence[Draft], step: int) -> Prompt:
        start = self.wording.history.around(self.wording.lines(earlier))
        tokens = start + self.chat.as_text(branch.own) + self.wording.transcript_end
        return Prompt(tokens, "extraction", step, branch.index)


@dataclass(frozen=True)
class FollowUp:
    """One more turn after the branch's cached context."""

    board: Frame
    turn: Tokens
    end_of_thinking: Tokens
    shared: Tokens = ()

    @property
    def overhead(self) -> int:
        return len(self.end_of_thinking) + len(self.turn)

    def request(self, branch: Branch, earlier: Sequence[Draft], step: int) -> Prompt:
        closing = self.end_of_thinking if branch.is_thinking else ()
        return branch.prompt("extraction", step, closing + self.turn)


EXTRACTORS: dict[ExtractorName, Callable[[Wording, Chat], Extractor]] = {
    "transcript": Transcript,
    "fork": lambda w, _: FollowUp(w.board, w.instruction_turn, w.end_of_thinking),
    "cue": lambda w, _: FollowUp(w.instructed_board, w.cue_turn, w.end_of_thinking),
}
