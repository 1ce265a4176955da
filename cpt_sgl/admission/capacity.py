"""The arithmetic of admission: whether some claims fit in the pool, now and as they grow."""

from collections import deque
from collections.abc import Collection
from statistics import median

from cpt_sgl.admission.claim import Claim

# A long request is sent in slices of this share of the pool, so that it never holds much room
# that it does not use yet.
SLICES = 256
SHORTEST_SLICE = 16
# A branch that has outlived its likely length is expected to grow by this share of it again.
OVERTIME = 0.1
# After a retraction, this share of the room is kept.
BACK_OFF = 0.9


class Capacity:
    def __init__(self, pool: int, page_size: int = 1) -> None:
        self.tokens = self._pool = pool
        self._slice = max(SHORTEST_SLICE, pool // SLICES)
        # Pages are filled in part, by the branch and by its fork.
        self._overhead = 2 * page_size + 2
        self._ended: deque[int] = deque(maxlen=64)
        self._usual_length: float | None = None

    def slice_of(self, tokens: int) -> int:
        return tokens if tokens <= 2 * self._slice else self._slice

    def note_end(self, length: int) -> None:
        """A branch ended by itself after writing this much."""
        self._ended.append(length)
        self._usual_length = median(self._ended)

    def back_off(self) -> None:
        """Someone else uses the pool too: another client, or the branches of a dead replica."""
        self.tokens = max(self._pool // 2, int(BACK_OFF * self.tokens))

    def recover(self) -> None:
        self.tokens = self._pool

    def free(self, claims: Collection[Claim]) -> int:
        """What is left beside the claims as they are now."""
        return self.tokens - _shared(claims) - sum(map(self._held, claims))

    def will_hold(self, claims: Collection[Claim]) -> bool:
        """All branches grow at one speed, so the pool is fullest just before one of them leaves."""
        staying = _shared(claims)
        growths = sorted(((self._growth(c), self._held(c)) for c in claims), reverse=True)
        for count, (growth, held) in enumerate(growths, 1):
            staying += held
            if staying + count * growth > self.tokens:
                return False
        return True

    def _growth(self, claim: Claim) -> float:
        written, likely = claim.reach - claim.inserted, float(claim.likely_length)
        if self._usual_length is not None:
            # Short branches end first, so those that have ended understate the others.
            likely = min(likely, 2 * self._usual_length)
        return max(0, min(claim.limit - claim.reach, max(likely - written, OVERTIME * written)))

    def _held(self, claim: Claim) -> int:
        return claim.reach + claim.aside + self._overhead


def _shared(claims: Collection[Claim]) -> int:
    return sum({(c.problem, c.head_key): c.head + c.grafted for c in claims}.values())
