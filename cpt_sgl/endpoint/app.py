"""The routes."""

import json
import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from fastapi import Depends, FastAPI, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.endpoint.queue import Queue, Ticket
from cpt_sgl.endpoint.replies import Completion
from cpt_sgl.endpoint.requests import parse_request, question_for
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.runs.service import Service
from cpt_sgl.settings import Settings

POLL_SECONDS, KEEP_ALIVE_SECONDS = 0.25, 2.0
CLIENT_LEFT = 499


def create_app(service: Service, methods: Mapping[str, Settings]) -> FastAPI:
    """The first of `methods` is the default, and has the endpoint's own settings."""
    settings = next(iter(methods.values()))
    limits, queue = settings.api, Queue(service, settings.api)
    can_graft = settings.server.splice or method_of(settings).needs().grafts

    async def check_key(request: Request) -> None:
        key = limits.key.get_secret_value() if limits.key else ""
        given = request.headers.get("authorization", "").partition(" ")[2]
        if key and not secrets.compare_digest(given.encode(), key.encode()):
            raise ApiError(401, "the API key is missing or wrong")

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        queue.close()

    app = FastAPI(openapi_url=None, dependencies=[Depends(check_key)], lifespan=lifespan)

    @app.exception_handler(ApiError)
    @app.exception_handler(HTTPException)
    async def refuse(_: Request, error: ApiError | HTTPException) -> Response:
        error = (
            ApiError(error.status_code, error.detail) if isinstance(error, HTTPException) else error
        )
        return JSONResponse(error.body, error.status)

    @app.get("/v1/models")
    async def models() -> dict[str, Any]:
        known = [
            {"id": name, "object": "model", "created": 0, "owned_by": "cpt_sgl"} for name in methods
        ]
        return {"object": "list", "data": known}

    @app.post("/v1/chat/completions")
    async def complete(request: Request) -> Response:
        asked = parse_request(await _read_body(request, limits.max_body_bytes))
        question = question_for(asked, methods, can_graft)
        ticket, completion = queue.submit(question), Completion(question.settings.method.name)
        try:
            # Even a stream waits a moment, so that a prompt that is too long still gets a 400.
            while (solved := await ticket.wait(POLL_SECONDS)) is None and not asked.stream:
                if await request.is_disconnected():
                    raise ApiError(CLIENT_LEFT, "the client has left")
        except BaseException:
            ticket.abandon()
            raise
        if solved is not None and not asked.stream:
            return JSONResponse(completion.whole(*solved))
        return _EventStream(ticket, completion, bool(asked.stream_options.include_usage))

    return app


async def _read_body(request: Request, limit: int) -> bytes:
    # A web page can post other types to loopback without the browser's asking us first.
    if "json" not in request.headers.get("content-type", "").partition(";")[0]:
        raise ApiError(400, "the Content-Type must be application/json")
    body, declared = bytearray(), int(request.headers.get("content-length") or 0)
    try:
        async for piece in request.stream():
            body += piece
            if max(declared, len(body)) > limit:
                raise ApiError(413, f"the body is limited to {limit:,} bytes")
    except ClientDisconnect:
        raise ApiError(CLIENT_LEFT, "the client has left") from None
    return bytes(body)


class _EventStream(StreamingResponse):
    def __init__(self, ticket: Ticket, completion: Completion, with_usage: bool) -> None:
        self._ticket = ticket
        super().__init__(self._events(completion, with_usage), media_type="text/event-stream")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._ticket.abandon()

    async def _events(self, completion: Completion, with_usage: bool) -> AsyncIterator[str]:
        yield _event(completion.chunk({"role": "assistant", "content": ""}))
        try:
            while (solved := await self._ticket.wait(KEEP_ALIVE_SECONDS)) is None:
                yield ": the branches are working\n\n"
            for chunk in completion.last_chunks(*solved, with_usage):
                yield _event(chunk)
        except ApiError as error:
            yield _event(error.body)
        yield "data: [DONE]\n\n"


def _event(data: dict[str, Any]) -> str:
    return f"data: {json.dumps(data)}\n\n"
