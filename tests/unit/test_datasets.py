import json
from functools import partial

import datasets
import pyarrow
import pytest
from pyarrow import parquet

from cpt_sgl.problems.files import MAX_BYTES
from tests.support.problems import read_file

CLEAN = [
    {"id": "1", "question": "Café, 2 lines:\nwhat?", "answer": "70"},
    {"id": "2", "question": "Half?", "answer": r"\frac12"},
]
CSV = 'id,question,answer\n1,"Café, 2 lines:\nwhat?",70\n2,Half?,\\frac12\n'
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in CLEAN)


@pytest.fixture
def read(tmp_path):
    return partial(read_file, tmp_path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", JSONL),
        ("a.json", json.dumps(CLEAN, indent=2)),
        ("a.json", JSONL),
        ("a.json", json.dumps(CLEAN)[:-1] + ",]"),
        ("a.jsonl", JSONL.encode("utf-8-sig")),
        ("a.jsonl", JSONL.replace('"70"', "70.0").replace("question", "Problem") + "\n\n"),
        ("a.jsonl", JSONL.replace('"id"', '"problem_idx"').encode("utf-16")),
        ("a.jsonl", "".join(f"\ufeff{line}\n" for line in JSONL.splitlines())),
        ("a.CSV", CSV),
        ("a.csv", CSV.encode("utf-32")),
        ("a.csv", ("\ufeff" + CSV).encode("utf-16-be")),
        ("a.csv", CSV.replace("70", "7.00E+01")),
        ("a.csv", CSV.replace("70", "\uff17\uff10")),
        ("a.csv", CSV.encode("utf-16-le")),
        ("a.csv", CSV.replace("\n", "\r\n")),
        ("a.csv", CSV.replace("70", "070") + ",,\n\n"),
        ("a.csv", "My problems\n\n" + CSV.replace("id,question", "ID,QUESTION")),
        ("a.csv", CSV.replace(",", ";").replace("Café;", "Café,")),
        ("a.tsv", CSV.replace(",", "\t").replace("Café\t", "Café,")),
    ],
)
def test_files_as_people_save_them(read, name, content):
    assert read(name, content) == CLEAN


def test_parquet(read):
    sink = pyarrow.BufferOutputStream()
    parquet.write_table(pyarrow.Table.from_pylist(CLEAN), sink)
    assert read("a.parquet", sink.getvalue().to_pybytes()) == CLEAN


def test_a_code_page_must_be_named(read):
    assert "a.csv, line 2: the byte 0xe9" in read("a.csv", CSV.encode("cp1252"))
    assert read("a.csv", CSV.encode("cp1252"), "dataset.encoding=cp1252") == CLEAN
    assert read("a.csv", CSV.encode("utf-8-sig"), "dataset.encoding=cp1252") == CLEAN
    assert "unknown encoding" in read("a.csv", CSV, "dataset.encoding=western")


def test_named_columns_and_missing_answers(read):
    rows = read("a.csv", "Task\nWhy?\n", "dataset.question_column=task")
    assert rows == [{"id": "1", "question": "Why?", "answer": None}]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", JSONL + '{"question": "cut', "line 3: not valid JSON"),
        ("a.jsonl", JSONL + '{"id": 3, "answer": 1}', "line 3: no column question"),
        ("a.jsonl", JSONL + JSONL, "line 3: the id '1' is already used"),
        ("a.csv", CSV + "3,,5\n", "line 5: the question is empty"),
        ("a.csv", CSV + "3,a,b,5\n", "line 5: 4 cells"),
        ("a.csv", "question;answer\nHalf?;0,5\n", "line 2: the answer 0,5 may be"),
        ("a.csv", "question,problem\na,b\n", "line 2: the columns"),
        ("a.csv", "question\n" + "x" * 100_001, "the limit is 100,000"),
        ("a.jsonl", '{"question": "a", "question": "b"}', "line 1: an object has two different"),
        ("a.json", '{"a":' * 100_000, "line 1: maximum recursion depth"),
        ("a.json", '[{"question": "a"}, 3]', "line 1: expected a JSON object"),
        ("a.json", '[{"question": "a", "b": []},', "line 1: the array is cut off"),
        ("a.csv", "question,answer\nWhy?\n", "line 2: 1 cells under a header of 2"),
        ("a.csv", "question\nWhy\0?\n", "line 2: the byte 0x00"),
        ("a.csv", CSV.encode("utf-16")[:-1], "a.csv as utf-16"),
        ("a.json", "[]", "holds no problems"),
        ("a.parquet", "PAR1", "not a readable Parquet file"),
        ("a.xlsx", "PK", "not a readable Excel file"),
        ("a.doc", "PK", "must end in one of"),
        ("a.parquet", "version https://git-lfs.github.com/spec/v1\n", "a Git LFS pointer"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files_are_refused_with_place_and_cause(read, name, content, message):
    assert message in read(name, content)


def test_a_huge_file_is_refused_unread(cpt, tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "larger than the limit" in cpt("data", tmp_path / "a.csv").err


def test_gpqa_options_are_shuffled_by_seed(read):
    wrong = {f"Incorrect Answer {n}": "no" for n in (1, 2, 3)}
    rows = [{"Question": f"Q{n}", "Correct Answer": "yes", **wrong} for n in range(40)]
    problems = read("a.json", json.dumps(rows))
    assert all(f"{p['answer']}) yes" in p["question"] for p in problems)
    assert {p["answer"] for p in problems} == set("ABCD")
    assert read("a.json", json.dumps(rows)) == problems
    assert read("a.json", json.dumps(rows), "dataset.shuffle_seed=1") != problems


def test_hub_datasets_go_through_the_datasets_library(monkeypatch):
    from cpt_sgl.config import load_settings
    from cpt_sgl.problems.loading import load_problems

    hub = {"MathArena/aime_2025": [{"problem_idx": 4, "problem": "Why?", "answer": 70}]}
    monkeypatch.setattr(datasets, "load_dataset", lambda name, *_, **__: hub[name])
    (problem,) = load_problems(load_settings(["dataset=aime25"]).dataset)
    assert (problem.id, problem.question, problem.answer) == ("4", "Why?", "70")


@pytest.mark.parametrize("name", ["aime24", "math500", "gsm8k"])
def test_without_the_hub_the_message_offers_a_local_file(cpt, tmp_path, name):
    done = cpt("run", f"dataset={name}", f"output_dir={tmp_path}")
    assert done.code == 1
    assert "dataset.path=FILE" in done.err
