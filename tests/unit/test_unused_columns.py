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
        ("text", PASSAGE, "sentences"),
        ("zz", "Nine are blue.", "sentences"),
        ("source", PASSAGE * 2, "text"),
        ("facts", ["Nine are blue.", "Three are red."], "sentences"),
        ("facts", [{"sentence": PASSAGE}], "sentences"),
        ("grid", "colour | n\nred | 3", "text"),
        ("材料", "袋子里有九个弹珠其中三分之一是红色的", "text"),
        ("Numbers", "9 3", "numbers"),
        ("given", [9, 0.5], "numbers"),
        ("total", 9, "numbers"),
    ],
)
def test_a_column_that_looks_like_part_of_the_problem_stops_it(tmp_path, column, value, kind):
    rows = [{"question": Q, "answer": 3, column: value}]
    error = read_file(tmp_path, "a.jsonl", rows)
    assert f"the column {column!r} is not used, but holds {kind} that the question lacks" in error
    ignore = shlex.split(error.splitlines()[-1].partition("add ")[2])
    assert said_of(tmp_path, rows, *ignore)[1:] == []


def test_the_advice_puts_the_passage_into_the_question(tmp_path):
    rows = [{"question": Q, "answer": 3, "text": PASSAGE}]
    advice = read_file(tmp_path, "a.jsonl", rows).splitlines()[1].partition("add ")[2]
    (problem,) = read_file(tmp_path, "a.jsonl", rows, *shlex.split(advice))
    assert problem["question"] == f"{PASSAGE}\n\n{Q}"


def test_a_gap_in_the_question_asks_for_its_number(tmp_path):
    rows = [{"question": "What is 2 times {width}?", "width": 9, "points": 5, "answer": 18}]
    error = read_file(tmp_path, "a.jsonl", rows)
    assert "'width'" in error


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
def test_a_column_about_the_problem_is_left_out(tmp_path, spare):
    rows = [{"question": f"Of 9 marbles, 3 are blue. {Q}", "answer": 6, **spare}]
    assert said_of(tmp_path, rows)[1:] == []


def test_a_passage_in_one_row_of_three_stops_it_and_a_remark_does_not(tmp_path):
    def rows(column):
        return [{"question": Q, "answer": 3, column: each} for each in ("none", "none", PASSAGE)]

    assert "holds sentences" in read_file(tmp_path, "a.jsonl", rows("text"))
    assert said_of(tmp_path, rows("notes"))[0].endswith("not used: notes")


@pytest.mark.parametrize(
    "options",
    [
        {"alternatives": ["trout", "wren"]},
        {"picks": "['trout', 'wren']"},
        {"mc_answer1": "trout", "mc_answer2": "wren"},
        {"Variant A": "trout", "Variant B": "wren"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_under_any_name_stop_it_with_the_key_that_reads_them(tmp_path, options):
    rows = [{"question": "A bird?", "answer": "B", **options}]
    advice = read_file(tmp_path, "a.jsonl", rows).splitlines()[1].partition("add ")[2]
    (problem,) = read_file(tmp_path, "a.jsonl", rows, *shlex.split(advice))
    assert (problem["question"], problem["answer"]) == ("A bird?\n\nA) trout\nB) wren", "B")


def test_tags_that_fit_one_gold_are_no_options(tmp_path):
    rows = [{"question": Q, "answer": gold, "skills": ["sums", "parts"]} for gold in (1, 70)]
    assert said_of(tmp_path, rows)[0].endswith("not used: skills")


@pytest.mark.parametrize(
    ("file", "column"), [("passage_in_text.jsonl", "text"), ("numbers_apart.csv", "Numbers")]
)
def test_the_collected_files(cpt, cases, file, column):
    done = cpt("data", cases / "wanted" / "problems" / file)
    assert f"the column {column!r} is not used" in done.err


@pytest.mark.parametrize("names", ["", "Unnamed: 0", ",Unnamed: 0.1", "index", "level_0"])
def test_the_index_of_pandas_is_no_part_of_a_problem(tmp_path, names):
    index, said = ",".join("3" * len(names.split(","))), []
    table = f"{names},question,answer\n{index},How many sides has a hexagon?,6\n"
    assert read_file(tmp_path, "a.csv", table, said=said)[0]["answer"] == "6"
    assert said[1:] == []
