"""Responses that take minutes. Each sends something meanwhile, or its client would give up."""

import json
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.endpoint.queue import Job
from cpt_sgl.endpoint.replies import Completion

KEEP_ALIVE_SECONDS = 2.0


class _WhileWorking(StreamingResponse):
    def __init__(self, job: Job, content: AsyncIterator[str], media_type: str) -> None:
        # A proxy that buffers would hold back the keep-alive bytes.
        super().__init__(content, headers={"X-Accel-Buffering": "no"}, media_type=media_type)
        self._job = job

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._job.end()


class EventStream(_WhileWorking):
    def __init__(self, job: Job, completion: Completion) -> None:
        super().__init__(job, self._events(completion), "text/event-stream")

    async def _events(self, completion: Completion) -> AsyncIterator[str]:
        for chunk in completion.first_chunks():
            yield _event(chunk)
        try:
            while (solved := await self._job.wait(KEEP_ALIVE_SECONDS)) is None:
                yield ": the branches are working\n\n"
            for chunk in completion.last_chunks(solved):
                yield _event(chunk)
        except ApiError as error:
            yield _event(error.body)
        yield "data: [DONE]\n\n"


class PaddedJson(_WhileWorking):
    """Sends blanks, which JSON allows, until the reply is ready.

    The status 200 is sent by then, and clients would take an error in the body for a reply. So
    after an error's text the response is left unfinished, which every client raises.
    """

    def __init__(self, job: Job, completion: Completion, warn: Callable[[str], object]) -> None:
        super().__init__(job, self._body(completion, warn), "application/json")
        self._has_failed = False
        logging.getLogger("uvicorn.error").addFilter(_is_not_about_an_unfinished_response)

    async def stream_response(self, send: Send) -> None:
        async def unless_it_ends_a_failure(message: Any) -> None:
            if not self._has_failed or message["more_body"]:
                await send(message)

        await super().stream_response(unless_it_ends_a_failure)

    async def _body(
        self, completion: Completion, warn: Callable[[str], object]
    ) -> AsyncIterator[str]:
        try:
            yield " "
            while (solved := await self._job.wait(KEEP_ALIVE_SECONDS)) is None:
                yield " "
            yield json.dumps(completion.whole(solved))
        except ApiError as error:
            self._has_failed = True
            if error.status != 503:
                warn(f"A request failed, and its client sees a broken connection: {error}")
            yield json.dumps(error.body)


def _is_not_about_an_unfinished_response(record: logging.LogRecord) -> bool:
    return "without completing response" not in str(record.msg)


def _event(data: dict[str, Any]) -> str:
    return f"data: {json.dumps(data)}\n\n"
