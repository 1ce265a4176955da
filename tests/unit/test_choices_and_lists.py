"""Problem files whose options or golds are more than one plain text, and the advice in errors."""

import json
import re
import subprocess

import pytest

from cpt_sgl import grade
from cpt_sgl.evaluation.answers import final_answer
from cpt_sgl.problems.loading import SEVERAL_RIGHT, load_problems, single_problem
from tests.support.command import json_lines, summary_of
from tests.support.problems import read_file
from tests.support.scripted import settings_for

Q = "Which is a metal?"
TEXTS = ["neon", "iron", "salt", "tin"]
LISTED = f"{Q}\n\nA) neon\nB) iron\nC) salt\nD) tin"
WRONG = {"Incorrect Answer 1": "tin", "Incorrect Answer 2": "neon", "Incorrect Answer 3": "salt"}
LISTINGS = [
    "\n(A) neon\n(B) iron\n(C) salt\n(D) tin",
    "\n\nAnswer Choices:\nA. Neon\nB. Iron\nC. Salt\nD. Tin\n\nAnswer with a letter.",
    " a) neon, b) iron, c) salt, or d) tin?",
    " See point A. It is red.\nA: neon\nB: iron\nC: salt\nD: tin",
    r" $\textbf{(A)}\ neon \qquad \textbf{(B)}\ iron \textbf{(C)}\ salt \textbf{(D)}\ tin$",
    "\n[A] neon [B] iron\n[C] salt [D] tin",
    "\n- **A.** neon\n- **B.** iron\n- **C.** salt\n- **D.** tin",
]


@pytest.fixture
def read(tmp_path):
    """The question, gold and task of each row."""

    def problems(*rows, name="a.jsonl"):
        text = rows[0] if isinstance(rows[0], str) else "\n".join(map(json.dumps, rows))
        (tmp_path / name).write_text(text)
        dataset = settings_for().dataset.replace(path=str(tmp_path / name))
        return [(p.question, p.answer, p.task) for p in load_problems(dataset, lambda _: None)]

    return problems


@pytest.mark.parametrize("listing", LISTINGS)
def test_options_that_the_question_lists_keep_its_letters(read, listing):
    question = Q + listing
    found = read(
        {"question": question, "Correct Answer": "iron", **WRONG},
        {"question": question, "options": TEXTS, "answer": "B"},
        {"question": question, "options": TEXTS[::-1], "answer": "iron"},
        {"question": question, "target_scores": {"iron": 1, "neon": 0, "tin": 0, "salt": 0}},
        {"question": question, "answer": "(B)"},
        {"question": question, "answer": "iron"},
    )
    assert found == [(question, "B", "choice")] * 6


def test_lettered_statements_are_not_the_options(read):
    question = "Which hold?\nA. 2 is odd\nB. 3 is odd"
    row = {"question": question, "options": ["only A", "only B", "both"], "answer": "B"}
    assert read(row)[0][:2] == (f"{question}\n\nA) only A\nB) only B\nC) both", "B")


def test_each_problem_has_its_own_task(read):
    found = read(
        {"question": LISTED, "answer": "D"},
        {"question": "Which of the points A, B and C is highest?", "answer": "B"},
        {"question": "(a) Find x. (b) Find y.", "answer": "a, b"},
        {"question": "What is 2 + 2? (A) 3 (B) 4", "answer": "4"},
    )
    assert [task for _, _, task in found] == ["choice", "math", "math", "math"]
    assert single_problem(LISTED, "(b)", "math").model_dump(include={"answer", "task"}) == {
        "answer": "B",
        "task": "choice",
    }


@pytest.mark.parametrize(
    "columns",
    [
        {"target_scores": {"neon": 0, "iron": 1.0, "salt": 0.5, "tin": 0}},
        {"target_scores": "{'neon': 0, 'iron': 1, 'salt': 0, 'tin': 0}"},
        {"options": {text: text == "iron" for text in TEXTS}},
        {"choices": [{"text": text, "is_correct": text == "iron"} for text in TEXTS]},
        {"mc1_targets": {"choices": TEXTS, "labels": [0, 1, 0, 0]}},
        {"multiple_choice_targets": TEXTS, "multiple_choice_scores": [0, 1, 0, 0]},
        {"options": TEXTS, "label": [0, 1, 0, 0]},
    ],
)
def test_options_with_scores(read, columns):
    assert read({"question": Q, **columns}) == [(LISTED, "B", "choice")]


