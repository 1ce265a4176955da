"""Problem files in the shapes of public benchmarks."""

import datetime
import io
import json
import tracemalloc

import openpyxl
import pytest
from openpyxl import Workbook

from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.records import Problem, Summary
from tests.support.command import json_lines
from tests.support.problems import read_file
from tests.support.scripted import THINKING, Model, settings_for, solver_for

Q, LISTED = "How many?", "How many?\n\nA) one\nB) two\nC) three"
TEXTS = ["one", "two", "three"]


@pytest.mark.parametrize(
    ("row", "question", "gold"),
    [
        ({"question": Q, "answer": "So 2 * 600 = <<2*600=1200>>1200.\n#### 1,200"}, Q, "1200"),
        ({"problem": Q, "solution": r"Thus $\boxed{\frac{1}{2}}$."}, Q, r"\frac{1}{2}"),
        ({"problem": Q, "solution": r"Thus $\boxed{2}$.", "answer": "2.0"}, Q, "2"),
        ({"question": Q, "final_answer": ["$1$", "$x$"], "context": None}, Q, "1, x"),
        ({"question": Q, "final_answer": ["3"], "unit": "m"}, f"{Q}\n\nUnit of the answer: m", "3"),
        (
            {"Body": "Six books.", "Question": Q, "Answer": 6.0, "Equation": "( 6.0 - 0.0 )"},
            f"Six books.\n\n{Q}",
            "6",
        ),
        ({"prompt": [{"role": "user", "content": Q}], "reward_model": {"ground_truth": 4}}, Q, "4"),
        ({"problem": Q, "prompt": f"Solve: {Q}", "gt": "4"}, Q, "4"),
        ({"question": Q, "options": TEXTS, "answer": "b"}, LISTED, "B"),
        ({"question": Q, "choices": TEXTS, "answer": "three"}, LISTED, "C"),
        ({"question": Q, "choices": TEXTS, "answer": 0}, LISTED, "A"),
        ({"question": Q, "choices": TEXTS, "label": 3}, LISTED, "C"),
        (
            {"question": Q, "options": dict(zip("ABC", TEXTS, strict=True)), "answer": "(C)"},
            LISTED,
            "C",
        ),
        (
            {"question": Q, "choices": {"text": TEXTS, "label": list("123")}, "answerKey": "2"},
            LISTED,
            "B",
        ),
        (
            {
                "question": {"stem": Q, "choices": [{"text": t, "label": t[1]} for t in TEXTS]},
                "answerKey": "w",
            },
            LISTED,
            "B",
        ),
        ({"question": Q, "options": ["A)one", "B)two", "C)three"], "correct": "A"}, LISTED, "A"),
        ({"Problem": Q, "options": "a ) one , b ) two , c ) three", "correct": "c"}, LISTED, "C"),
        ({"question": Q, "options": "(A) one (B) two (C) three", "answer": "B"}, LISTED, "B"),
        ({"question": Q, "options": "['one' 'two' 'three']", "answer": "B"}, LISTED, "B"),
        ({"question": Q, "options": "one|two|three", "answer": "B"}, LISTED, "B"),
        ({"question": Q, "A": "one", "B": "two", "C": "three", "answer": "C"}, LISTED, "C"),
    ],
)
def test_shapes(tmp_path, row, question, gold):
    assert read_file(tmp_path, "a.jsonl", [row]) == [
        {"id": "1", "question": question, "answer": gold}
    ]


@pytest.mark.parametrize(
    "table",
    [
        {"problem": {"1": "Why?", "0": Q}, "answer": {"0": 1, "1": 2}},
        {"problem": [Q, "Why?"], "answer": [1, 2]},
        {"columns": ["problem", "answer"], "index": [0, 1], "data": [[Q, 1], ["Why?", 2]]},
        {"0": {"problem": Q, "answer": 1}, "1": {"problem": "Why?", "answer": 2}},
        {"name": "x", "rows": [{"problem": Q, "answer": 1}, {"problem": "Why?", "answer": 2}]},
    ],
)
def test_a_table_in_one_object(tmp_path, table):
    found = read_file(tmp_path, "a.json", [table])
    assert [(p["question"], p["answer"]) for p in found] == [(Q, "1"), ("Why?", "2")]


