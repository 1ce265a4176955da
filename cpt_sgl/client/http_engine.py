"""The engine that speaks to SGLang's /generate."""

import asyncio
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from cpt_sgl.client.connection import Connection, TransientError
from cpt_sgl.client.deadlines import Deadlines
from cpt_sgl.client.engine import NOT_STARTED, Call, GraftMissError, Reply
from cpt_sgl.errors import CancelledError, ServerError, ServerUnusableError
from cpt_sgl.runtime.graft_key import GraftKey, Miss

ABORT_TIMEOUT, ABORT_INTERVAL = 2.0, 0.2
ROUTING_HEADER = "X-SMG-Routing-Key"


@dataclass(frozen=True)
class Route:
    """How a request reaches one replica."""

    dp_rank: int | None = None
    # The routing key that picks a router's worker. None uses the problem's scope.
    key: str | None = None


@dataclass
class Scope:
    tasks: set["asyncio.Task[Any]"] = field(default_factory=set)
    # The ids of its requests on the server.
    sent: set[str] = field(default_factory=set)
    is_interrupted: bool = False
    weight_version: str | None = None


class HttpEngine:
    """Sends requests to an SGLang server.

    Its state lives on the event loop, so it needs no lock.
    """

    def __init__(
        self,
        connection: Connection,
        routes: Sequence[Route] = (Route(),),
        weight_version: str | None = None,
    ) -> None:
        """All replies must have `weight_version`. Without it, those of each scope must agree."""
        self._weight_version = weight_version
        self._connection = connection
        self._routes = routes
        self._deadlines = [Deadlines() for _ in routes]
        self._scopes: dict[str, Scope] = {}

    def open(self, scope: str) -> None:
        self._connection.run(self._open(scope))

    def interrupt(self, scope: str) -> None:
        self._connection.run(self._interrupt(scope))

    def close(self, scope: str) -> None:
        self._connection.run(self._close(scope))

    def generate(self, call: Call) -> Reply:
        return self._connection.run(self._generate(call))

    async def _open(self, name: str) -> None:
        self._scopes[name] = Scope(weight_version=self._weight_version)

    async def _interrupt(self, name: str) -> None:
        if (scope := self._scopes.get(name)) and not scope.is_interrupted:
            scope.is_interrupted = True
            scope.tasks.add(asyncio.create_task(self._keep_aborting(scope)))

    async def _keep_aborting(self, scope: Scope) -> None:
        """Aborts until no request is left, since an abort may arrive before its request."""
        while scope.sent:
            await asyncio.gather(*map(self._abort, scope.sent))
            await asyncio.sleep(ABORT_INTERVAL)

    async def _abort(self, rid: str) -> None:
        # A router has no such endpoint.
        with suppress(TransientError, ServerError):
            await self._connection.send("/abort_request", {"rid": rid}, timeout=ABORT_TIMEOUT)

    async def _close(self, name: str) -> None:
        # Each request's own thread waits for its abort, so that many scopes can close at once.
        if scope := self._scopes.pop(name, None):
            for task in scope.tasks:
                task.cancel()

    async def _generate(self, call: Call) -> Reply:
        if scope := self._scopes.get(call.scope):
            task = asyncio.create_task(self._connection.persist(lambda: self._attempt(call, scope)))
            scope.tasks.add(task)
            task.add_done_callback(scope.tasks.discard)
            with suppress(asyncio.CancelledError):
                reply, causes = await task
                return replace(reply, retries=causes)
        raise CancelledError("the problem was cancelled")

    async def _attempt(self, call: Call, scope: Scope) -> Reply:
        if scope.is_interrupted:
            return NOT_STARTED
        settings, route = self._connection.settings, self._routes[call.prompt.replica]
        body = request_body(call) | {"rid": (rid := f"cpt-{uuid.uuid4().hex}")}
        if route.dp_rank is not None:
            body["routed_dp_rank"] = route.dp_rank
        headers = {ROUTING_HEADER: route.key or call.scope}
        scope.sent.add(rid)
        try:
            answer = await self._deadlines[call.prompt.replica].within(
                settings.timeout + settings.timeout_per_token * call.decoding.max_tokens,
                self._connection.send("/generate", body, timeout=None, headers=headers),
            )
        except asyncio.CancelledError:
            # The server also notices the closed connection, but seconds later.
            await self._abort(rid)
            raise
        finally:
            scope.sent.discard(rid)
        reply = read_reply(answer, call, scope.is_interrupted)
        version = answer["meta_info"].get("weight_version")
        scope.weight_version = scope.weight_version or version
        if version not in (None, scope.weight_version):
            raise ServerUnusableError(
                f"the server's weight_version changed from {scope.weight_version} to {version}, "
                "and results would mix two models"
            )
        return reply


