"""What a problem file leaves unsaid: a sheet's header, and the options within a question."""

import pytest

from cpt_sgl.evaluation.listings import letters_named, listings_in, places_in
from cpt_sgl.problems.sheets import usual_header

PLAIN = ["question", "answer"]
COLOURS = "Which one? (A) red (B) green (C) blue. Think first."


@pytest.mark.parametrize(
    ("rows", "header"),
    [
        ([["Who wrote it?", "Ann"], ["1 + 1", "2"]], PLAIN),
        ([["Double of two", "4"], ["1 + 1", "2"]], PLAIN),
        ([["p1", "What is it?", "4"]], ["id", *PLAIN]),
        ([["Which?", "x", "y", "b"], ["And?", "x", "y", "A, B"]], ["question", "A", "B", "answer"]),
        # Each of these may begin with a header, or has no known shape.
        ([["Name the author.", "Ann"], ["1 + 1", "2"]], None),
        ([["Week", "3"], ["1 + 1", "2"]], None),
        ([["", "14", "15", "16", "3", "B"]], None),
        ([["Aufgabe Nr.", "Ergebnis"], ["1 + 1", "2"]], None),
        ([["Text of the task", "Result"], ["Name a city.", "Rome"]], None),
        ([["Task text", "Result 1"], ["1 + 1", "2"]], None),
        ([["Which?", "x", "y", "C"]], None),
        ([["Which?", "x", "y", "ab"]], None),
        ([["Which?", "x", "A"]], None),
        ([["What is it?"]], None),
        ([["What is it?", "4"], ["And this?"]], None),
        ([], None),
    ],
)
def test_a_header_is_assumed_only_where_the_cells_leave_no_doubt(rows, header):
    assert usual_header(rows) == header


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("Which? a) x b) y", ["x", "y"]),
        ("Which?\nA. like B. Franklin\nB. y", ["like B. Franklin", "y"]),
        ("Which?\n(A) w (B) x\n(C) y (D) z", ["w", "x", "y", "z"]),
        ("Which?\n(A) x\n(B) y (C) z", ["x", "y", "z"]),
        ("Is f(A) = g(B)?", None),
        ("Take (B) and (A).", None),
    ],
)
def test_the_options_that_a_question_lists(question, options):
    found = [[text.strip() for text in listing] for listing in listings_in(question)]
    assert found == ([options] if options else [])


@pytest.mark.parametrize(
    ("texts", "places"),
    [
        (["Blue", "red", "green"], [2, 0, 1]),
        (["blue", "crimson", "green"], [2, 0, 1]),
        (["blue", "crimson", "lime"], [2, None, None]),
        (["red", "red"], [0, None]),
    ],
)
def test_one_option_in_other_words_takes_the_place_that_is_left(texts, places):
    assert places_in(COLOURS, texts) == places


@pytest.mark.parametrize(
    ("gold", "letters"), [("C", "C"), ("green", "B"), ("D", None), ("pink", None), ("a, b", None)]
)
def test_a_gold_answer_names_an_option_by_letter_or_text(gold, letters):
    assert letters_named(COLOURS, gold) == letters
