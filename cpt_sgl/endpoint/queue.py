"""Questions wait here for a thread, and end when their client has left."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.records import Result, Trace
from cpt_sgl.runs.service import Question, Service
from cpt_sgl.settings import ApiSettings

Solved = tuple[Result, Trace]


class Ticket:
    def __init__(self, question: Question, future: "Future[Solved]") -> None:
        self._question, self._future = question, future
        self._awaited = asyncio.wrap_future(future)
        # Nobody asks for the error of a question whose client has left.
        self._awaited.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def wait(self, seconds: float) -> Solved | None:
        """None if it is not solved by then. Raises ApiError."""
        await asyncio.wait([self._awaited], timeout=seconds)
        try:
            return self._awaited.result() if self._awaited.done() else None
        except CptError as error:
            raise ApiError(502 if isinstance(error, ServerError) else 400, str(error)) from None

    def abandon(self) -> None:
        """Does not wait, since it may be called while its task is being cancelled."""
        if not self._future.cancel() and not self._future.done():
            asyncio.get_running_loop().run_in_executor(None, self._question.cancel)


class Queue:
    def __init__(self, service: Service, limits: ApiSettings) -> None:
        self._service, self._most = service, limits.max_running + limits.max_queued
        self._threads = ThreadPoolExecutor(limits.max_running)
        self._open: set[Future[Solved]] = set()

    def submit(self, question: Question) -> Ticket:
        if len(self._open) >= self._most:
            raise ApiError(
                429, f"{self._most} requests are already running or waiting; try again later"
            )
        future = self._threads.submit(self._service.solve, question)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return Ticket(question, future)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
