"""A vote compares few answers, and still finds all that are equal."""

import re
from pathlib import Path

import pytest

from cpt_sgl.evaluation import poll
from cpt_sgl.evaluation.judge import compare, fingerprint
from tests.support.command import json_lines


def missed(pairs):
    """The pairs that are equal in a vote, but that a vote would never compare."""
    keyed = [(a, b, fingerprint(a).keys, fingerprint(b).keys) for a, b in pairs]
    apart = [(a, b) for a, b, x, y in keyed if x and y and not set(x) & set(y)]
    return [(a, b) for a, b in apart if compare(a, b, strict=True) == "equal"]


@pytest.mark.slow
def test_equal_answers_share_a_key():
    lines = Path(__file__).with_name("answer_pairs.txt").read_text().splitlines()
    pairs = [line.split(" == ") for line in lines if " == " in line]
    assert len(pairs) > 150
    assert missed(pairs) == []


@pytest.mark.slow
def test_real_equal_answers_share_a_key(real_problems):
    rows = json_lines((real_problems / "graded_answers.jsonl").read_text())
    assert missed([(row["answer"], row["gold"]) for row in rows if row["correct"]]) == []


def test_answers_are_compared_only_with_their_likes(monkeypatch):
    asked = []
    monkeypatch.setattr(poll, "compare", lambda *pair, strict: asked.append(pair) or "equal")
    forms = [r"\frac{N}{997}", r"\sqrt{997} + N", "y = Nx", "(N, 1)", "x < N", r"\frac{NN}{N}"]
    counted = poll.Poll()
    for branch in range(120):
        counted.add(branch, re.sub("N", str(10 + branch // 6), forms[branch % 6]))
    counted.add(120, r"10 + 997^{1/2} \cdot (\sin^2 x + \cos^2 x)")
    assert len(asked) == 1
    several = [group for group in counted.groups() if len(group) > 1]
    assert sorted(several) == [[1, 120], list(range(5, 120, 6))]