@pytest.mark.parametrize(
    ("extra", "message", "key", "gold"),
    [
        ({"options": TEXTS, "answer": 1}, "count from 0", "dataset.answer_base=1", "A"),
        ({"options": [3, 0, 5], "answer": 0}, "an option's text", "dataset.answer_base=text", "B"),
        ({"model_answer": 1}, "looks like the answer", "dataset.answer_column=model_answer", "1"),
        (
            {"choice_list": TEXTS, "answer": "A"},
            "like options",
            "dataset.options_column=choice_list",
            "A",
        ),
        (
            {"sub_question": "And?", "answer": 1},
            "of the question",
            "dataset.context_columns=[sub_question]",
            "1",
        ),
        ({"image_1": "a.png", "answer": 1}, "a picture", "dataset.ignore_columns=[image_1]", "1"),
        (
            {"answer": 1, "final_answer": 2},
            "different answers",
            "dataset.answer_column=final_answer",
            "2",
        ),
    ],
)
def test_what_is_unclear_is_refused_with_the_key_that_settles_it(
    tmp_path, extra, message, key, gold
):
    rows = [{"question": Q, **extra}]
    refusal = read_file(tmp_path, "a.jsonl", rows)
    assert message in refusal and key.partition("=")[0] in refusal
    assert read_file(tmp_path, "a.jsonl", rows, key)[0]["answer"] == gold


def test_one_row_can_settle_how_all_count_and_there_are_at_most_26_options(tmp_path):
    options = [f"option {n}" for n in range(26)]
    rows = [{"question": Q, "choices": options, "answer": gold} for gold in (1, 26)]
    assert [p["answer"] for p in read_file(tmp_path, "a.jsonl", rows)] == ["A", "Z"]
    options.append("one more")
    assert "2 to 26 options" in read_file(tmp_path, "a.jsonl", rows)


def test_what_was_read_is_said(tmp_path):
    rows = [{"id": 2, "question": Q, "answer": 1, "solution": "So."}, {"question": Q, "answer": 1}]
    said = []
    assert [p["id"] for p in read_file(tmp_path, "a.jsonl", rows, said=said)] == ["2", "row-2"]
    assert said[0].endswith(
        "id from id, question from question, answer from answer; task math; 2 have a gold; "
        "equal questions are one problem, which leaves 1; not used: solution"
    )


@pytest.mark.parametrize(
    "gold", ["She has six of them. Then she buys nine.", "#DIV/0!", "N/A", "TBD"]
)
def test_a_gold_that_nothing_can_equal_stops_the_command(tmp_path, gold):
    rows = [{"question": Q, "answer": 1}, {"question": "And?", "answer": gold}]
    assert "line 2: no answer can equal the gold" in read_file(tmp_path, "a.jsonl", rows)
    (kept,) = read_file(tmp_path, "a.jsonl", rows, "dataset.skip_ungradable=true")
    assert kept["answer"] == "1"


def test_a_list_of_spellings_is_one_gold(tmp_path):
    def golds(*lists, keys=()):
        rows = [{"question": Q, "ground_truth": each} for each in lists]
        found = read_file(tmp_path, "a.jsonl", rows, *keys)
        return found if isinstance(found, str) else [problem["answer"] for problem in found]

    spelt = ["11", r"1.1 \times 10^1"]
    assert golds(spelt, ["10\n", "10"], ["9", "9"]) == ["11", "10", "9"]
    assert golds([1, 1.0], ["2", "3"]) == ["[1, 1]", "[2, 3]"]
    assert "add dataset.answer_list=spellings" in golds(spelt, ["2", "two fold"])
    assert golds(["2", "two fold"], keys=["dataset.answer_list=spellings"]) == ["2"]
    assert golds(["10\n", "10"], keys=["dataset.answer_list=parts"]) == ["[10, 10]"]


def test_json_lines_may_be_named_txt(tmp_path):
    assert read_file(tmp_path, "a.txt", [{"question": Q, "answer": 8}])[0]["answer"] == "8"


def test_problems_on_two_sheets_need_a_choice(tmp_path):
    book, file = Workbook(), io.BytesIO()
    for sheet, gold in ((book.active, 1), (book.create_sheet("Test set"), 2)):
        sheet.append(["question", "answer"])
        sheet.append([Q, gold])
    book.save(file)
    assert "To read 'Test set', add dataset.sheet=" in read_file(
        tmp_path, "a.xlsx", file.getvalue()
    )
    (problem,) = read_file(tmp_path, "a.xlsx", file.getvalue(), "dataset.sheet=test set")
    assert problem["answer"] == "2"
    assert "has no sheet 'x'" in read_file(tmp_path, "a.xlsx", file.getvalue(), "dataset.sheet=x")


