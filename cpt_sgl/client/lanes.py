"""What a method asks of the SGLang programs. Importing this does not import SGLang."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from cpt_sgl.admission.claim import Activity, Claim
from cpt_sgl.client.engine import Decoding, Label, Reply
from cpt_sgl.text.tokens import Tokens


class Fork(Protocol):
    """A context that grows. Only one thread at a time may use it."""

    def append(self, tokens: Tokens) -> None: ...

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        """Appends `after`, and then what the model writes."""

    def aside(self) -> "Fork":
        """A fork of the context as it is now. Leaving its `with` block throws it away."""

    def turn_to(self, activity: Activity) -> None:
        """Tells admission what the branch does next.

        Call it before any wait but that for a reply.
        """

    def __enter__(self) -> Self: ...

    def __exit__(self, *_error: object) -> None: ...


@dataclass(frozen=True)
class RoomNeeds:
    """What is known beforehand of a lane's use of the KV pool, in tokens."""

    # The most that its context can grow in this round, and the most that a fork of it adds.
    growth: int = 0
    aside: int = 0
    # The notes in its history that are grafted, whose source must be cached too.
    grafted: int = 0
    # What the branch has written, and a guess at what it will have at its end.
    written: int = 0
    likely_length: int = 0


@dataclass(frozen=True)
class Lane:
    """One branch in one round."""

    branch: int
    replica: int
    # The board and the prompt. Lanes with equal heads on one replica are forks of one state.
    head: Tokens
    history: Tokens
    work: Callable[[Fork], object]
    # For a head that is not cached yet: the request that computes it once for all its lanes.
    warm_up: Label | None
    needs: RoomNeeds = RoomNeeds()

    def claim(self, problem: int) -> Claim:
        history, needs = len(self.history), self.needs
        return Claim(
            problem,
            reach=history,
            limit=history + needs.growth,
            branch=self.branch,
            aside=needs.aside,
            head_key=hash(self.head),
            head=len(self.head),
            grafted=needs.grafted,
            inserted=history - needs.written,
            likely_length=needs.likely_length,
        )


class Programs(Protocol):
    def run_round(self, lanes: Sequence[Lane]) -> None:
        """Returns when every lane's work is done. The first failure ends them all."""

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply: ...
