"""What every method is given for one problem, and what it gives back."""

from dataclasses import dataclass, field

from cpt_sgl.blackboard.notes import disarm
from cpt_sgl.client.chat import END_OF_THINKING, Chat, Message
from cpt_sgl.client.engine import Decoding, Reply, Tokens
from cpt_sgl.client.session import Session
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import final_answer
from cpt_sgl.methods.branch import Branch
from cpt_sgl.programs import Fork
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Confidence, Note, Problem, Step, Voting
from cpt_sgl.settings import Settings

BOX_TOKENS = 8


@dataclass
class Status:
    """For the live display, which reads it from another thread."""

    step: int = 0
    phase: str = "sampling"
    pool: int | None = None
    branches: list[Branch] = field(default_factory=list)


@dataclass
class Outcome:
    branches: list[Branch]
    steps: list[Step] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    confidences: dict[int, Confidence] = field(default_factory=dict)
    discarded: set[int] = field(default_factory=set)
    voting: Voting = field(default_factory=Voting)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    problem: Problem
    repeat: int
    settings: Settings
    session: Session
    chat: Chat
    prompts: Prompts
    # The most tokens that one request may hold, output included.
    context_limit: int
    status: Status = field(default_factory=Status)

    @property
    def question(self) -> str:
        return disarm(self.problem.question)

    @property
    def answer_rule(self) -> str:
        return self.prompts[f"answer_{self.problem.task}"]

    def plain_prompt(self) -> Tokens:
        messages = [Message("system", self.answer_rule), Message("user", self.question)]
        return self.chat.prompt(messages)[0]

    def start_branches(self, head: Tokens) -> list[Branch]:
        if len(head) >= self.context_limit:
            raise CptError(
                f"the prompt has {len(head)} tokens, and the context has room for "
                f"{self.context_limit}"
            )
        count = self.settings.branches
        self.status.branches = [Branch(i, head, is_thinking=self.chat.thinks) for i in range(count)]
        return self.status.branches

    def decoding(self, max_tokens: int, top_logprobs: int = 0) -> Decoding:
        sampling = self.settings.sampling.model_dump()
        return Decoding(max_tokens, top_logprobs=top_logprobs, **sampling)

    def think(
        self, fork: Fork, branch: Branch, step: int, most: int | None = None, top_logprobs: int = 0
    ) -> Reply | None:
        """Let the branch write up to `most` tokens. None if its context was already full."""
        budget = self.settings.max_tokens - branch.generated
        count = min(most or budget, budget, self.context_limit - branch.length)
        reply = None
        if count > 0:
            decoding = self.decoding(count, top_logprobs)
            reply = fork.generate(branch.prompt("sampling", step), decoding)
            branch.generated += len(reply.tokens)
            branch.write(reply.tokens[:-1] if reply.stopped else reply.tokens, self.chat)
        if reply is not None and reply.stopped:
            if self.settings.ask_for_box and final_answer(self.chat.decode(branch.own)) is None:
                self.force_answer(fork, branch, step, min(BOX_TOKENS, budget - len(reply.tokens)))
            branch.finish_reason = "stop"
        elif branch.generated >= self.settings.max_tokens:
            branch.finish_reason = "length"
        elif branch.length >= self.context_limit:
            branch.finish_reason = "context"
        return reply

    def force_answer(self, fork: Fork, branch: Branch, step: int, most: int) -> None:
        """Open a box for the branch. The opening joins its text, where grading will find it."""
        closing = END_OF_THINKING if branch.is_thinking else "\n\n"
        opening = self.chat.encode_markup(closing + self.prompts["final_answer"])
        room = min(most, self.context_limit - branch.length - len(opening))
        if room > 0:
            reply = fork.generate(branch.prompt("answer", step, opening), self.decoding(room))
            branch.generated += len(reply.tokens)
            branch.write(
                opening + (reply.tokens[:-1] if reply.stopped else reply.tokens), self.chat
            )
