"""What the methods need from a server: token ids in, token ids and counts out."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from cpt_sgl.records import Purpose
from cpt_sgl.runtime.graft_key import Miss
from cpt_sgl.text.tokens import Tokens


@dataclass(frozen=True)
class Grafts:
    """Spans [start, end) of a prompt whose KV comes from notes cached at position `source`."""

    source: int
    spans: tuple[tuple[int, int], ...] = ()
    # Where it cannot graft, the server raises GraftMissError instead of prefilling the notes.
    strict: bool = True


@dataclass(frozen=True)
class Prompt:
    """A context to continue, and its place in the ledger."""

    tokens: Tokens
    purpose: Purpose
    step: int = 0
    branch: int | None = None
    grafts: Grafts | None = None
    replica: int = 0
    # Requests that differ only in this get different seeds.
    draw: int = 0


@dataclass(frozen=True)
class Label:
    """A prompt without its tokens, which a program's state has."""

    purpose: Purpose
    step: int = 0
    branch: int | None = None
    grafts: Grafts | None = None
    replica: int = 0
    draw: int = 0
    # The branch whose room in the KV pool it uses. None: it needs room of its own.
    room: int | None = None

    def prompt(self, tokens: Tokens) -> Prompt:
        place = (self.purpose, self.step, self.branch)
        return Prompt(tokens, *place, self.grafts, self.replica, self.draw)


@dataclass(frozen=True)
class Decoding:
    max_tokens: int
    temperature: float = 0.0
    top_p: float = 1.0
    top_k: int = -1
    min_p: float = 0.0
    ignore_eos: bool = False
    stop: str | tuple[str, ...] | None = None
    regex: str | None = None
    top_logprobs: int = 0
    stop_tokens: Tokens = ()
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    json_schema: str | None = None

    @property
    def stops(self) -> tuple[str, ...]:
        return (self.stop,) if isinstance(self.stop, str) else self.stop or ()

    @property
    def sampling(self) -> dict[str, Any]:
        """Returns the arguments for `sgl.gen`, other than `max_tokens`."""
        return {
            "temperature": self.temperature,
            "top_p": self.top_p,
            "top_k": self.top_k,
            "min_p": self.min_p,
            "ignore_eos": self.ignore_eos,
            "stop": self.stop,
            "stop_token_ids": self.stop_tokens,
            "regex": self.regex,
            "presence_penalty": self.presence_penalty,
            "frequency_penalty": self.frequency_penalty,
            "return_logprob": self.top_logprobs > 0,
            "top_logprobs_num": self.top_logprobs,
        }

    @property
    def is_divisible(self) -> bool:
        """Tells whether a request may be sent in slices.

        A grammar's state, half a stop string and a penalty's counts end with their request.
        """
        penalties = (self.presence_penalty, self.frequency_penalty, self.repetition_penalty)
        return not (self.regex or self.json_schema or self.stop) and penalties == (0, 0, 1)


# Only puts the prompt into the cache.
WARM = Decoding(max_tokens=0)


@dataclass(frozen=True)
class Call:
    prompt: Prompt
    decoding: Decoding
    seed: int
    # Calls share cache entries with their own scope only.
    scope: str
    # The engine adds each attempt that the server began and gave up, however the call ends.
    aborted: list["Reply"] = field(default_factory=list, compare=False)


@dataclass(frozen=True)
class Reply:
    # The tokens include a stop token or stop string; the text does not.
    tokens: Tokens
    text: str
    stopped: bool
    prompt_tokens: int
    cached_tokens: int
    retractions: int = 0
    retries: tuple[str, ...] = ()
    # For each output token, its most likely alternatives as (token, logprob).
    top_logprobs: tuple[tuple[tuple[int, float], ...], ...] = ()
    # The part of `cached_tokens` that was loaded from the host cache.
    host_tokens: int = 0
    # It has fewer tokens than were asked for, because its problem has stopped early.
    interrupted: bool = False
    # With speculative decoding: the model's steps, and the draft tokens that they checked.
    verify_steps: int = 0
    drafts: int = 0
    # Of each output token, if `top_logprobs` were asked for.
    logprobs: tuple[float, ...] = ()

    @property
    def kept(self) -> Tokens:
        """Returns the tokens that stay in the context: all but the one that stopped the request."""
        return self.tokens[:-1] if self.stopped else self.tokens


NOT_STARTED = Reply((), "", False, 0, 0, interrupted=True)


class GraftMissError(Exception):
    """The server did not serve the request, since its cache lacks what a graft needs."""

    def __init__(self, miss: Miss) -> None:
        self.miss = miss


class Engine(Protocol):
    def generate(self, call: Call) -> Reply:
        """Blocks; safe from any thread. Raises ServerError, or CancelledError after `close`."""

    def open(self, scope: str) -> None: ...

    def interrupt(self, scope: str) -> None:
        """Makes the scope's requests return at once with what they have, if the server can."""

    def close(self, scope: str) -> None:
        """Ends the scope's requests on the server, and refuses further ones."""
