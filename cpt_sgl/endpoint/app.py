"""The routes, and who may use them."""

import ipaddress
import secrets
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from fastapi import Depends, FastAPI, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.endpoint.questions import read_questions
from cpt_sgl.endpoint.queue import Queue
from cpt_sgl.endpoint.replies import Completion
from cpt_sgl.endpoint.responses import EventStream, PaddedJson
from cpt_sgl.runs.service import Service
from cpt_sgl.settings import Settings

POLL_SECONDS = 0.25
# Until then nothing is sent, so that an error can still have its status.
SILENT_SECONDS = 10.0
CLIENT_LEFT = 499
ROUTES = "POST /v1/chat/completions, GET /v1/models, GET /v1/models/{id} and GET /health"


def create_app(
    service: Service, methods: Mapping[str, Settings], warn: Callable[[str], object] = print
) -> FastAPI:
    """Builds the endpoint's app.

    The first of `methods` is the default, and has the endpoint's own settings.
    """
    limits = next(iter(methods.values())).api
    key, queue = limits.key.get_secret_value() if limits.key else "", Queue(service, limits)
    warn_once = lru_cache(maxsize=1000)(warn)

    async def admit(request: Request) -> None:
        given = request.headers.get("authorization", "").partition(" ")[2]
        if key and request.url.path != "/health":
            if not secrets.compare_digest(given.encode(), key.encode()):
                raise ApiError(401, "the API key is missing or wrong")
        # By DNS rebinding, a browser lets any page post to loopback. It still names that page.
        elif not _is_loopback(request.headers.get("origin", "http://localhost")):
            raise ApiError(403, "a web page on another host needs a key: set CPT_API_KEY")

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        queue.close()

    app = FastAPI(openapi_url=None, dependencies=[Depends(admit)], lifespan=lifespan)
    app.state.queue = queue

    @app.exception_handler(ApiError)
    @app.exception_handler(HTTPException)
    async def refuse(_: Request, error: ApiError | HTTPException) -> Response:
        if isinstance(error, HTTPException):
            error = ApiError(error.status_code, f"{error.detail}. The routes are {ROUTES}.")
        return JSONResponse(error.body, error.status, error.headers)

    @app.get("/health")
    def health() -> Response:
        is_there = service.has_server()
        return JSONResponse({"ok": is_there}, 200 if is_there else 503)

    @app.get("/v1/models")
    async def models() -> dict[str, Any]:
        return {"object": "list", "data": [await model(name) for name in methods]}

    @app.get("/v1/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        if name not in methods:
            raise ApiError(404, f"the models are {', '.join(methods)}", "model", "model_not_found")
        return {"id": name, "object": "model", "created": 0, "owned_by": "cpt_sgl"}

    @app.post("/v1/chat/completions")
    async def complete(request: Request) -> Response:
        body = await _read_body(request, limits.max_body_bytes)
        asked = await run_in_threadpool(read_questions, body, methods, service)
        job, completion = queue.submit(asked.questions), Completion(asked, warn_once)
        # At once, since a user who sees one may not want to wait for the reply.
        for warning in asked.warnings:
            warn_once(warning)
        if asked.request.stream:
            return EventStream(job, completion)
        silent_until = time.monotonic() + SILENT_SECONDS
        try:
            while (solved := await job.wait(POLL_SECONDS)) is None:
                if await request.is_disconnected():
                    raise ApiError(CLIENT_LEFT, "the client has left")
                if time.monotonic() > silent_until:
                    return PaddedJson(job, completion, warn_once)
        except BaseException:
            job.end()
            raise
        return JSONResponse(completion.whole(solved))

    return app


def _is_loopback(origin: str) -> bool:
    try:
        host = urlsplit(origin).hostname or ""
        return f".{host}".endswith(".localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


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