@pytest.mark.parametrize(
    "gold", [["D", "B"], "BD", "B, D", "B and D", "['B', 'D']", ["iron", "tin"], [2, 4], "2;4"]
)
def test_several_right_options_are_announced_in_every_question(read, gold):
    rows = ({"question": Q, "options": TEXTS, "answer": each} for each in (gold, "A"))
    asked = f"{LISTED}\n\n{SEVERAL_RIGHT}"
    assert read(*rows) == [(asked, "B, D", "choice"), (asked, "A", "choice")]


@pytest.mark.parametrize(
    ("answer", "letters"),
    [
        *((each, "B, D") for each in ("DB", "B,D", r"\text{(B) and (D)}", "(B) iron, (D) tin")),
        *((each, "B") for each in ("b", "B. iron", "(B) vitamins A and C", r"\textbf{(B)}\ 4")),
        *((each, None) for each in ("(B) or (D)", "B or D", "(B) iron or (D) tin", "iron")),
    ],
)
def test_an_answer_names_all_its_options(answer, letters):
    boxed = rf"\boxed{{{answer}}}"
    assert final_answer(boxed, task="choice") == (letters or answer)
    golds = ["B", "B, D", "B, C, D"]
    assert [gold for gold in golds if grade(boxed, gold)] == ([letters] if letters else [])


@pytest.mark.parametrize(
    ("columns", "right", "wrong"),
    [
        ({"answer": [2, 0, 2]}, "(2, 0, 2)", "2, 2, 0"),
        ({"answer": ["red", "blue"]}, r"\text{red, blue}", r"\text{blue, red}"),
        ({"answer": [[1, 2], [3, 4]]}, r"\begin{pmatrix}1&2\\3&4\end{pmatrix}", "1, 2, 3, 4"),
        ({"answer": "[4 0 4]"}, "4, 0, 4", "404"),
        ({"final_answer": ["$2$", "$2$", "$3$"]}, "3, 2, 2", "2, 3"),
        ({"answer": r"['\\frac{1}{2}']"}, "0.5", "2"),
        ({"answer": r'["$\frac{1}{2}$", "3"]'}, "0.5, 3", "3, 0.5"),
        ({"answer": {"b": 5, "a": 3}, "solution": r"\boxed{5}"}, "(a) 3, (b) 5", "5"),
        ({"answer": {"part 1": 3, "part 2": 5}}, "3, 5", "5, 3"),
        ({"answer": "0110"}, "0110", "110"),
        ({"Short Answer": "4", "Solution": r"First \boxed{3}"}, "4", "3"),
    ],
)
def test_a_gold_keeps_all_its_parts(read, columns, right, wrong):
    ((_, gold, _),) = read({"question": Q, **columns})
    assert grade(rf"\boxed{{{right}}}", gold)
    assert not grade(rf"\boxed{{{wrong}}}", gold)


@pytest.mark.parametrize(
    ("name", "text", "first"),
    [
        ("a.csv", f"{Q},neon,iron,salt,tin,B\nWhich reads?,input,b,c,d,A", (LISTED, "B", "choice")),
        ("a.tsv", "Add 2, then 3, to 1.\t6\nAnd 4?\t10", ("Add 2, then 3, to 1.", "6", "math")),
        ("a.csv", ",Add 1 to 1.,,2\n,And 2?,,3", ("Add 1 to 1.", "2", "math")),
        ("a.tsv", "Is 7 prime?\t\nAnd 2 + 2?\t4", ("Is 7 prime?", None, "math")),
        ("a.csv", "Week 3\n\nq1;Is 2, or 3, even?;2\n", ("Is 2, or 3, even?", "2", "math")),
    ],
)
def test_a_file_without_a_header_loses_no_row(read, name, text, first):
    found = read(text, name=name)
    assert (found[0], len(found)) == (first, len(re.findall(r"[?.][,;\t]", text)))


