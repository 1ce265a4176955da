"""No column is dropped in silence, whatever it is called."""

import shlex

import pytest

from tests.support.problems import read_file

Q = "How many of them are red?"
PASSAGE = "A bag holds nine marbles, and a third of them are red."


def said_of(folder, rows, *overrides):
    said = []
    assert isinstance(read_file(folder, "a.jsonl", rows, *overrides, said=said), list)
    return said


def test_every_unused_column_is_named(tmp_path):
    spare = {f"x{n}": "a" for n in range(9)}
    nested = {"meta": {"by": "me", "on": "Friday"}, "reward": {"ground_truth": 3, "style": "rule"}}
    said = said_of(tmp_path, [{"question": Q, "level": "easy", "blank": "", **spare, **nested}])
    assert said[0].endswith(f"not used: level, {', '.join(spare)}, meta, reward.style")
    assert said[1:] == []


@pytest.mark.parametrize(
    ("column", "value", "kind"),
    [
        ("text", PASSAGE, "text"),
        ("zz", "Nine are blue.", "text"),
        ("source", PASSAGE * 2, "text"),
        ("facts", ["Nine are blue.", "Three are red."], "text"),
        ("facts", [{"sentence": PASSAGE}], "text"),
        ("grid", "colour | n\nred | 3", "text"),
        ("材料", "袋子里有九个弹珠其中三分之一是红色的", "text"),
        ("Numbers", "9 3", "numbers"),
        ("given", [9, 0.5], "numbers"),
        ("total", 9, "numbers"),
    ],
)
def test_a_column_that_looks_like_part_of_the_problem_gets_a_warning(tmp_path, column, value, kind):
    rows = [{"question": Q, "answer": 3, column: value}]
    _, warning = said_of(tmp_path, rows)
    assert f"the column {column!r} is not used, but holds {kind} that the question lacks" in warning
    ignore = shlex.split(warning.splitlines()[-1].partition("add ")[2])
    assert said_of(tmp_path, rows, *ignore)[1:] == []


def test_the_warning_s_advice_puts_the_passage_into_the_question(tmp_path):
    rows = [{"question": Q, "answer": 3, "text": PASSAGE}]
    advice = said_of(tmp_path, rows)[1].splitlines()[1].partition("add ")[2]
    (problem,) = read_file(tmp_path, "a.jsonl", rows, *shlex.split(advice))
    assert problem["question"] == f"{PASSAGE}\n\n{Q}"


def test_a_gap_in_the_question_asks_for_its_number(tmp_path):
    rows = [{"question": "What is 2 times {width}?", "width": 9, "points": 5, "answer": 18}]
    _, warning = said_of(tmp_path, rows)
    assert "'width'" in warning


@pytest.mark.parametrize(
    "spare",
    [
        {"explanation": PASSAGE},
        {"worked": PASSAGE + r" So \boxed{3}."},
        {"subject": "Counting and probability for the lower grades"},
        {"link": "https://example.org/one/two/three/four/five/six.html"},
        {"skills": ["counting", "fractions", "word problems", "parts of a whole"]},
        {"copy": "Of 9 marbles, 3 are blue."},
        {"operands": [9, 3]},
        {"points": 5},
    ],
    ids=lambda spare: next(iter(spare)),
)
def test_a_column_about_the_problem_gets_none(tmp_path, spare):
    rows = [{"question": f"Of 9 marbles, 3 are blue. {Q}", "answer": 6, **spare}]
    assert said_of(tmp_path, rows)[1:] == []


def test_one_long_value_among_short_ones_makes_no_passage(tmp_path):
    rows = [{"question": Q, "answer": 3, "kind": kind} for kind in ("easy", "hard", PASSAGE)]
    assert said_of(tmp_path, rows)[1:] == []


@pytest.mark.parametrize(
    ("file", "column"), [("passage_in_text.jsonl", "text"), ("numbers_apart.csv", "Numbers")]
)
def test_the_collected_files(cpt, cases, file, column):
    done = cpt("data", cases / "wanted" / "problems" / file)
    assert f"warning: the column {column!r} is not used" in done.err


@pytest.mark.parametrize("names", ["", "Unnamed: 0", ",Unnamed: 0.1", "index", "level_0"])
def test_the_index_of_pandas_is_no_part_of_a_problem(tmp_path, names):
    index, said = ",".join("3" * len(names.split(","))), []
    table = f"{names},question,answer\n{index},How many sides has a hexagon?,6\n"
    assert read_file(tmp_path, "a.csv", table, said=said)[0]["answer"] == "6"
    assert said[1:] == []
