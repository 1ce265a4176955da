"""A driver without SGLang, threads or a server, which records a method's requests."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from cpt_sgl.client.engine import WARM, Call, Decoding, Prompt, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.errors import CancelledError
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import CptRound, Request, Requests, Work

SILENCE = Reply(tokens=(), text="", stopped=True, prompt_tokens=0, cached_tokens=0)


class Exchange(NamedTuple):
    prompt: Prompt
    asked: int
    reply: Reply


@dataclass(frozen=True)
class RecordedRound:
    lanes: Sequence[Lane] = ()
    # By branch, in order. Warm-ups for all branches are under None, and come first.
    exchanges: dict[int | None, list[Exchange]] = field(default_factory=lambda: defaultdict(list))


class DryRun:
    """Implements `requests.Driver`. Raises CancelledError for a round beyond `most_rounds`."""

    def __init__(
        self, answer: Callable[[Call], Reply] = lambda call: SILENCE, most_rounds: float = math.inf
    ) -> None:
        self.rounds = [RecordedRound()]
        self._answer, self._most_rounds = answer, most_rounds

    @contextmanager
    def running_cpt(self, round: CptRound) -> Iterator[None]:
        self._begin(round.lanes)
        for step in round.steps:
            running = [branch for branch in round.branches if branch.running]
            # All chunks come first, so that `needs_notes` has nothing to wait for.
            for branch in running:
                self._follow(branch, round.write_chunk(branch, step))
            for branch in running:
                if round.needs_notes(branch, step):
                    self._follow(branch, round.take_notes(branch, step))
        yield

    def run_round(self, branches: Sequence[Branch], lanes: Sequence[Lane], work: Work) -> None:
        self._begin(lanes)
        for branch in branches:
            self._follow(branch, work(branch))

    def run_chat(self, request: Request) -> None:
        request.reply = self._send(request.prompt, request.decoding)

    def _begin(self, lanes: Sequence[Lane]) -> None:
        if len(self.rounds) > self._most_rounds:
            raise CancelledError("the dry run is over")
        self.rounds.append(RecordedRound(lanes))
        unwarmed = Counter(lane.head for lane in lanes if lane.warm_up)
        for lane in lanes:
            if lane.warm_up is not None and unwarmed.pop(lane.head, 0) > 1:
                self._send(lane.warm_up, WARM)

    def _follow(self, branch: Branch, requests: Requests) -> None:
        for request in requests:
            context = () if request.is_separate_chat else branch.head + branch.body
            request.reply = self._send(request.prompt.after(context), request.decoding)

    def _send(self, prompt: Prompt, decoding: Decoding) -> Reply:
        reply = self._answer(Call(prompt, decoding, 0, ""))
        exchange = Exchange(prompt, decoding.max_tokens, reply)
        self.rounds[-1].exchanges[prompt.branch].append(exchange)
        return reply
