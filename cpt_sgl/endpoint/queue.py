"""Requests wait here for threads, and end when their client has left or the endpoint stops."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.errors import CptError
from cpt_sgl.runs.service import Question, Service, Solved
from cpt_sgl.settings import ApiSettings

RETRY_SECONDS = 30
STOPPING = "the endpoint is shutting down"


class Job:
    """One request: a search for each of its `n` replies."""

    def __init__(self, questions: Sequence[Question], futures: "Sequence[Future[Solved]]") -> None:
        self._questions, self._futures = questions, futures
        self.outcome: asyncio.Future[list[Solved]] = asyncio.get_running_loop().create_future()
        searches = asyncio.gather(*map(asyncio.wrap_future, futures))
        searches.add_done_callback(self._settle)
        # Nobody asks for the error of a request whose client has left.
        self.outcome.add_done_callback(lambda done: done.exception())

    async def wait(self, seconds: float) -> list[Solved] | None:
        """Returns the solved searches, or None if they are not done in time. Raises ApiError."""
        await asyncio.wait([self.outcome], timeout=seconds)
        return self.outcome.result() if self.outcome.done() else None

    def end(self, error: ApiError | None = None) -> None:
        """Ends what still runs. It does not wait, since its task may be being cancelled."""
        if not self.outcome.done():
            self.outcome.set_exception(error or ApiError(499, "the client has left"))
        for question, future in zip(self._questions, self._futures, strict=True):
            if not future.cancel() and not future.done():
                asyncio.get_running_loop().run_in_executor(None, question.cancel)

    def _settle(self, searches: "asyncio.Future[list[Solved]]") -> None:
        error = asyncio.CancelledError() if searches.cancelled() else searches.exception()
        if self.outcome.done():
            return
        if error is None:
            self.outcome.set_result(searches.result())
        elif isinstance(error, CptError):
            self.end(ApiError.of(error))
        else:
            asyncio.get_running_loop().call_exception_handler({"exception": error})
            self.end(ApiError(500, f"{type(error).__name__}: {error}"))


class Queue:
    def __init__(self, service: Service, limits: ApiSettings) -> None:
        self._service, self._most = service, limits.max_running + limits.max_queued
        self._threads = ThreadPoolExecutor(limits.max_running)
        self._open: set[Job] = set()
        self._is_closed = False

    def submit(self, questions: Sequence[Question]) -> Job:
        if self._is_closed:
            raise ApiError(503, STOPPING)
        if len(self._open) >= self._most:
            message = f"{self._most} requests are already running or waiting; try again later"
            raise ApiError(429, message, headers={"Retry-After": str(RETRY_SECONDS)})
        job = Job(questions, [self._threads.submit(self._service.solve, q) for q in questions])
        self._open.add(job)
        job.outcome.add_done_callback(lambda _: self._open.discard(job))
        return job

    def close(self) -> int:
        """Refuses the open requests, and returns how many there were."""
        self._is_closed, jobs = True, list(self._open)
        for job in jobs:
            job.end(ApiError(503, STOPPING))
        self._threads.shutdown(wait=False, cancel_futures=True)
        return len(jobs)
