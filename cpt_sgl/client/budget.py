"""Which branches a KV pool has room for. This is the policy alone: it never waits or sends."""

from bisect import insort
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from statistics import median

# A long request is sent in slices of this share of the pool, so that it never holds much room
# that it does not use yet.
SLICES = 256
SHORTEST_SLICE = 16
# A branch that has outlived its likely length is expected to grow by this share of it again.
OVERTIME = 0.1


@dataclass(eq=False)
class Place:
    """Room for one branch in one round, or for one request outside any branch."""

    # Its own tokens that the requests so far can reach, and the most that the round allows.
    reach: int
    limit: int
    # Room beside those for an extraction on a fork.
    aside: int = 0
    # Tokens that count once for all places with this key: the head, and the notes to graft.
    shared_key: Hashable = None
    shared: int = 0
    # How much of `reach` the branch did not write itself, and how much it will likely write.
    inserted: int = 0
    likely_length: int = 0
    # Lower goes first.
    rank: tuple[int, ...] = ()
    # Requests on the server.
    busy: int = 0
    # Its branch waits for another, which may in turn wait for room.
    resting: bool = False


class Budget:
    def __init__(self, capacity: int, page_size: int = 1) -> None:
        self.capacity = capacity
        self.admitted: dict[Place, None] = {}
        self.waiting: list[Place] = []
        self._slice = max(SHORTEST_SLICE, capacity // SLICES)
        # Pages are filled in part, by the branch and by its fork.
        self._overhead = 2 * page_size + 2
        self._ended: deque[int] = deque(maxlen=64)
        self._usual_length: float | None = None

    def slice_of(self, tokens: int) -> int:
        return tokens if tokens <= 2 * self._slice else self._slice

    def enqueue(self, place: Place, *, first: bool = False) -> None:
        """`first` is for work that has begun, whose cache entries fade while it waits."""
        if first:
            place.rank = ()
        insort(self.waiting, place, key=lambda each: each.rank)

    def grow(self, place: Place, reach: int) -> bool:
        """Whether the admitted place now has that reach. One that is alone always has."""
        if reach > place.reach:
            held = self._shared([*self.admitted]) + sum(map(self._held, self.admitted))
            if held + reach - place.reach > self.capacity and len(self.admitted) > 1:
                return False
            place.reach = reach
        return True

    def remove(self, place: Place) -> None:
        self.admitted.pop(place, None)
        if place in self.waiting:
            self.waiting.remove(place)

    def note_end(self, length: int) -> None:
        """A branch ended by itself after writing this much."""
        self._ended.append(length)
        self._usual_length = median(self._ended)

    def admit(self) -> list[Place]:
        """Lets waiting places in, strictly in order, and returns them."""
        entered = []
        while self.waiting:
            if not self._fits(self.waiting[0]):
                if not all(place.resting and not place.busy for place in self.admitted):
                    break
                self.admitted.clear()
            entered.append(self.waiting.pop(0))
            self.admitted[entered[-1]] = None
        return entered

    def _fits(self, newcomer: Place) -> bool:
        """All branches grow at one speed, so the pool is fullest just before one of them leaves."""
        if newcomer.shared_key is None and all(p.aside and not p.busy for p in self.admitted):
            # Branches that keep their room until their notes are written may all wait for it.
            return True
        places = [*self.admitted, newcomer]
        staying = self._shared(places)
        growths = sorted(((self._growth(p), self._held(p)) for p in places), reverse=True)
        for count, (growth, held) in enumerate(growths, 1):
            staying += held
            if staying + count * growth > self.capacity:
                return False
        return True

    def _growth(self, place: Place) -> float:
        written, likely = place.reach - place.inserted, float(place.likely_length)
        if self._usual_length is not None:
            # Short branches end first, so those that have ended understate the others.
            likely = min(likely, 2 * self._usual_length)
        return max(0, min(place.limit - place.reach, max(likely - written, OVERTIME * written)))

    def _held(self, place: Place) -> int:
        return place.reach + place.aside + self._overhead

    @staticmethod
    def _shared(places: list[Place]) -> int:
        return sum({place.shared_key: place.shared for place in places}.values())
