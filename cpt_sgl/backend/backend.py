"""The backend that sends a state's token ids through a problem's session."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, Self

from sglang.lang.backend.base_backend import BaseBackend

from cpt_sgl.backend.arguments import decoding_of, meta_info
from cpt_sgl.backend.roles import Roles
from cpt_sgl.backend.text import Generated, Piece, Text, generated_text, pieces_of, tokens_of
from cpt_sgl.client.engine import WARM, Decoding, Label, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.model.chat import Chat
from cpt_sgl.records import Purpose
from cpt_sgl.text.tokens import Tokens

# SGLang's ProgramState, and the StreamExecutor behind it. They have no types.
State = Any
Executor = Any

# The variable in which our programs keep the `Label` of a state's next request.
LABEL = "cpt_sgl.label"


@dataclass
class OwnState:
    """A state of a researcher's program. The ledger lists it as a branch with a negative number."""

    number: int
    replies: list[Reply] = field(default_factory=list)


class OwnPrograms(NamedTuple):
    """Where a researcher's requests are recorded and sent, and how long they may be."""

    step: int
    replica: int
    context_limit: int


class Backend(BaseBackend):  # type: ignore[misc]
    """Every request waits for room in the KV pool, and is recorded in the session's ledger."""

    has_threads = True

    def __init__(
        self,
        session: Session,
        chat: Chat,
        repetition_penalty: float = 1.0,
        check: Callable[[Decoding], None] = lambda decoding: None,
    ) -> None:
        """`sgl.gen` has no argument for a `repetition_penalty`, so it holds for every request.

        `check` raises CptError for a researcher's request that the server would not honour.
        """
        super().__init__()
        self.session, self.chat, self.chat_template = session, chat, Roles(chat)
        self._repetition_penalty, self._check = repetition_penalty, check
        self.own_states: list[OwnState] = []
        self._numbers = count(-1, -1)
        self._own: OwnPrograms | None = None
        self._running: set[Executor] = set()
        session.on_exit.callback(self._end_states)

    def for_own_programs(self, step: int, context_limit: int) -> Self:
        """Returns a backend for programs that label no requests."""
        backend = copy(self)
        backend._own = OwnPrograms(step, self.session.own_replicas[0], context_limit)
        return backend

    def text(self, tokens: Tokens) -> Text:
        """Returns a text that is sent as exactly these tokens."""
        return Text.of([Piece(self.chat.decode(tokens), tokens)])

    def as_text(self, content: str) -> Text:
        """Returns a message's content in a form that cannot end its turn."""
        pieces = []
        for piece in pieces_of(content):
            has_markup = any(control in piece.text for control in self.chat.control_texts)
            if piece.tokens is not None:
                pieces.append(Piece(piece.text, self.chat.as_text(piece.tokens)))
            elif has_markup:
                pieces.append(Piece(piece.text, self.chat.encode(piece.text)))
            else:
                pieces.append(piece)
        return Text.of(pieces)

    def claim(self, lanes: Sequence[Lane]) -> list[Lane]:
        """Begins a round. Returns its lanes in the order in which they will get room."""
        return self.session.claim(lanes)

    def send(self, tokens: Tokens, decoding: Decoding, label: Label) -> Reply:
        claim = None if label.room is None else self.session.claims[label.room]
        return self.session.generate(label.prompt(tokens), decoding, claim)

    def wait(self) -> None:
        """Waits for the requests whose replies no program has read."""
        for s in list(self._running):
            s.sync()
        if self.session.failure is not None:
            raise self.session.failure

    # SGLang's interpreter calls the following methods.

    def begin_program(self, s: Executor) -> None:
        if s.use_thread:
            self._running.add(s)
        if self.session.is_closed:
            s.end()
            raise self.session.failure or CancelledError("the problem was cancelled")
        if self._own is not None:
            s.own = OwnState(next(self._numbers))
            self.own_states.append(s.own)

    def end_program(self, s: Executor) -> None:
        self._running.discard(s)

    def fork_program(self, s: Executor, forks: Sequence[Executor]) -> None:
        if self._own is not None:
            for fork in forks:
                self.session.ledger.note_fork(self._own.replica, s.own.number, fork.own.number)

    def commit_lazy_operations(self, s: Executor) -> None:
        """Caches a state before it forks. Siblings that reach the server cold share nothing."""
        if self._own is not None:
            self._send_own(s, WARM, self._own)
        elif (label := s.variables[LABEL]) is not None:
            self.send(tokens_of(s.text_, self.chat), WARM, label)

    def cache_prefix(self, prefix: str) -> None:
        """Caches what the programs of one `run_batch` begin with."""
        assert self._own is not None
        label = Label("warmup", self._own.step, replica=self._own.replica)
        self.send(tokens_of(prefix, self.chat), WARM, label)

    def generate(self, s: Executor, sampling_params: Any) -> tuple[Generated, dict[str, Any]]:
        decoding = decoding_of(sampling_params, self._repetition_penalty)
        if self._own is None:
            reply = self.send(tokens_of(s.text_, self.chat), decoding, s.variables[LABEL])
        else:
            self._check(decoding)
            reply = self._send_own(s, decoding, self._own)
            s.own.replies.append(reply)
        return generated_text(reply, decoding.stops, self.chat), meta_info(reply)

    def _send_own(self, s: Executor, decoding: Decoding, own: OwnPrograms) -> Reply:
        tokens = tokens_of(s.text_, self.chat)
        has_roles = s.messages_ or s.cur_role
        if not has_roles and tokens[: len(self.chat.start_tokens)] != self.chat.start_tokens:
            tokens = self.chat.start_tokens + tokens
        if not tokens:
            raise CptError("sgl.gen needs some text before it")
        if len(tokens) + decoding.max_tokens > own.context_limit:
            raise CptError(
                f"sgl.gen: {len(tokens):,} tokens of text and max_tokens={decoding.max_tokens} "
                f"do not fit into the context of {own.context_limit:,}"
            )
        purpose: Purpose = "sampling" if decoding.max_tokens else "warmup"
        label = Label(purpose, own.step, s.own.number, replica=own.replica, draw=len(s.own.replies))
        return self.send(tokens, decoding, label)

    def _end_states(self) -> None:
        """A state's thread would wait for more work, and keep the process from exiting."""
        states = list(self._running)
        for s in states:
            s.end()
        for s in states:
            s.worker.join()
