"""A branch's part in one round, as admission sees it."""

from dataclasses import dataclass

from cpt_sgl.admission.claim import Claim
from cpt_sgl.client.engine import Label
from cpt_sgl.text.tokens import Tokens


@dataclass(frozen=True)
class RoomNeeds:
    """What is known beforehand of a lane's use of the KV pool, in tokens."""

    # The most that its context can grow in this round, and the most that a fork of it adds.
    growth: int = 0
    aside: int = 0
    # The notes in its history that are grafted, whose source must be cached too.
    grafted: int = 0
    # What the branch has written, and a guess at what it will have at its end.
    written: int = 0
    likely_length: int = 0


@dataclass(frozen=True)
class Lane:
    """One branch in one round."""

    branch: int
    replica: int
    # The board and the prompt. Lanes with equal heads on one replica are forks of one state.
    head: Tokens
    history: Tokens
    # For a head that is not cached yet: the request that computes it once for all its lanes.
    warm_up: Label | None
    needs: RoomNeeds = RoomNeeds()

    def claim(self, problem: int) -> Claim:
        history, needs = len(self.history), self.needs
        return Claim(
            problem,
            reach=history,
            limit=history + needs.growth,
            branch=self.branch,
            aside=needs.aside,
            head_key=hash(self.head),
            head=len(self.head),
            grafted=needs.grafted,
            inserted=history - needs.written,
            likely_length=needs.likely_length,
        )
