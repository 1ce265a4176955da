"""The places that one problem holds in the replicas' KV pools."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

from cpt_sgl.client.admission import Gate
from cpt_sgl.client.budget import Budget, Place
from cpt_sgl.client.engine import Prompt
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CancelledError


@dataclass(frozen=True, eq=False)
class Booking:
    gate: Gate
    place: Place
    # Tokens at the start of its prompts that the place's reach leaves out.
    head: int = 0


class Bookings:
    def __init__(self, replicas: Replicas) -> None:
        self.all = replicas
        self._number, self.replicas = replicas.open()
        self._open: set[Booking] | None = set()
        self._last_used: dict[int | None, int] = {}
        self._is_stopped = False
        self._clock = count(1)
        self._lock = threading.Lock()

    def for_lanes(self, lanes: Sequence[Lane]) -> list[tuple[Lane, Booking]]:
        """In the order of their turns: what ran last is the likeliest to be cached still."""
        booked = []
        for turn, lane in enumerate(sorted(lanes, key=lambda x: -self._last_used.get(x.branch, 0))):
            gate = self.all.gates[lane.replica]
            place = place_for(lane, gate.budget, (self._number, turn))
            booked.append((lane, Booking(gate, place, len(lane.head))))
        self._book([booking for _, booking in booked])
        return booked

    @contextmanager
    def room(self, booking: Booking | None, prompt: Prompt, tokens: int) -> Iterator[float]:
        """Holds room for a request, and yields the seconds that it waited."""
        length = len(prompt.tokens) + tokens
        used = booking or Booking(self.gate(prompt), Place(length, length))
        if booking is None:
            self._book([used])
        try:
            with used.gate.using(
                used.place, reach_of(used.place, prompt, length - used.head)
            ) as waited:
                yield waited
        finally:
            if booking is None:
                self.leave(used)
            else:
                self._last_used[prompt.branch] = next(self._clock)

    def gate(self, prompt: Prompt) -> Gate:
        return self.all.gates[prompt.replica]

    def note_end(self, replica: int, length: int) -> None:
        self.all.gates[replica].note_end(length)

    def leave(self, booking: Booking) -> None:
        booking.gate.close([booking.place])
        with self._lock:
            if self._open is not None:
                self._open.discard(booking)

    def stop(self) -> None:
        """Whoever waits for room, or asks for it later, gets CancelledError."""
        with self._lock:
            self._is_stopped = True
            self._free(self._open or set())

    def close(self) -> None:
        """Frees every place, and refuses further ones."""
        with self._lock:
            bookings, self._open = self._open, None
        if bookings is not None:
            self._free(bookings)
            self.all.close(self.replicas)

    def _free(self, bookings: set[Booking]) -> None:
        for gate in self.all.gates:
            gate.close([booking.place for booking in bookings if booking.gate is gate])

    def _book(self, bookings: list[Booking]) -> None:
        with self._lock:
            if self._open is None:
                raise CancelledError("the problem was cancelled")
            if self._is_stopped:
                return
            self._open.update(bookings)
            for gate in {booking.gate for booking in bookings}:
                gate.book([booking.place for booking in bookings if booking.gate is gate])


def place_for(lane: Lane, budget: Budget, rank: tuple[int, int]) -> Place:
    """`rank` is the problem's number and the lane's turn, so an earlier problem goes first."""
    history, needs = len(lane.history), lane.needs
    return Place(
        reach=history + budget.slice_of(needs.growth),
        limit=history + needs.growth,
        aside=needs.aside,
        shared_key=(rank[0], hash(lane.head)),
        shared=len(lane.head) + needs.grafted,
        inserted=history - needs.written,
        likely_length=needs.likely_length,
        rank=rank,
    )


def reach_of(place: Place, prompt: Prompt, length: int) -> int:
    """Whatever is not the branch's next chunk may use the room beside it."""
    return length if prompt.purpose == "sampling" else length - place.aside
