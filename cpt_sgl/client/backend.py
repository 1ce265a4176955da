"""A backend for SGLang programs that sends token ids, never text.

SGLang's own backend sends text, and re-tokenising what a model wrote often gives other ids, which
alters the branch and loses its cache from there on. Here a state's text is a row of handles, each
of which names a run of tokens, and `gen` appends the handle of what it generated.
"""

from contextlib import suppress
from itertools import chain, count
from typing import Any

from sglang.lang.backend.base_backend import BaseBackend

from cpt_sgl.client.engine import WARM, Decoding, Prompt
from cpt_sgl.client.session import Session
from cpt_sgl.text.tokens import Tokens

# The variables of a state that hold its next request's Label and Decoding, and its room in the KV
# pool. `sgl.gen` has no argument for some of a Decoding's fields, such as a repetition penalty.
LABEL, DECODING, CLAIM = "label", "decoding", "claim"


class TokenBackend(BaseBackend):  # type: ignore[misc]
    """Sends the requests of SGLang's programs through a `Session`.

    A failure is returned, not raised: SGLang turns an error in a fork into a warning, and the next
    use of that fork hangs.
    """

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._runs: dict[str, Tokens] = {}
        self._numbers = count()

    def handle(self, tokens: Tokens) -> str:
        """Returns text that stands for `tokens` in any state of this backend."""
        name = f"#{next(self._numbers)}"
        self._runs[name] = tokens
        return f"{name} "

    def commit_lazy_operations(self, s: Any) -> None:
        """Caches a state's context, if it has a label. SGLang calls this before the state forks."""
        if s.variables[LABEL] is not None:
            with suppress(Exception), self._session.cancelling_on_error():
                self._session.generate(self._prompt(s), WARM, s.variables[CLAIM])

    def generate(self, s: Any, sampling_params: Any) -> tuple[str, object]:
        decoding: Decoding = s.variables[DECODING]
        try:
            with self._session.cancelling_on_error():
                reply = self._session.generate(self._prompt(s), decoding, s.variables[CLAIM])
        except Exception as error:
            return "", error
        return self.handle(reply.kept), reply

    def _prompt(self, s: Any) -> Prompt:
        tokens = tuple(chain.from_iterable(self._runs[name] for name in s.text_.split()))
        prompt: Prompt = s.variables[LABEL].on(tokens)
        return prompt
