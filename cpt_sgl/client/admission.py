"""Threads wait here until a replica's KV pool has room for their request."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cpt_sgl.client.budget import Budget, Place
from cpt_sgl.errors import CancelledError

# After a retraction, this share of the budget is kept.
BACK_OFF = 0.9


class Gate:
    """One for each replica, shared by all problems."""

    def __init__(self, capacity: int, page_size: int = 1) -> None:
        self.budget = Budget(capacity, page_size)
        self._capacity = capacity
        self._lock = threading.RLock()
        # A place that has no signal is closed.
        self._signals: dict[Place, threading.Condition] = {}

    def book(self, places: Sequence[Place]) -> None:
        with self._lock:
            for place in places:
                self._signals[place] = threading.Condition(self._lock)
                self.budget.enqueue(place)
            self._admit()

    @contextmanager
    def using(self, place: Place, reach: int) -> Iterator[float]:
        """Waits until the place has that reach, and yields the seconds that this took."""
        started, waited = time.perf_counter(), 0.0
        with self._lock:
            place.resting = False
            while not self._take(place, reach):
                self._signals[place].wait()
                waited = time.perf_counter() - started
            place.busy += 1
        try:
            yield waited
        finally:
            with self._lock:
                place.busy -= 1
                if signal := self._signals.get(place):
                    signal.notify_all()
                self._admit()

    def rest(self, place: Place) -> None:
        """Keeps the room for an extraction that may follow, unless nothing else could run."""
        with self._lock:
            place.resting = True
            if not place.aside and not place.busy:
                self.budget.remove(place)
            self._admit()

    def close(self, places: Sequence[Place]) -> None:
        """Frees their room. Who still waits for one of them gets CancelledError."""
        with self._lock:
            for place in places:
                self.budget.remove(place)
                if signal := self._signals.pop(place, None):
                    signal.notify_all()
            self._admit()

    def note_end(self, length: int) -> None:
        with self._lock:
            self.budget.note_end(length)

    def back_off(self) -> None:
        """Someone else uses the pool too: another client, or the branches of a dead replica."""
        with self._lock:
            self.budget.capacity = max(self._capacity // 2, int(BACK_OFF * self.budget.capacity))

    def recover(self) -> None:
        with self._lock:
            self.budget.capacity = self._capacity

    def _take(self, place: Place, reach: int) -> bool:
        budget = self.budget
        if place not in self._signals:
            raise CancelledError("the problem was cancelled")
        if place in budget.admitted:
            if budget.grow(place, reach):
                return True
            if place.busy:
                return False
            budget.remove(place)
        place.reach = max(place.reach, reach)
        if place not in budget.waiting:
            budget.enqueue(place, first=True)
            self._admit()
        return place in budget.admitted

    def _admit(self) -> None:
        for place in self.budget.admit():
            self._signals[place].notify_all()
