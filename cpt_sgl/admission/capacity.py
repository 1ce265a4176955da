"""The arithmetic of admission: whether some claims fit in the pool, now and as they grow."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Collection
from itertools import accumulate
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
# With drafts, one branch may advance this many times as fast as another.
DRAFT_SPREAD = 1.5


class Capacity:
    def __init__(self, pool: int, page_size: int = 1, draft_slots: int = 0) -> None:
        """`draft_slots` are what a server that speculates keeps ready beyond each request."""
        self.tokens = self._pool = pool
        self._slice = max(SHORTEST_SLICE, pool // SLICES)
        # The branch and its fork each fill a page in part, and each have drafts.
        self._overhead = 2 * (page_size + 1 + draft_slots)
        self._spread = DRAFT_SPREAD if draft_slots else 1
        self._ended: deque[int] = deque(maxlen=64)
        self._longest_likely = math.inf

    def slice_of(self, tokens: int) -> int:
        return tokens if tokens <= 2 * self._slice else self._slice

    def note_end(self, length: int) -> None:
        """Records that a branch ended by itself after writing `length` tokens."""
        self._ended.append(length)
        # Short branches end first, so those that have ended understate the others.
        self._longest_likely = 2 * median(self._ended)

    def back_off(self) -> None:
        """Counts on less of the KV pool, after the server has retracted a request.

        Someone else uses the pool too: another client, or the branches of a dead replica.
        """
        self.tokens = max(self._pool // 2, int(BACK_OFF * self.tokens))

    def recover(self) -> None:
        self.tokens = self._pool

    def free(self, claims: Collection[Claim]) -> int:
        """Returns the tokens of the KV pool that these claims leave free now."""
        held = sum([claim.reach + claim.aside for claim in claims]) + self._overhead * len(claims)
        return self.tokens - _shared(claims) - held

    def will_hold(self, claims: Collection[Claim]) -> bool:
        """Tells whether the KV pool can hold these claims until all their branches have ended.

        It is fullest just before a branch leaves, and that branch is taken to be the slowest.
        """
        free = self.free(claims)
        if free < 0 or free >= sum([claim.limit for claim in claims]):
            return free >= 0
        growths = sorted([(self._growth(claim), claim.reach + claim.aside) for claim in claims])
        sizes = [growth for growth, _ in growths]
        sums = [0, *accumulate(sizes)]
        for left, (growth, held) in enumerate(growths):
            # The others have come this far by then, unless they have less to write.
            furthest = self._spread * growth
            still_growing = bisect_left(sizes, furthest, lo=left)
            grown = sums[still_growing] - sums[left] + (len(sizes) - still_growing) * furthest
            if grown > free:
                return False
            free += held + self._overhead
        return True

    def _growth(self, claim: Claim) -> float:
        written = claim.reach - claim.inserted
        likely = min(claim.likely_length, self._longest_likely)
        return max(0, min(claim.limit - claim.reach, max(likely - written, OVERTIME * written)))


def _shared(claims: Collection[Claim]) -> int:
    return sum({(c.problem, c.head_key): c.head + c.grafted for c in claims}.values())
