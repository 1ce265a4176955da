"""Whether the branches that have not ended can still matter to the vote."""

import math
import threading
from collections.abc import Collection, Sequence
from heapq import nsmallest

from cpt_sgl.evaluation.confidence import vote_weights
from cpt_sgl.evaluation.poll import Poll
from cpt_sgl.records import BranchResult, Vote, Voting
from cpt_sgl.settings import Settings


def is_decided(votes: Sequence[Vote], remaining: Collection[int]) -> bool:
    """Tells whether the leader wins even if all remaining branches join one rival.

    A tie goes to the lowest branch.
    """
    if not votes:
        return False
    leader, *rivals = (vote.branches for vote in votes)
    best_cases = ([*rival, *remaining] for rival in (*rivals, []))
    return all(
        (len(leader), -leader[0]) > (len(rival), -min(rival, default=0)) for rival in best_cases
    )


def lead_probability(votes: Sequence[Vote]) -> float:
    """Returns the chance that the leader is likelier than the runner-up, under a uniform prior."""
    first, second = ([len(vote.branches) for vote in votes] + [0, 0])[:2]
    trials = first + second + 1
    return float(sum(math.comb(trials, count) for count in range(first + 1)) / 2**trials)


class Tally:
    """Counts the vote as branches end. They report from their own threads."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._poll = Poll()
        self._remaining = set(range(settings.branches))
        self._lock = threading.Lock()

    def add(self, index: int, result: BranchResult) -> bool:
        """Takes a branch that has ended. Returns whether to stop the others."""
        with self._lock:
            if index in self._remaining and vote_weights([result], Voting()):
                self._poll.add(index, result.answer or "")
            self._remaining.discard(index)
            # Only the leader and the runner-up matter.
            best = nsmallest(2, self._poll.groups(), key=lambda group: (-len(group), group[0]))
            votes = [Vote(answer="", weight=len(group), branches=group) for group in best]
            is_sure = lead_probability(votes) >= self._settings.early_stop_confidence
            confident = is_sure and self._settings.early_stop == "confident"
            return bool(self._remaining) and (confident or is_decided(votes, self._remaining))
