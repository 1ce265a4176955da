"""How far a number can be trusted: it is exact, a bound, or biased in an unknown direction."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Standing = Literal["exact", "at least", "at most", "biased"]
MARKS: dict[Standing, str] = {"exact": "", "at least": "≥", "at most": "≤", "biased": "†"}
OPPOSITES: dict[Standing, Standing] = {"at least": "at most", "at most": "at least"}


class Doubt(NamedTuple):
    """Where the true value lies, and why the measured one differs."""

    standing: Standing
    cause: str

    def opposite(self) -> "Doubt":
        """Returns what it means for a difference from which the number is subtracted."""
        return Doubt(OPPOSITES.get(self.standing, self.standing), self.cause)


COUNTED_AS_WRONG = Doubt("at least", "failed problems count as wrong")
UNSCORED = Doubt("at least", "results without a score count as wrong")
LEFT_OUT = Doubt("biased", "failed problems are left out")
RETRACTIONS = Doubt("at least", "the server does not count what it recomputes after a retraction")
RETRIES = Doubt("at least", "failed attempts of requests are not counted")
SHARED_TRIE = Doubt("at least", "drafts could come from other problems, through a shared trie")
DRAFT_MODEL = Doubt("at least", "the work of the draft model is not counted")
SHARED_SERVER = Doubt("at most", "other problems used the server at the same time")


def standing_of(doubts: Iterable[Doubt]) -> Standing:
    kinds = {doubt.standing for doubt in doubts} or {"exact"}
    return kinds.pop() if len(kinds) == 1 else "biased"


def marked(text: str, standing: Standing) -> str:
    return f"{MARKS[standing]} {text}".lstrip()
