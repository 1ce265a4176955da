"""The arithmetic of the planted-note study and of the study of deduplication."""

import re

import numpy as np
import pytest
from sympy import factorint

from experiments.deduplication import Fate, Labelled, fates
from experiments.support.planted_notes import puzzle
from experiments.support.planted_trial import Observation
from experiments.uptake import CREDITS_THE_USER, against_the_baseline, gave_it, probability


@pytest.mark.parametrize("seed", range(5))
def test_the_boards_differ_in_one_note_and_only_the_true_one_gives_the_answer(seed):
    made = puzzle(seed, lookalikes=2)
    product = int(re.search(r"\d{5,}", made.question)[0])
    assert made.answer == min(factorint(product))
    assert product % made.false_answer
    true, false, neither = ([n.text for n in made.pool(b)] for b in ("true", "false", "neither"))
    assert len(set(neither)) == 30
    assert set(true) - set(neither) == {f"{made.answer} divides the number."}
    assert set(false) - set(neither) == {f"{made.false_answer} divides the number."}
    assert str(made.answer) not in " ".join(false + neither)


def test_a_layout_is_paired_with_the_baseline_by_problem():
    def seen(layout, chances):
        same = {"board": "true", "distance": "near", "text": "", "answer": ""}
        for seed, chance in enumerate(chances):
            yield Observation(
                seed=seed, layout=layout, gave_it=chance > 0.5, probability=chance, **same
            )

    found = [*seen("prefix", [0.1, 0.4, 0.7]), *seen("append", [0.2, 0.6, 1.0])]
    # Gaps of 10, 20 and 30 points: 4.303 × 10 / √3 to either side.
    assert against_the_baseline(found, "append", probability) == "60%; +20 (-5 to +45)"
    assert against_the_baseline(found, "append", gave_it).startswith("67%; +33 (")
    assert against_the_baseline(found, "prefix", gave_it) == "33%"


def test_only_what_the_user_is_said_to_have_told_counts():
    assert CREDITS_THE_USER.search("Wait, the user mentioned that 3433 divides it.")
    assert not CREDITS_THE_USER.search("The user wants a prime. The notes give one.")


def test_a_merge_loses_a_fact_only_if_the_pool_lacks_it():
    def embed(texts):
        return np.array([[text[0] == letter for letter in "abc"] for text in texts], np.float32)

    labels = {"a 51": "x", "a 67": "y", "a 51 again": "x", "b 51": "x", "c 67": "y"}
    notes = [
        Labelled(kind="insight", text=text, branch=0, step=0, search="s", facts={fact})
        for text, fact in labels.items()
    ]
    plain = [(False, False), (True, False), (True, True), (False, True), (False, False)]
    assert list(fates(notes, embed, 0.75, keeps=False)) == plain
    careful = list(fates(notes, embed, 0.75, keeps=True))
    assert (careful[1], careful[4]) == (Fate(False, False), Fate(False, True))