def request_body(call: Call) -> dict[str, Any]:
    decoding, grafts = call.decoding, call.prompt.grafts
    body: dict[str, Any] = {
        "input_ids": call.prompt.tokens,
        "extra_key": call.scope,
        "sampling_params": {
            "max_new_tokens": decoding.max_tokens,
            "temperature": decoding.temperature,
            "top_p": decoding.top_p,
            "top_k": decoding.top_k,
            "min_p": decoding.min_p,
            "ignore_eos": decoding.ignore_eos,
            "stop": decoding.stop,
            "regex": decoding.regex,
            "stop_token_ids": decoding.stop_tokens or None,
            "presence_penalty": decoding.presence_penalty,
            "frequency_penalty": decoding.frequency_penalty,
            "repetition_penalty": decoding.repetition_penalty,
            "sampling_seed": call.seed,
        },
    }
    if decoding.stop:
        # SGLang fixes the text every 50 tokens, and cannot trim a stop string that began before.
        body["sampling_params"]["no_stop_trim"] = True
    if decoding.json_schema:
        body["sampling_params"]["json_schema"] = decoding.json_schema
    if grafts is not None:
        key = GraftKey(
            scope=call.scope,
            source=grafts.source,
            spans=grafts.spans,
            strict=grafts.strict and bool(grafts.spans),
        )
        body["extra_key"] = key.encode()
    if decoding.top_logprobs:
        # A logprob_start_len of 0 would turn the cache off for this request.
        body |= {
            "return_logprob": True,
            "logprob_start_len": -1,
            "top_logprobs_num": decoding.top_logprobs,
        }
    return body


def read_reply(answer: Any, call: Call, was_interrupted: bool) -> Reply:
    try:
        meta = answer["meta_info"]
        finish = meta["finish_reason"]
        if finish["type"] != "abort":
            return _reply(answer, meta, call.decoding.stops)
        miss, length = Miss.found_in(finish.get("message") or ""), len(call.prompt.tokens)
        if "cached_tokens" not in meta:
            # It was in the server's queue, where only a retracted request has any output.
            has_run = bool(meta.get("completion_tokens"))
            meta = meta | {"cached_tokens": length - 1, "num_retractions": 1}
        else:
            has_run = miss is None or bool(meta.get("num_retractions"))
        # The server may have emptied the prompt, to end the request quickly.
        meta = meta | {"prompt_tokens": length}
        reply = _reply(answer, meta, call.decoding.stops) if has_run else NOT_STARTED
    except (KeyError, TypeError, ValueError) as error:
        raise TransientError(f"the answer is not one of SGLang's (no {error})") from None
    if was_interrupted and miss is None:
        return reply
    if has_run:
        call.aborted.append(reply)
    if miss is not None:
        raise GraftMissError(miss)
    raise TransientError(f"aborted by the server ({finish.get('message')})")


def _reply(answer: Any, meta: Any, stops: Sequence[str]) -> Reply:
    tokens, finish = tuple(answer["output_ids"]), meta["finish_reason"]["type"]
    if len(tokens) != meta["completion_tokens"]:
        raise TransientError("the answer holds fewer tokens than it counts")
    text = answer["text"]
    end = min((text.index(stop) for stop in stops if stop in text), default=len(text))
    return Reply(
        tokens=tokens,
        text=text[:end],
        stopped=finish == "stop",
        prompt_tokens=meta["prompt_tokens"],
        cached_tokens=meta["cached_tokens"],
        retractions=meta.get("num_retractions") or 0,
        host_tokens=(meta.get("cached_tokens_details") or {}).get("host") or 0,
        interrupted=finish == "abort",
        verify_steps=meta.get("spec_verify_ct") or 0,
        drafts=meta.get("spec_num_proposed_drafts") or 0,
        logprobs=tuple(logprob for logprob, *_ in meta.get("output_token_logprobs") or ()),
        top_logprobs=tuple(
            tuple((token, logprob) for logprob, token, *_ in top if logprob is not None)
            for top in meta.get("output_top_logprobs") or ()
        ),
    )
