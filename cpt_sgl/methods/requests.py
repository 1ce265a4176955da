"""How a method asks for tokens: it yields requests, and a driver answers them.

Real runs have the SGLang programs as their driver, and estimates and checks have `DryRun`.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from cpt_sgl.client.engine import Decoding, Prompt, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.methods.branch import Branch


@dataclass
class Request:
    # Its tokens follow the branch's context. In a separate chat, they are the whole prompt.
    prompt: Prompt
    decoding: Decoding
    is_separate_chat: bool = False
    # The driver sets this before it takes the next request.
    reply: Reply = field(init=False)


Requests = Iterator[Request]
Work = Callable[[Branch], Requests]


def ask(prompt: Prompt, decoding: Decoding) -> Generator[Request, None, Reply]:
    """Continues a branch's context, as in `reply = yield from ask(...)`."""
    request = Request(prompt, decoding)
    yield request
    return request.reply


class CptRound(Protocol):
    """What a driver needs of `cpt.round.Round`."""

    branches: Sequence[Branch]
    lanes: Sequence[Lane]
    steps: range

    def write_chunk(self, branch: Branch, step: int) -> Requests: ...

    def needs_notes(self, branch: Branch, step: int) -> bool: ...

    def take_notes(self, branch: Branch, step: int) -> Requests: ...

    def abort(self) -> None: ...


class Driver(Protocol):
    def running_cpt(self, round: CptRound) -> AbstractContextManager[None]:
        """Starts the round. Leaving the `with` block waits for its end."""

    def run_round(self, branches: Sequence[Branch], lanes: Sequence[Lane], work: Work) -> None:
        """Returns when every branch's work is done. The first failure ends them all."""

    def run_chat(self, request: Request) -> None: ...
