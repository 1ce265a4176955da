"""The client's side of admission: threads wait here until the scheduler starts their request."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from cpt_sgl.admission.claim import Claim, Ticket, Verdict
from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.errors import CancelledError

# If requests wait this long while none is in flight, all claims are released.
STALL_SECONDS = 20.0


class LockedScheduler:
    """Guards one replica's scheduler with a lock, for the threads of all problems."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.slice_of = scheduler.capacity.slice_of
        self._scheduler = scheduler
        self._lock = threading.Lock()
        self._signals: dict[Ticket, threading.Event] = {}
        self._last_reply = monotonic()

    @contextmanager
    def event(self) -> Iterator[Scheduler]:
        """Yields the locked scheduler, and then wakes the requests that may start."""
        with self._lock:
            yield self._scheduler
            for ticket in self._scheduler.schedule():
                self._signals.pop(ticket).set()

    @contextmanager
    def room(
        self, claim: Claim, length: int, is_chunk: bool, on_stall: Callable[[], object]
    ) -> Iterator[float]:
        """Holds room for a request, and yields the seconds that it waited for it.

        Raises CancelledError if the claim is closed first.
        """
        signal, asked, waited = threading.Event(), monotonic(), 0.0
        with self.event() as scheduler:
            ticket = scheduler.ask(claim, length, is_chunk=is_chunk)
            self._signals[ticket] = signal
        if not signal.is_set():
            while not signal.wait(STALL_SECONDS):
                self._end_a_stall(on_stall)
            waited = monotonic() - asked
        if ticket.verdict is Verdict.REFUSED:
            raise CancelledError("the problem was cancelled")
        try:
            yield waited
        finally:
            with self.event() as scheduler:
                scheduler.finish(ticket)
                self._last_reply = monotonic()

    def _end_a_stall(self, on_stall: Callable[[], object]) -> None:
        """Takes the room from its holders if requests wait and none has run for STALL_SECONDS.

        The scheduler trusts a writing branch to go on, and a researcher's code may not.
        """
        with self.event() as scheduler:
            is_idle = not scheduler.in_flight and monotonic() - self._last_reply >= STALL_SECONDS
            if is_idle and scheduler.pending:
                scheduler.release_all()
                on_stall()
