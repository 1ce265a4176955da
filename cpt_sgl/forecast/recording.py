"""The requests that the real coordinator makes for a workload, recorded without a server."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, Self, cast

from cpt_sgl.admission.claim import Activity
from cpt_sgl.client.engine import WARM, Call, Decoding, Engine, Label, Prompt, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.forecast.stand_ins import BlankEngine, ExactPool, RoughChat
from cpt_sgl.forecast.workload import Workload, WorkloadEngine
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.cpt.progress import StepOutput
from cpt_sgl.methods.cpt.rounds import Rounds
from cpt_sgl.methods.rounds import advance
from cpt_sgl.methods.search import Search
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem
from cpt_sgl.text.tokens import Tokens


class Exchange(NamedTuple):
    prompt: Prompt
    asked: int
    reply: Reply


@dataclass(frozen=True)
class RecordedRound:
    lanes: Sequence[Lane] = ()
    # By branch, in order. Those of None come first.
    exchanges: dict[int | None, list[Exchange]] = field(default_factory=lambda: defaultdict(list))


def record(workload: Workload) -> list[RecordedRound]:
    """Runs the coordinator on a workload, and returns its requests round by round.

    Methods other than CPT are taken for parallel sampling.
    """
    settings, parts = workload.played_settings(), workload.prompt_parts()
    recorder = Recorder(WorkloadEngine(workload, BlankEngine()))
    problem, chat = Problem(id="workload", question=""), RoughChat(workload.factor)
    session = Session(BlankEngine(), settings.seed)
    # The real prompt may fit into a context that the assumed one does not.
    head = parts.instructed_board(()) if isinstance(settings.method, Cpt) else parts.board(())
    context = max(len(head) + 1, (settings.model.context_length or sys.maxsize) // workload.factor)
    search = Search(problem, 0, settings, session, recorder, chat, Prompts(), context)
    if isinstance(settings.method, Cpt):
        settings.method.play(search, ExactPool(), parts, LockStep)
    else:
        search.start_on(parts.board(()))
        advance(search)
    return recorder.rounds


class Recorder:
    """Stands in for the SGLang programs.

    It runs one lane after the other, in the caller's thread.
    """

    def __init__(self, engine: Engine) -> None:
        self.rounds = [RecordedRound()]
        self._engine = engine

    def run_round(self, lanes: Sequence[Lane]) -> None:
        self.rounds.append(RecordedRound(lanes))
        unwarmed = Counter(lane.head for lane in lanes if lane.warm_up)
        for lane in lanes:
            if lane.warm_up is not None and unwarmed.pop(lane.head, 0) > 1:
                self.run_chat(lane.head, lane.warm_up, WARM)
            lane.work(_Fork(self, lane.head + lane.history))

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply:
        call = Call(label.on(prompt), decoding, 0, "")
        reply = self._engine.generate(call)
        exchange = Exchange(call.prompt, decoding.max_tokens, reply)
        self.rounds[-1].exchanges[label.branch].append(exchange)
        return reply


@dataclass
class _Fork:
    recorder: Recorder
    tokens: Tokens

    def append(self, tokens: Tokens) -> None:
        self.tokens += tokens

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        self.append(after)
        reply = self.recorder.run_chat(self.tokens, label, decoding)
        self.append(reply.kept)
        return reply

    def aside(self) -> "_Fork":
        return _Fork(self.recorder, self.tokens)

    def turn_to(self, activity: Activity) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None: ...


class LockStep(Rounds):
    """Runs CPT's rounds without threads, one step of all branches at a time."""

    @contextmanager
    def run(self, steps: range) -> Iterator[Iterator[StepOutput]]:
        self.start_round(steps, self.search.running(), lambda branch, fork: None)
        yield (self._step(step) for step in steps if self.search.running())

    def _step(self, step: int) -> StepOutput:
        search, running = self.search, self.search.running()

        def fork_of(branch: Branch) -> _Fork:
            return _Fork(cast(Recorder, search.programs), branch.head + branch.body)

        chunks = [self.write_chunk(branch, fork_of(branch), step) for branch in running]
        if not search.running() and not self.note_taker.keys.last_step:
            return StepOutput(len(running), 0)
        drafts = {
            branch.index: self.note_taker.extract(branch, fork_of(branch), step)
            for branch, chunk in zip(running, chunks, strict=True)
            if chunk.gives_notes
        }
        return StepOutput(len(running), 0, drafts)
