"""DeepConf's consensus stop, in an order that no pool's size and no timing can change.

Traces count in the order of their lengths, which is how they end when all run side by side.
"""

import threading
from bisect import bisect
from collections.abc import Sequence

from cpt_sgl.evaluation.grading import count_votes
from cpt_sgl.records import BranchResult, Voting

# A trace's length and its number.
Turn = tuple[int, int]


class Consensus:
    """Traces report from their own threads."""

    def __init__(self, share: float, voting: Voting, warmups: Sequence[BranchResult]) -> None:
        self._share, self._voting = share, voting
        self._voters = list(warmups)
        self._turns: list[Turn] = [(-1, 0)] * len(warmups)
        self._lock = threading.Lock()
        # The first turn at which the traces that have ended agree. A shorter trace that ends
        # later can move it, either way.
        self._reached = self._first_agreement(max(0, len(warmups) - 1))

    def add(self, turn: Turn, result: BranchResult) -> None:
        with self._lock:
            at = bisect(self._turns, turn)
            self._turns.insert(at, turn)
            self._voters.insert(at, result)
            if not self.comes_before(turn):
                self._reached = self._first_agreement(at)

    def comes_before(self, turn: Turn) -> bool:
        reached = self._reached
        return reached is not None and reached < turn

    def _first_agreement(self, start: int) -> Turn | None:
        for at in range(start, len(self._voters)):
            votes = count_votes(self._voters[: at + 1], self._voting)
            if votes and votes[0].weight >= self._share * sum(vote.weight for vote in votes):
                return self._turns[at]
        return None