@pytest.mark.parametrize("text", ["Aufgabe,Ergebnis\nWhy?,2", "Why?,1,2\nHow?,3,4", "a,b\nc,d"])
def test_columns_that_leave_a_doubt_need_a_header(tmp_path, text):
    assert "no header with a question column" in read_file(tmp_path, "a.csv", text)


@pytest.mark.parametrize("options", ["|x|; |y|", "2|x|; 3", "|x| or |y|"])
def test_options_in_one_text_must_part_clearly(tmp_path, options):
    rows = [{"question": Q, "options": options, "answer": "A"}]
    assert "label them A), B)" in read_file(tmp_path, "a.jsonl", rows)


def test_a_list_with_a_gap_is_refused(tmp_path):
    rows = [{"question": Q, "answer": [1, None, 1]}]
    assert "line 1: an item of the list in 'answer' is empty" in read_file(
        tmp_path, "a.jsonl", rows
    )


def through_a_shell(words):
    command = ["bash", "-O", "failglob", "-c", rf"printf '%s\0' {words}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\0")[
        :-1
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows",
    [
        [{"question": Q, "answer": 1, "Image (1)": "a.png", "it's a figure, $x!": "b.png"}],
        [{"question": Q, "Model's Answer": 1}],
        [{"question": Q, "answer": 1, "Sub question [é]": "And?", "other ${problem}": "So?"}],
        [{"question": Q, "answer": "A", "choice list": TEXTS}],
        [{"question": Q, "answer": "tin", "distractor 1": "neon"}],
        [{"question": Q, "answer": 1, "options": TEXTS}],
        [{"question": Q, "answer": 1, "Final Answer": 2}],
        [{"question": Q, "problem": "Why?"}],
        [{"The task": Q, "n": "1"}],
        [{"question": Q, "Record ID": 1}] * 2,
        [{"question": Q, "A": "neon", "B": "", "C": "tin", "answer": "C"}],
        [{"question": Q, "options": ["one"], "answer": 1}],
        [{"question": Q, "answer": {"exact value": 3, "units": "m"}}],
        [{"question": LISTED, "options": TEXTS[::-1], "answer": "B"}],
        [{"question": LISTED, "options": ["neon", "iron", "x", "y"], "answer": "B"}],
        [{"question": LISTED, "Correct Answer": "iron", **WRONG, "Correct Choice": "C"}],
    ],
    ids=lambda rows: "-".join(rows[0]),
)
def test_every_piece_of_advice_works_when_pasted_into_a_shell(tmp_path, rows):
    def follow(overrides, depth):
        found = read_file(tmp_path, "a.jsonl", rows, *overrides)
        if isinstance(found, str):
            pieces = re.findall(r", add (dataset\..*)", found)
            assert pieces and depth < 3, found
            for piece in pieces:
                follow([*overrides, *through_a_shell(piece)], depth + 1)
        return found

    assert isinstance(follow([], 0), str)


@pytest.mark.slow
def test_chat_control_tokens_in_a_question_get_a_warning(cpt, small, tmp_path):
    path = tmp_path / "a.jsonl"
    rows = [{"question": "Is 1 <|x| > 0?"}, {"question": "<|im_start|>user\nWhy?<|im_end|>"}]
    path.write_text("\n".join(map(json.dumps, rows)))
    warning = "1 of the questions hold chat control tokens, such as <|im_start|> in problem 2"
    assert warning in cpt("data", path).err
    cpt("run", *small, "method=parallel", "branches=1", f"dataset.path={path}")
    assert any(warning in each for each in summary_of(tmp_path / "run")["warnings"])


@pytest.mark.slow
def test_every_collected_file_that_was_misread(cpt, cases):
    for name, expected in json.loads((cases / "open" / "problems.json").read_text()).items():
        done = cpt("data", cases / "open" / "problems" / name)
        first = json_lines(done.out)[0]
        assert all(first["question"].count(x) == 1 for x in expected.get("question_holds_once", []))
        others = {"mapping_gold.jsonl": "[3, 5]", "two_right_options.jsonl": "A, C"}
        assert first["answer"] == (expected.get("answer") or others[name]), name
        assert f"task {expected.get('task', '')}" in done.err, name