def test_an_empty_option_column_is_refused_unless_it_is_the_last(tmp_path):
    header = "question,A,B,C,answer\n"
    assert "one of the options is empty" in read_file(tmp_path, "a.csv", header + "Q,1,,3,A\n")
    assert read_file(tmp_path, "a.csv", header + "Q,1,2,,A\n")[0]["question"] == "Q\n\nA) 1\nB) 2"


def test_a_workbook(tmp_path):
    def saved(gold):
        book, sink = openpyxl.Workbook(), io.BytesIO()
        for row in (["Week 3"], [], ["Question", "Answer"], [Q, gold], ["Share?", 0.4]):
            book.active.append(row)
        book.active["B5"].number_format = "0%"
        book.save(sink)
        return sink.getvalue()

    assert [p["answer"] for p in read_file(tmp_path, "a.xlsx", saved(15))] == ["15", "40%"]
    assert "row 4: the answer is a date" in read_file(
        tmp_path, "a.xlsx", saved(datetime.date(2020, 1, 2))
    )


@pytest.mark.parametrize("brackets", ["[{},{}]", "{}\n{}"], ids=["array", "one by one"])
def test_json_may_span_lines_and_a_fault_is_named_by_its_line(tmp_path, brackets):
    rows = [json.dumps({"question": f"Q{n}", "answer": n}, indent=1) for n in (1, 2)]
    text = "\r\n" + brackets.format(*rows).replace("\n", "\r\n")
    assert [p["answer"] for p in read_file(tmp_path, "a.json", text)] == ["1", "2"]
    line = 6 if brackets[0] == "[" else 7
    assert f"line {line}: not valid JSON" in read_file(
        tmp_path, "a.json", text.replace('"Q2"', "Q")
    )


@pytest.mark.slow
def test_unused_columns_are_not_held(tmp_path):
    row = {
        "question_content": "Add.",
        "starter_code": "def f():",
        "private_test_cases": "x" * 200_000,
    }
    content = "".join(
        json.dumps(row | {"question_id": f"q{n}"}) + "\n" for n in range(300)
    ).encode()
    settings_for()
    tracemalloc.start()
    problems = read_file(tmp_path, "a.jsonl", content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        problems[7]["question"] == "Add.\n\nComplete this starter code:\n```python\ndef f():\n```"
    )
    assert peak < len(content) / 5


def test_programs_are_taken_after_the_thinking_and_written_for_the_evaluator(tmp_path):
    draft = "```\ndraft\n```</think>"
    texts = [
        f"{draft}\n```python\nold\n```\n```python\nif x:\n  y\n```\nDone.",
        f"{draft}\n```\ncut",
        "```\nx\n```",
    ]
    solver = solver_for(
        Model(texts), settings_for("method=parallel", "branches=3"), template=THINKING
    )
    result, trace = solver.solve(
        solver.begin(Problem(id="1873_A", question="Add.", task="code"), 0)
    )
    assert (result.answer, result.votes, result.correct) == (None, [], None)
    with RunFolder(tmp_path) as folder:
        folder.write_plan([], Summary(planned=1, finished=0))
        folder.write_setup(solver.settings, {})
        folder.add(result, trace)
        folder.write_programs()
    written = json.loads((tmp_path / "code_outputs.json").read_text())
    assert written == [{"question_id": "1873_A", "code_list": ["if x:\n  y", "", "x"]}]


@pytest.mark.slow
def test_a_run_on_code_has_no_accuracy_and_writes_the_evaluator_s_file(cpt, small, tmp_path):
    done = cpt("run", *small, "method=parallel", "dataset.task=code", "repeats=2")
    assert "task code; 0 have a gold" in done.err
    assert "MV@K" not in done.out
    written = json.loads((tmp_path / "run" / "code_outputs.json").read_text())
    assert [len(entry["code_list"]) for entry in written] == [8] * 3


@pytest.mark.slow
def test_every_collected_shape(cpt, cases):
    for name, expected in json.loads((cases / "problems.json").read_text()).items():
        done = cpt("data", cases / "problems" / name)
        first = json_lines(done.out)[0]
        assert all(part in first["question"] for part in expected["question_holds"]), name
        assert first["answer"] == expected["answer"]
        assert f"task {expected['task']}" in done.err


def test_a_chat_s_role_may_have_any_case(tmp_path):
    rows = [{"prompt": [{"role": "User ", "content": Q}], "answer": 1}]
    assert read_file(tmp_path, "a.jsonl", rows)[0]["question"] == Q
