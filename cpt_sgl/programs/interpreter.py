"""SGLang's interpreter, with token ids in place of text and without threads of its own.

SGLang's backend sends text. Tokenising a model's output again often gives other ids, which alters
the branch and loses its cache from there on. SGLang also starts a thread for every fork, in which
an error becomes a warning and the fork's next use hangs.
"""

from dataclasses import replace
from typing import Any

from sglang.lang.backend.base_backend import BaseBackend
from sglang.lang.interpreter import ProgramState, StreamExecutor
from sglang.lang.ir import SglCommitLazy, SglSamplingParams

from cpt_sgl.admission.claim import Claim
from cpt_sgl.client.engine import WARM, Prompt, Reply
from cpt_sgl.client.session import Session
from cpt_sgl.methods.requests import Request
from cpt_sgl.text.tokens import Tokens

# SGLang's ProgramState, which has no types.
State = Any


def run(program: Any, backend: "TokenBackend", *arguments: object) -> None:
    """Runs an `sgl.function` in this thread. Its own `run` would take SGLang's executor."""
    program.func(ProgramState(TokenExecutor(backend)), *arguments)


def set_context(s: State, tokens: Tokens) -> None:
    """Replaces a state's tokens, where SGLang can only append."""
    s.stream_executor.tokens = tokens


class TokenExecutor(StreamExecutor):  # type: ignore[misc]
    def __init__(self, backend: "TokenBackend", tokens: Tokens = ()) -> None:
        sampling = SglSamplingParams()
        super().__init__(backend, {}, sampling, chat_template=None, stream=False, use_thread=False)
        self.tokens = tokens

    def submit(self, expr: Any) -> None:
        if isinstance(expr, tuple):
            self.tokens += expr
        else:
            super().submit(expr)

    def fork(self, size: int = 1, position_ids_offset: object = None) -> list["TokenExecutor"]:
        # Siblings that reach the server cold, in one batch, share nothing.
        if size > 1:
            self.submit(SglCommitLazy())
        return [TokenExecutor(self.backend, self.tokens) for _ in range(size)]


class TokenBackend(BaseBackend):  # type: ignore[misc]
    """Sends a state's tokens through a session.

    The state's variable `request` holds what `sgl.gen` has no argument for: the place in the
    ledger, the grafts and the sampling settings.
    """

    def __init__(
        self, session: Session, warm_up: Prompt | None = None, claim: Claim | None = None
    ) -> None:
        """With a `warm_up`, a fork first caches its parent's tokens, in the room of `claim`."""
        super().__init__()
        self._session, self._warm_up, self._claim = session, warm_up, claim

    def commit_lazy_operations(self, s: TokenExecutor) -> None:
        if self._warm_up is not None:
            self._session.generate(self._warm_up, WARM, self._claim)

    def generate(self, s: TokenExecutor, sampling_params: Any) -> tuple[str, Reply]:
        request: Request = s.variables["request"]
        decoding = replace(request.decoding, max_tokens=sampling_params.max_new_tokens)
        claim = None if request.is_separate_chat else self._session.claims[request.prompt.branch]
        reply = self._session.generate(replace(request.prompt, tokens=s.tokens), decoding, claim)
        s.tokens += reply.kept
        return "", reply
