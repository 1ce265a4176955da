"""Whether a note says more than its twins, rule by rule."""

import pytest

from cpt_sgl.blackboard.novelty import says_more

LONG = "Every convex polygon yields triangles under diagonal splitting"
WORDS = ["apple", "bread", "chair", "dream", "eagle", "flame", "grape", "house", "igloo", "jelly"]
OTHERS = ["koala", "lemon", "mango", "night", "ocean", "piano", "queen", "river", "storm", "tiger"]


@pytest.mark.parametrize(
    ("note", "twin"),
    [
        (f"{LONG}, giving 12", f"{LONG}, giving 13"),
        (f"{LONG} is not enough", f"{LONG} is enough"),
        (f"{LONG} suffices", f"{LONG} is not sufficient"),
        (f"{LONG} into even parts", f"{LONG} into odd pieces"),
        (f"{LONG} is not never enough", f"{LONG} is not enough never not"),
        (f"{LONG}, with max area", f"{LONG}, with min area"),
        (f"{LONG} for x > y", f"{LONG} for x y"),
        ("red blue green pink brown", "red blue green pink black"),
        ("so p then q", "so q then p"),
        ("We get a + b", "We get a - b"),
        ("plant", "plane"),
    ],
)
def test_a_note_with_something_of_its_own_says_more(note, twin):
    assert says_more(note, [twin])
    assert not says_more(note, [twin, note])


@pytest.mark.parametrize(
    ("note", "twin"),
    [
        (LONG, f"{LONG}, giving 13 even parts"),
        (f"{LONG} into even parts", f"{LONG} into pieces"),
        (f"{LONG} is not possible", f"{LONG} is never ever not doable"),
        ("red blue green pink brown white", "red blue green pink brown black"),
        ("so p then q", "so p and r, then q"),
        ("Thus the primes are also there", "prime"),
        ("planet", "planer"),
        ("It is a+b, c", "c: (a + b)"),
        ("Hence a * (b + c)", r"a \cdot b + c"),
        ("red a + b", "blue a + b"),
        ("", ""),
    ],
)
def test_a_rewording_or_a_part_of_its_twin_does_not(note, twin):
    assert not says_more(note, [twin])


@pytest.mark.parametrize(("new", "is_more"), [(7, False), (8, True)])
def test_a_note_may_have_seven_new_words_in_ten(new, is_more):
    assert says_more(" ".join(OTHERS[:new] + WORDS[new:]), [" ".join(WORDS)]) == is_more


@pytest.mark.parametrize(("formulas", "is_more"), [(5, False), (4, True)])
def test_a_note_may_have_one_new_formula_in_five(formulas, is_more):
    known = [f"{letter} = z" for letter in "bcde"][: formulas - 1]
    assert says_more(", ".join([*known, "x + y"]), [", ".join(known)]) == is_more


def test_words_and_formulas_may_come_from_several_twins():
    twins = [" ".join(WORDS[:2]) + ": a + b", " ".join(WORDS[2:]) + ": c + d"]
    note = " ".join(WORDS) + ": a + b, c + d"
    assert (says_more(note, twins), says_more(note, twins[:1])) == (False, True)


def test_a_formula_is_three_symbols_in_a_row():
    assert not says_more(f"{LONG}: x y, a + b", [f"{LONG}: y x, a + b = c"])
    assert says_more(f"{LONG}: a + b + c", [f"{LONG}: a + b, b + c"])
