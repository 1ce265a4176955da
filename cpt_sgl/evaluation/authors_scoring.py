"""Accuracy by the scoring rules of CPT's authors, for holding a run against their paper.

The rules for finding an answer, for numbers and for the vote are theirs. Whether two formulas are
equal is still decided by our own grader.
"""

import math
import re
from collections import Counter
from statistics import fmean
from typing import NamedTuple

from cpt_sgl.evaluation.answers import gold_in, group_at
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.records import Graded
from cpt_sgl.text.thinking import format_of

# Without a box, all that follows the last of these is the answer.
ANNOUNCEMENTS = ("he answer is", "final answer is")
RELATIVE_TOLERANCE = 1e-4
# Spellings that are one answer in their vote, as (pattern, replacement), in this order.
RESPELLINGS = (
    (r"\\[dt]frac", r"\\frac"),
    (r"(?<=\S)\s*\\text\{[^{}]*\}$", ""),
    (r"\\left|\\right|\\!|\^\{?\\circ\}?|\\?[$%]|\\[()]|\s", ""),
    (r"^:|[./]$|^.{1,2}=(?!.*=)", ""),
    (r"(?<=\d)\.0+(?!\d)", ""),
    (r"\\sqrt(\w+)", r"\\sqrt{\1}"),
    (r"\\frac(\w)(\w)|^(-?\d+)/(\d+)$", r"\\frac{\1\3}{\2\4}"),
)


class Accuracy(NamedTuple):
    pass_at_1: float
    # The share of the tied leaders that are right.
    majority_vote: float


def accuracy_by_their_rules(result: Graded) -> Accuracy | None:
    """Scores one result.

    Returns None without a gold answer or a vote, and for tasks other than math.
    """
    kept = [branch for branch in result.branches if not branch.discarded]
    if (
        result.gold is None
        or result.task != "math"
        or not kept
        or result.conclusion
        or result.graded_by
    ):
        return None
    gold, counts = gold_in(result.gold), Counter[str | None]()
    is_right: dict[str | None, bool] = {None: False}
    for branch in kept:
        closing = format_of(branch.text, result.thinking, result.thinking_format).end
        # All that follows the first closing is searched, and so is a thought that was cut off.
        answer = _answer_in(branch.text.split(closing, 1)[-1])
        spelling = None if answer is None else _spelling(answer)
        if answer is not None and spelling not in is_right:
            is_right[spelling] = _equals(answer, gold)
        # Branches without an answer vote together, and can win.
        counts[spelling] += 1
    most = max(counts.values())
    return Accuracy(
        sum(count for spelling, count in counts.items() if is_right[spelling]) / len(kept),
        fmean(is_right[spelling] for spelling, count in counts.items() if count == most),
    )


def _answer_in(text: str) -> str | None:
    """Returns what the last box holds, even if it is empty or was cut off."""
    _, box, rest = text.rpartition("boxed")
    if box and rest.startswith("{"):
        content, _ = group_at(rest, 1)
        return rest[1:] if content is None else content
    if box:
        return rest.partition("$")[0]
    for words in ANNOUNCEMENTS:
        if words in text:
            return text.rpartition(words)[2].strip().removeprefix(":").removesuffix(".")
    return None


def _spelling(answer: str) -> str:
    for pattern, replacement in RESPELLINGS:
        answer = re.sub(pattern, replacement, answer)
    return answer


def _equals(answer: str, gold: str) -> bool:
    try:
        number, target = (float(_spelling(text).replace(",", "")) for text in (answer, gold))
    except ValueError:
        return bool(answer.strip()) and compare(gold, answer.strip()) == "equal"
    # They allow for a percentage on either side.
    targets = (target / 100, target, target * 100)
    return any(math.isclose(number, each, rel_tol=RELATIVE_TOLERANCE) for each in targets)
