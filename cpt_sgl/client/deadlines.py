"""Time-outs that leave out the time that a request spends queued behind earlier ones."""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

from cpt_sgl.client.connection import TransientError

T = TypeVar("T")


@dataclass(eq=False)
class _Pending:
    seconds: float
    deadline: float


class Deadlines:
    """Times the requests to one replica.

    A server takes requests in order. So a request is not late while an earlier one is not, and its
    time starts again whenever an earlier one is answered.
    """

    def __init__(self) -> None:
        self._pending: list[_Pending] = []

    async def within(self, seconds: float, work: Coroutine[Any, Any, T]) -> T:
        earlier = self._pending[-1].deadline if self._pending else 0.0
        own = _Pending(seconds, max(earlier, monotonic() + seconds))
        self._pending.append(own)
        task = asyncio.ensure_future(work)
        try:
            while not task.done():
                if (left := own.deadline - monotonic()) <= 0:
                    raise TransientError(f"no answer in {seconds:g} s")
                await asyncio.wait([task], timeout=left)
            result = task.result()
            self._restart_after(own)
            return result
        finally:
            self._pending.remove(own)
            task.cancel()

    def _restart_after(self, answered: _Pending) -> None:
        now, floor = monotonic(), 0.0
        for later in self._pending[self._pending.index(answered) + 1 :]:
            floor = later.deadline = max(later.deadline, floor, now + later.seconds)
