"""DeepConf's consensus stop, in an order that no pool's size and no timing can change.

Traces count in the order of their lengths, which is how they end when all run side by side.
"""

import threading
from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cpt_sgl.evaluation.confidence import vote_weights
from cpt_sgl.evaluation.grading import count_votes
from cpt_sgl.evaluation.poll import Poll
from cpt_sgl.records import BranchResult, Voting

# A trace's length and its number.
Turn = tuple[int, int]
# So that rounding in a running sum hides no agreement.
SLACK = 1 - 1e-9


class Consensus:
    """Finds the first turn at which the traces agree. They report from their own threads."""

    def __init__(self, share: float, voting: Voting, warmups: Sequence[BranchResult]) -> None:
        self._share, self._voting = share, voting
        self._voters = list(warmups)
        self._turns: list[Turn] = [(-1, 0)] * len(warmups)
        self._lock = threading.Lock()
        # It serves only to tell the answers' families.
        self._poll = Poll()
        for result in warmups:
            self._meet(result)
        # The first turn at which the traces that have ended agree. A shorter trace that ends
        # later can move it, either way.
        self._reached = self._first_agreement(max(0, len(warmups) - 1))

    def add(self, turn: Turn, result: BranchResult) -> None:
        with self._lock:
            self._meet(result)
            at = bisect(self._turns, turn)
            self._turns.insert(at, turn)
            self._voters.insert(at, result)
            if not self.comes_before(turn):
                self._reached = self._first_agreement(at)

    def comes_before(self, turn: Turn) -> bool:
        reached = self._reached
        return reached is not None and reached < turn

    def _first_agreement(self, start: int) -> Turn | None:
        for at in self._candidates(start):
            votes = count_votes(self._voters[: at + 1], self._voting)
            if votes and votes[0].weight >= self._share * sum(vote.weight for vote in votes):
                return self._turns[at]
        return None

    def _candidates(self, start: int) -> Iterator[int]:
        """Yields the places at which one family of answers has the share.

        Voting at each is too slow.
        """
        if self._voting.rule.endswith("_filtered"):
            yield from self._filtered_candidates(start)
            return
        sums, total, most = defaultdict[str, float](float), 0.0, 0.0
        weights = vote_weights(self._voters, self._voting)
        for at in range(len(self._voters)):
            if at in weights:
                family = self._family(at)
                sums[family] += weights[at]
                total, most = total + weights[at], max(most, sums[family])
            if at >= start and most >= SLACK * self._share * total:
                yield at

    def _filtered_candidates(self, start: int) -> Iterator[int]:
        """Yields those places for a vote of the most confident traces, where each has other
        voters."""
        unfiltered = self._voting.replace(rule=self._voting.rule.removesuffix("_filtered"))
        weights, ranked = vote_weights(self._voters, unfiltered), list[tuple[float, str]]()
        for at in range(len(self._voters)):
            if at in weights:
                insort(ranked, (weights[at], self._family(at)))
            if at >= start and ranked and self._may_agree(ranked):
                yield at

    def _may_agree(self, ranked: Sequence[tuple[float, str]]) -> bool:
        """Tells whether one family could have the share among the most confident traces.

        The percentile lies between `lower` and `upper`, so traces between them may vote.
        """
        below = int((len(ranked) - 1) * (1 - self._voting.filter_percent / 100) * SLACK)
        lower, upper = ranked[below][0], ranked[min(below + 2, len(ranked) - 1)][0]
        sums, sure = defaultdict[str, float](float), 0.0
        for weight, family in ranked[bisect(ranked, (lower, "")) :]:
            sums[family] += weight
            sure += weight if weight >= upper else 0
        return max(sums.values()) >= SLACK * self._share * sure

    def _family(self, at: int) -> str:
        return self._poll.family(self._voters[at].answer or "")

    def _meet(self, result: BranchResult) -> None:
        if result.answer is not None and not result.grading_limit:
            self._poll.add(0, result.answer)
