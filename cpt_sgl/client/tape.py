"""Records a session's replies, and plays them again in place of the server."""

import hashlib
from array import array
from collections.abc import Callable, Mapping
from dataclasses import replace

from cpt_sgl.client.engine import Decoding, Prompt, Reply
from cpt_sgl.errors import CptError
from cpt_sgl.records import Purpose, SavedReply


class Recorder:
    def __init__(self) -> None:
        self.replies: dict[str, SavedReply] = {}

    def answer(self, prompt: Prompt, decoding: Decoding, send: Callable[[], Reply]) -> Reply:
        reply = send()
        if decoding.max_tokens:
            # A chunk's text is always decoded from its tokens.
            text = "" if prompt.purpose == "sampling" else reply.text
            saved = SavedReply(tokens=reply.tokens, text=text, stopped=reply.stopped)
            self.replies[_digest(prompt, decoding)] = saved
        return reply


class Player:
    def __init__(self, replies: Mapping[str, SavedReply], misfit: str) -> None:
        """`misfit` is the error message for a request that was not recorded."""
        self.unused, self._misfit = dict(replies), misfit
        # By replica, branch and purpose, the last sequence that the server would have cached.
        self.cached: dict[tuple[int, int | None, Purpose], Prompt] = {}

    def answer(self, prompt: Prompt, decoding: Decoding, send: Callable[[], Reply]) -> Reply:
        saved: SavedReply | None = SavedReply(tokens=(), text="", stopped=False)
        if decoding.max_tokens:
            saved = self.unused.pop(_digest(prompt, decoding), None)
        if saved is None:
            raise CptError(self._misfit)
        # The last output token has no KV.
        sequence = replace(prompt, tokens=prompt.tokens + saved.tokens[:-1])
        self.cached[prompt.replica, prompt.branch, prompt.purpose] = sequence
        return Reply(saved.tokens, saved.text, saved.stopped, len(prompt.tokens), 0)


def _digest(prompt: Prompt, decoding: Decoding) -> str:
    place = f"{prompt.purpose} {prompt.step} {prompt.branch} {decoding.max_tokens} "
    return place + hashlib.sha256(array("I", prompt.tokens)).hexdigest()[:16]
