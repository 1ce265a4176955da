"""A gold that could be an option's text or its place never makes a wrong option right."""

import re

import pytest

from tests.support.problems import read_file

HEADER = "question,correct_answer,option1,option2,option3\n"
NUMBERS = HEADER + "Wings of a cow?,0,2,4,6\nMoons of the Earth?,1,3,5,7\n"
MIXED = HEADER + "Wings of a cow?,0,2,4,6\nThe hardest?,a diamond,chalk,wax,ice\n"


def right_texts(problems):
    return [re.search(rf"^{p['answer']}\) (.*)", p["question"], re.M)[1] for p in problems]


def everything_said(folder, name, content, *keys):
    """The problems, and the warnings or the refusal."""
    said = []
    found = read_file(folder, name, content, *keys, said=said)
    return found, found if isinstance(found, str) else " ".join(said[1:])


@pytest.mark.parametrize(("table", "right"), [(NUMBERS, ["0", "1"]), (MIXED, ["0", "a diamond"])])
def test_an_answer_beside_wrong_options_is_never_misread_in_silence(tmp_path, table, right):
    assert "add dataset.distractors=true" in everything_said(tmp_path, "a.csv", table)[1]
    problems = read_file(tmp_path, "a.csv", table, "dataset.distractors=true")
    assert right_texts(problems) == right
    assert sorted(re.findall(r"^[A-D]\) (.*)", problems[0]["question"], re.M)) == list("0246")


def test_the_same_numbers_are_read_as_places_once_they_are_declared(tmp_path):
    assert "add dataset.answer_base=0" in read_file(tmp_path, "a.csv", NUMBERS)
    assert right_texts(read_file(tmp_path, "a.csv", NUMBERS, "dataset.answer_base=0")) == ["2", "5"]


@pytest.mark.parametrize(
    "table",
    [
        NUMBERS.replace("correct_answer", "answer_index"),
        NUMBERS + "The hardest?,2,chalk,wax,diamond\n",
    ],
    ids=["by the column's name", "by a row of words"],
)
def test_numbers_that_are_plainly_places_need_no_key(tmp_path, table):
    problems, said = everything_said(tmp_path, "a.csv", table)
    assert (right_texts(problems)[:2], said) == (["2", "5"], "")


def test_the_right_option_does_not_always_stand_in_one_place(tmp_path):
    rows = [
        {"question": f"Q{n}", "correct_answer": "yes", "distractor1": "no", "distractor2": "maybe"}
        for n in range(30)
    ]
    assert "add dataset.distractors=true" in read_file(tmp_path, "a.jsonl", rows)
    problems = read_file(tmp_path, "a.jsonl", rows, "dataset.distractors=true")
    assert set(right_texts(problems)) == {"yes"}
    assert {problem["answer"] for problem in problems} == set("ABC")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"options": ["a", "b"], "answer": "a"}, "has its answer among the options"),
        ({"options": ["a", "b"]}, "has no answer"),
        ({"answer": "a"}, "has no options"),
    ],
)
def test_a_row_that_contradicts_the_key_is_refused(tmp_path, row, cause):
    rows = [{"question": "Q", **row}]
    assert cause in read_file(tmp_path, "a.jsonl", rows, "dataset.distractors=true")


METAL = {"question": "A metal?", "options": ["neon", "iron", "salt"]}
VITAMIN = {"question": "Scurvy is a lack of?", "options": ["C", "D", "K"], "answer": "C"}


def test_among_texts_a_number_is_a_text_or_stops_the_command(tmp_path):
    count = {"question": "Wings of a cow?", "options": ["2", "4", "none"], "answer": 0}
    _, said = everything_said(tmp_path, "a.jsonl", [{**METAL, "answer": "iron"}, count])
    assert "If they count from 0, add dataset.answer_base=0" in said
    assert "dataset.distractors" in said
    count = {**count, "options": ["2", "4", "0"]}
    problems = read_file(tmp_path, "a.jsonl", [{**METAL, "answer": "iron"}, count])
    assert right_texts(problems) == ["iron", "0"]


@pytest.mark.parametrize(("other", "right"), [("iron", "C"), ("B", "K")])
def test_the_other_rows_tell_whether_a_letter_is_a_text(tmp_path, other, right):
    problems = read_file(tmp_path, "a.jsonl", [{**METAL, "answer": other}, VITAMIN])
    assert right_texts(problems) == ["iron", right]


@pytest.mark.parametrize(("meaning", "right"), [("text", "C"), ("letter", "K")])
def test_without_other_rows_its_meaning_must_be_declared(tmp_path, meaning, right):
    key = f"dataset.answer_base={meaning}"
    assert f"add {key}" in read_file(tmp_path, "a.jsonl", [VITAMIN])
    assert right_texts(read_file(tmp_path, "a.jsonl", [VITAMIN], key)) == [right]


def test_a_letter_that_we_gave_is_never_taken_for_a_text(tmp_path):
    wrong = {f"Incorrect Answer {n}": text for n, text in enumerate("ABD", 1)}
    rows = [{"Question": f"Q{n}", "Correct Answer": "C", **wrong} for n in range(8)]
    assert right_texts(read_file(tmp_path, "a.jsonl", rows)) == ["C"] * 8


def test_a_column_that_says_letter_holds_letters(tmp_path):
    row = {"question": "Who is first?", "options": ["B", "A", "D", "C"], "answer_letter": "A"}
    problems, said = everything_said(tmp_path, "a.jsonl", [row])
    assert (right_texts(problems), said) == (["B"], "")


@pytest.mark.parametrize("gold", ["B) C", "(B) C", "b) C", "B. C", "B: C"])
def test_a_letter_with_its_text_is_one_answer_even_if_the_text_is_a_letter(tmp_path, gold):
    options = {"question": "Scurvy is a lack of?", "options": ["D", "C", "K", "A"]}
    listed = {"question": "Scurvy is a lack of? A) D B) C C) K D) A"}
    for row in (options, listed) if gold[0] != "b" else (options,):
        (problem,) = read_file(tmp_path, "a.jsonl", [row | {"answer": gold}])
        assert (problem["answer"], "More than one" in problem["question"]) == ("B", False)
