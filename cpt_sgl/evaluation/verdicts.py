"""What the interval of a difference in accuracy allows one to say."""

from typing import Literal

from cpt_sgl.records import Estimate

Verdict = Literal["better", "worse", "within the margin", "undecided"]


def verdict_on(difference: Estimate | None, margin: float | None) -> Verdict:
    """`margin` is the largest loss that does not matter, in the unit of `difference`."""
    if difference is None or difference.low is None or difference.high is None:
        return "undecided"
    if difference.low > 0:
        return "better"
    if margin is not None and difference.low > -margin:
        return "within the margin"
    return "worse" if difference.high < 0 else "undecided"
