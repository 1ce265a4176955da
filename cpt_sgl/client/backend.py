"""A backend for SGLang programs that sends token ids, never text.

SGLang's own backend sends text, and re-tokenising what a model wrote often gives other ids, which
alters the branch and loses its cache from there on. Here a program keeps its context in the
variable PROMPT, which `fork` copies.
"""

from typing import Any

from sglang.lang.backend.base_backend import BaseBackend

from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.session import Session

PROMPT = "prompt"


class TokenBackend(BaseBackend):  # type: ignore[misc]
    """A failure is returned, not raised: SGLang turns an error in a fork into a warning, and the
    next use of that fork hangs."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session

    def commit_lazy_operations(self, s: Any) -> None:
        """Called before a fork: computes the shared prefix once."""
        try:
            self.session.generate(s.variables[PROMPT], Decoding(max_tokens=0))
        except Exception as error:
            self.session.cancel(error)

    def generate(self, s: Any, sampling_params: Any) -> tuple[str, object]:
        decoding = Decoding(
            max_tokens=sampling_params.max_new_tokens,
            temperature=sampling_params.temperature,
            top_p=sampling_params.top_p,
            top_k=sampling_params.top_k,
            min_p=sampling_params.min_p,
            ignore_eos=sampling_params.ignore_eos,
            stop=sampling_params.stop or None,
            regex=sampling_params.regex,
            top_logprobs=sampling_params.top_logprobs_num or 0,
        )
        try:
            return "", self.session.generate(s.variables[PROMPT], decoding)
        except Exception as error:
            self.session.cancel(error)
            return "", error
