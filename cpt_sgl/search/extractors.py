"""Extractors: the request that asks for a branch's notes."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from cpt_sgl.blackboard.history import History
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.extensions.choices import Unit
from cpt_sgl.model.template import Message
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.prompt_parts import PromptParts
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


@dataclass(frozen=True)
class NoteRequest:
    tokens: Tokens
    # True: they follow the branch's cached context, on a fork. False: they are a chat of their own.
    on_fork: bool


@dataclass(frozen=True)
class Reasoning:
    """A branch after a step, and the two ways to ask for its notes."""

    search: Search
    parts: PromptParts
    branch: Branch
    history: History
    # Words that tell where the latest chunk begins; none for the first.
    new_part: Tokens

    @property
    def question(self) -> str:
        return self.search.problem.question

    @property
    def earlier(self) -> Sequence[Draft]:
        """Returns the notes that this branch wrote before."""
        with self.search.session.ledger.deduplicating():
            return self.history.listed()

    @property
    def text(self) -> str:
        return self.search.text(self.branch)

    @property
    def latest(self) -> str:
        """Returns the part of `text` that this step added."""
        return self.search.chat.decode(self.branch.own[self.branch.chunk_start :])

    def fork(self, message: str) -> NoteRequest:
        """Asks in one more user turn after the branch's context."""
        return self.fork_with(self.search.chat.follow_up(message)[0] + self.parts.start_writing)

    def fork_with(self, turn: Tokens) -> NoteRequest:
        closing = self.parts.end_of_thinking if self.branch.is_thinking else ()
        return NoteRequest(closing + turn, on_fork=True)

    def chat(self, instructions: str, message: str) -> NoteRequest:
        """Asks in a separate chat, which sees nothing but these two texts."""
        messages = [Message("system", instructions), Message("user", message)]
        (prompt,) = self.search.chat.prompt(messages, think=False)
        return NoteRequest(prompt + self.parts.start_writing, on_fork=False)


class Extractor(Unit):
    # Whether the instructions for notes stand in the branches' shared prompt.
    instructions_in_prompt: ClassVar[bool] = False

    @abstractmethod
    def request(self, reasoning: Reasoning) -> NoteRequest:
        """Returns the request for a branch's notes.

        It is called from many threads at once, and for one branch in the order of its steps.
        """

    def shared_start(self, parts: PromptParts) -> Tokens:
        """Returns what all its separate chats begin with, to be cached first."""
        return ()


class Transcript(Extractor):
    """Asks as the authors do: in a separate chat, with earlier notes and the transcript."""

    def request(self, reasoning: Reasoning) -> NoteRequest:
        earlier = list(enumerate(reasoning.earlier))
        return NoteRequest(reasoning.parts.transcript(earlier, reasoning.branch), on_fork=False)

    def shared_start(self, parts: PromptParts) -> Tokens:
        return parts.transcript_start


class InstructedFork(Extractor):
    """Asks in one more turn after the branch's cached context, with the whole instructions."""

    def request(self, reasoning: Reasoning) -> NoteRequest:
        return reasoning.fork_with(reasoning.parts.instruction_turn.around(reasoning.new_part))


class CuedFork(Extractor):
    """Asks with a short cue after the branch's context.

    The instructions are cached with the prompt.
    """

    instructions_in_prompt = True

    def request(self, reasoning: Reasoning) -> NoteRequest:
        return reasoning.fork_with(reasoning.parts.cue_turn.around(reasoning.new_part))


EXTRACTORS: dict[str, type[Extractor]] = {
    "transcript": Transcript,
    "fork": InstructedFork,
    "cue": CuedFork,
}
