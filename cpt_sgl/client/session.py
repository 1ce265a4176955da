"""One attempt at one problem: its own part of the cache, its seeds and its ledger."""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

from cpt_sgl.client.engine import WARM, Call, Decoding, Engine, Prompt, Reply
from cpt_sgl.client.grafts import GraftPreparer
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.errors import CancelledError, ServerError, ServerUnusableError


class Session:
    def __init__(self, engine: Engine, *identity: object) -> None:
        """Equal identities give equal seeds. The cache starts cold either way."""
        self.ledger = Ledger()
        self._engine = engine
        self._identity = identity
        self._scope = uuid.uuid4().hex
        self._failure: BaseException | None = None
        self._grafts = GraftPreparer(self.ledger, lambda prompt: self._request(prompt, WARM))
        engine.open(self._scope)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._engine.close(self._scope)
        if self._failure is not None and (error is None or isinstance(error, CancelledError)):
            raise self._failure

    def cancel(self, cause: BaseException | None = None) -> None:
        """Ends every request. Leaving the session then raises the first `cause`."""
        if self._failure is None and not isinstance(cause, CancelledError):
            self._failure = cause
        self._engine.close(self._scope)

    @contextmanager
    def cancelling_on_error(self) -> Iterator[None]:
        """An error in the block ends the requests of every other thread, and is raised."""
        try:
            yield
        except BaseException as error:
            self.cancel(error)
            raise

    def seed(self, *use: object) -> int:
        digest = hashlib.sha256(repr((*self._identity, *use)).encode()).digest()
        return int.from_bytes(digest[:8]) >> 1

    def generate(self, prompt: Prompt, decoding: Decoding) -> Reply:
        """A reply that has stopped or has all the tokens asked for."""
        self._grafts.prepare(prompt)
        reply = self._request(prompt, decoding)
        # A full KV pool clips the output and reports `length`, as if the budget were spent.
        while not reply.stopped and (missing := decoding.max_tokens - len(reply.tokens)) > 0:
            longer = replace(prompt, tokens=prompt.tokens + reply.tokens)
            clipped = (
                f"the server clipped a request at {len(longer.tokens)} tokens, {missing} short: "
                "its KV pool is too small. Raise server.kv_tokens (--max-total-tokens), or lower "
                "max_tokens."
            )
            if decoding.regex or decoding.stop:
                # Neither a grammar nor half a stop string carries over to a new request.
                raise ServerError(clipped)
            try:
                rest = self._request(longer, replace(decoding, max_tokens=missing))
            except ServerError as error:
                if isinstance(error, ServerUnusableError):
                    raise
                raise ServerError(f"{clipped} Continuing failed: {error}") from None
            if not rest.tokens:
                raise ServerError(clipped)
            reply = replace(
                rest,
                tokens=reply.tokens + rest.tokens,
                text=reply.text + rest.text,
                top_logprobs=reply.top_logprobs + rest.top_logprobs,
            )
        return reply

    def _request(self, prompt: Prompt, decoding: Decoding) -> Reply:
        seed = self.seed(prompt.purpose, prompt.step, prompt.branch)
        expected, started = self.ledger.expected_hit(prompt), self.ledger.now()
        reply = self._engine.generate(Call(prompt, decoding, seed, self._scope))
        self.ledger.record(prompt, reply, expected, started)
        return reply
