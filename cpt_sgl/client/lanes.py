"""A branch's part in one round, as admission sees it."""

from dataclasses import dataclass

from cpt_sgl.admission.claim import Claim
from cpt_sgl.text.tokens import Tokens


@dataclass(frozen=True)
class Lane:
    """One branch in one round. The numbers are tokens that it needs in the KV pool."""

    branch: int
    replica: int
    # The board and the prompt. Lanes with equal heads on one replica are forks of one state.
    head: Tokens
    history: Tokens
    # The most that its context can grow in this round, and the most that a fork of it adds.
    growth: int = 0
    aside: int = 0
    # Grafted notes in the history. Their source must be cached too.
    grafted: int = 0
    # The branch's length so far, and a guess at its final length.
    written: int = 0
    likely_length: int = 0

    def claim(self, problem: int) -> Claim:
        return Claim(
            problem,
            reach=len(self.history),
            limit=len(self.history) + self.growth,
            branch=self.branch,
            aside=self.aside,
            head_key=hash(self.head),
            head=len(self.head),
            grafted=self.grafted,
            inserted=len(self.history) - self.written,
            likely_length=self.likely_length,
        )
