"""The tasks of one round, on the threads that a session keeps for all its rounds."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Self

from cpt_sgl.admission.claim import Activity
from cpt_sgl.client.session import Session
from cpt_sgl.errors import starting_a_thread
from cpt_sgl.search.branch import Branch

Task = Callable[..., None]


class Tasks:
    """Leaving its `with` block waits for all tasks. The first failure ends the other tasks."""

    def __init__(self, session: Session, on_failure: Callable[[], None] = lambda: None) -> None:
        self._session, self._on_failure = session, on_failure
        self._futures: list[Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        try:
            if error is not None:
                self._fail(error)
            else:
                self._guarded(self._wait)
        finally:
            for future in self._futures:
                future.exception()

    def start(self, task: Task, *arguments: object) -> Future[None]:
        with starting_a_thread():
            future = self._session.threads.submit(self._guarded, task, *arguments)
        self._futures.append(future)
        return future

    @contextmanager
    def beside(self, branch: Branch) -> Iterator[Task]:
        """Gives a function that queues tasks for a second thread, which runs them in order.

        The branch keeps its room in the KV pool until they are done.
        """
        queue, helpers = SimpleQueue[Task | None](), list[Future[None]]()

        def work_off_the_queue() -> None:
            while task := queue.get():
                task()

        def in_background(task: Task, *arguments: object) -> None:
            queue.put(partial(task, *arguments))
            if not helpers:
                helpers.append(self.start(work_off_the_queue))

        try:
            yield in_background
        finally:
            # Also if its thread was refused, since another may take the task up.
            queue.put(None)
        if helpers:
            self._session.report(branch.index, branch.replica, Activity.FINISHING)
            helpers[0].result()
        self.release(branch)

    def release(self, branch: Branch) -> None:
        """Gives up the branch's room in the KV pool."""
        with self._session.scheduler(branch.replica) as scheduler:
            scheduler.close(self._session.claims[branch.index])

    def _wait(self) -> None:
        # The list grows meanwhile, since a task may start others.
        for future in self._futures:
            future.result()

    def _guarded(self, task: Task, *arguments: object) -> None:
        try:
            task(*arguments)
        except BaseException as error:
            self._fail(error)
            raise

    def _fail(self, error: BaseException) -> None:
        self._session.cancel(error)
        self._on_failure()
