"""One search for a problem's answer: its branches; our own methods work on this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import cycle

from cpt_sgl.blackboard.notes import disarm
from cpt_sgl.client.engine import Decoding, Reply
from cpt_sgl.client.lanes import Fork, Lane, Programs, RoomNeeds
from cpt_sgl.client.session import Session
from cpt_sgl.errors import PromptTooLongError
from cpt_sgl.evaluation.grading import with_answer
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.dialogue import Dialogue
from cpt_sgl.methods.early_stop import Tally
from cpt_sgl.methods.replies import Replies
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import BranchResult, Conclusion, Note, Problem, Step, UnparsedReply, Voting
from cpt_sgl.settings import SamplingSettings, Settings
from cpt_sgl.text.tokens import Tokens

BOX_TOKENS = 8
# For the answer of a reply without a box.
ASKED_TOKENS = 48
# Until some have ended, a branch is taken to write this fraction of `max_tokens`.
LIKELY_PART = 3


def branch_decoding(sampling: SamplingSettings, chat: Chat) -> Decoding:
    keys = sampling.model_dump(exclude={"stop_tokens"})
    return Decoding(max_tokens=1, stop_tokens=chat.stop_ids(sampling.stop_tokens), **keys)


@dataclass
class Status:
    """How far a search has come. The live display reads it from another thread."""

    step: int = 0
    phase: str = "sampling"
    pool: int | None = None


@dataclass
class Outcome:
    """What a method records, beside its branches."""

    began_thinking: bool = False
    shared_trie: bool = False
    steps: list[Step] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    unparsed: list[UnparsedReply] = field(default_factory=list)
    conclusion: Conclusion | None = None
    voting: Voting = field(default_factory=Voting)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Search:
    problem: Problem
    repeat: int
    settings: Settings
    session: Session
    programs: Programs
    chat: Chat
    prompts: Prompts
    # The most tokens that one request may hold, output included.
    context_limit: int
    tally: Tally | None = None
    dialogue: Dialogue = field(default_factory=Dialogue)
    # Those of the latest generation, and those before it.
    branches: list[Branch] = field(default_factory=list)
    earlier: list[Branch] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def question(self) -> str:
        return disarm(self.problem.question)

    @property
    def answer_rule(self) -> str:
        """Returns the instruction on the answer's form.

        A form that a client shows or asks for wins over ours.
        """
        ours = self.prompts[f"answer_{self.problem.task}"]
        if not self.dialogue.has_own_form:
            return ours
        return "" if self.dialogue.shows_answers else f"{ours} {self.prompts['own_form']}"

    @property
    def replies(self) -> Replies:
        return Replies(self.chat, self.dialogue, self.problem.task, self.outcome.began_thinking)

    @property
    def every_branch(self) -> list[Branch]:
        """Returns the branches of all generations, in the order of their numbers."""
        return self.earlier + self.branches

    def start(self, instructions: str = "") -> None:
        self.start_on(self.head_for(self.question, instructions))

    def head_for(self, question: str, instructions: str) -> Tokens:
        """Returns the prompt, with `instructions` before the rule for answers."""
        system = "\n\n".join(filter(None, [instructions, self.answer_rule]))
        turns = [Message("system", system)] if system else []
        return self.prompt(*turns, Message("user", question))[0]

    def prompt(self, *messages: Message) -> list[Tokens]:
        return self.chat.prompt(self.with_earlier_turns(messages))

    def with_earlier_turns(self, messages: Sequence[Message]) -> list[Message]:
        """Puts the dialogue's earlier turns between our system turn and the others."""
        given = [Message(turn.role, disarm(turn.content)) for turn in self.dialogue.earlier_turns]
        system = [turn.content for turn in (*messages, *given) if turn.role == "system"]
        others = [turn for turn in (*given, *messages) if turn.role != "system"]
        return [Message("system", "\n\n".join(system)), *others] if system else others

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

    def advance(self, tokens: int | None = None, branches: Sequence[Branch] | None = None) -> None:
        """Takes one step, in which each running branch, or each of these, writes up to `tokens`
        more."""
        step, writing = self.status.step, self.running() if branches is None else branches
        self.run_round(writing, step, partial(self.think, step=step, most=tokens), tokens)
        self.status.step += 1

    def stop(self, branch: Branch) -> None:
        branch.finish_reason, branch.discarded = "stopped", True
        self._vote(branch)

    def insert(self, branch: Branch, text: str) -> bool:
        """Puts text into the branch's stream, outside its budget.

        Returns False if there is no room.
        """
        tokens = self.chat.encode(text)
        if fits := branch.length + len(tokens) < self.context_limit:
            branch.insert(tokens)
        return fits

    def ask(
        self,
        branches: Sequence[Branch],
        opening: Callable[[Branch], Tokens],
        decoding: Decoding,
        draw: int,
    ) -> dict[int, str]:
        """Returns how a fork of each branch goes on after its `opening`, if its context has the
        room."""
        step, answers = self.status.step, {}

        def on_a_fork(branch: Branch, fork: Fork) -> None:
            label = replace(branch.label("summary", step), draw=draw)
            answers[branch.index] = fork.generate(label, decoding, after=opening(branch)).text

        added = max((len(opening(b)) for b in branches), default=0) + decoding.max_tokens
        roomy = [branch for branch in branches if branch.length + added <= self.context_limit]
        self.run_round(roomy, step, on_a_fork, 0, added)
        return dict(sorted(answers.items()))

    def run_round(
        self,
        branches: Sequence[Branch],
        step: int,
        work: Callable[[Branch, Fork], object],
        most: int | None = None,
        aside: int = 0,
    ) -> None:
        """Does `work` for the branches side by side, each on a fork that holds its context.

        It lets a branch write at most `most` tokens, and puts at most `aside` others after them.
        """

        def work_and_vote(branch: Branch, fork: Fork) -> None:
            work(branch, fork)
            self.vote_if_cut_off(branch)

        cold = {branch.head for branch in branches if branch.has_cold_head}
        lanes = [
            Lane(
                b.index,
                b.replica,
                b.head,
                b.body,
                partial(work_and_vote, b),
                b.head_label(step) if b.head in cold else None,
                self.room_needs(b, most, aside),
            )
            for b in branches
        ]
        for branch in self.branches:
            if branch.has_cold_head and branch.head in cold:
                branch.has_cold_head = False
        self.programs.run_round(lanes)

    def room_needs(self, branch: Branch, most: int | None, aside: int) -> RoomNeeds:
        longest = self.settings.max_tokens
        left = min(longest - branch.generated, self.context_limit - branch.length)
        return RoomNeeds(
            growth=max(0, left if most is None or branch.is_finishing else min(left, most)),
            aside=aside,
            grafted=sum(end - start for start, end in branch.grafted or ()),
            written=branch.generated,
            likely_length=longest if self.settings.sampling.ignore_eos else longest // LIKELY_PART,
        )

    def decoding(self, max_tokens: int, top_logprobs: int = 0) -> Decoding:
        return self._sampling(max_tokens=max_tokens, top_logprobs=top_logprobs)

    @cached_property
    def _sampling(self) -> Callable[..., Decoding]:
        return cache(partial(replace, branch_decoding(self.settings.sampling, self.chat)))

    def think(
        self, branch: Branch, fork: Fork, step: int, most: int | None = None, top_logprobs: int = 0
    ) -> Reply | None:
        """Lets the branch write up to `most` tokens.

        Returns None if its context was already full.
        """
        budget = self.settings.max_tokens - branch.generated
        count = min(most or budget, budget, self.context_limit - branch.length)
        reply, branch.chunk_start = None, len(branch.own)
        if count > 0:
            reply = fork.generate(
                branch.label("sampling", step), self.decoding(count, top_logprobs)
            )
            branch.generated += len(reply.tokens)
            branch.write(reply.kept, self.chat)
        if reply is not None and reply.stopped:
            with self.session.scheduler(branch.replica) as scheduler:
                scheduler.capacity.note_end(branch.generated)
            branch.finish_reason = "stop"
            if self.dialogue.has_own_form:
                self._ask_for_the_answer(branch, fork, step)
            elif self.settings.ask_for_box and self.replies.lacks_a_box(branch):
                self.force_answer(branch, fork, step, min(BOX_TOKENS, budget - len(reply.tokens)))
            self._vote(branch)
        elif reply is not None and reply.interrupted:
            branch.stop_early()
        elif branch.generated >= self.settings.max_tokens:
            branch.finish_reason = "length"
            if self.settings.box_at_limit and self.replies.lacks_a_box(branch):
                self.force_answer(branch, fork, step, BOX_TOKENS)
        elif branch.length >= self.context_limit:
            branch.finish_reason = "context"
        return reply

    def result_of(self, branch: Branch) -> BranchResult:
        result, warnings = self.replies.result(branch)
        for warning in warnings:
            self.warn(warning)
        return result

    def answered(self, branch: Branch) -> BranchResult:
        """Returns the branch's result with its answer, but not graded."""
        rules = (self.outcome.began_thinking, self.problem.task, self.chat.thinking)
        return with_answer(self.result_of(branch), *rules, self.dialogue.has_own_form)

    def vote_if_cut_off(self, branch: Branch) -> None:
        """Counts the vote of a branch that ran out of tokens or context.

        `think` leaves this to its caller, who may first want to force an answer.
        """
        if branch.finish_reason in ("length", "context"):
            self._vote(branch)

    def _vote(self, branch: Branch) -> None:
        if self.tally is not None and self.tally.add(branch.index, self.answered(branch)):
            self.session.stop_early()

    def _ask_for_the_answer(self, branch: Branch, fork: Fork, step: int) -> None:
        """Lets a fork box the answer, in whatever form the reply gave it.

        The reply stays as it is.
        """
        words = self.replies.opening_of_a_box(branch, self.prompts["bare_answer"])
        if words is None:
            return
        opening = self.chat.encode(words)
        room = min(ASKED_TOKENS, self.context_limit - branch.length - len(opening))
        if room > 0:
            decoding = replace(self.decoding(room), temperature=0, ignore_eos=False, stop="\n")
            with fork.aside() as aside:
                said = aside.generate(branch.label("answer", step), decoding, after=opening)
            branch.asked_answer = self.replies.boxed_in(said.text)

    def force_answer(self, branch: Branch, fork: Fork, step: int, most: int) -> None:
        """Opens a box for the branch. The opening joins its text, where grading will find it."""
        branch.was_asked_for_a_box = True
        closing = self.chat.thinking.close if branch.is_thinking else "\n\n"
        is_code = self.problem.task == "code"
        words = self.prompts["final_code"] + "\n" if is_code else self.prompts["final_answer"]
        opening = self.chat.encode_markup(closing + words)
        room = min(most, self.context_limit - branch.length - len(opening))
        if room > 0:
            reply = fork.generate(branch.label("answer", step), self.decoding(room), after=opening)
            branch.generated += len(reply.tokens)
            branch.write(opening + reply.kept, self.chat)
            if reply.interrupted:
                branch.stop_early()
