"""What a method asks of the SGLang programs. Importing this does not import SGLang."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from cpt_sgl.client.engine import Decoding, Label, Reply
from cpt_sgl.tokens import Tokens


class Fork(Protocol):
    """A context that grows. Only one thread at a time may use it."""

    def append(self, tokens: Tokens) -> None: ...

    def generate(self, label: Label, decoding: Decoding, after: Tokens = ()) -> Reply:
        """Appends `after`, and then what the model writes."""

    def aside(self) -> "Fork":
        """A fork of the context as it is now. Leaving its `with` block throws it away."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *_error: object) -> None: ...


@dataclass(frozen=True)
class Lane:
    """One branch in one round."""

    # The board and the prompt. Lanes with equal heads are forks of one state.
    head: Tokens
    history: Tokens
    work: Callable[[Fork], object]
    # For a head that is not cached yet: the request that computes it once for all its lanes.
    warm_up: Label | None


class Programs(Protocol):
    def run_round(self, lanes: Sequence[Lane]) -> None:
        """Returns when every lane's work is done. The first failure ends them all."""

    def run_chat(self, prompt: Tokens, label: Label, decoding: Decoding) -> Reply: ...
