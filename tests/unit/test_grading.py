import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpt_sgl import grade
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score, mean_estimate, share_estimate, summarise
from cpt_sgl.records import BranchResult, Graded


def box(answer):
    return rf"So \boxed{{{answer}}}."


def graded(texts, gold="1", name="p", repeat=0, **others):
    branches = [
        BranchResult(text=text, tokens=5, finish_reason="stop" if "boxed" in text else "length")
        for text in texts
    ]
    fields = {"id": name, "repeat": repeat, "question": "", "gold": gold, "branches": branches}
    return grade_result(Graded(**fields, **others))


@pytest.mark.parametrize(
    ("answer", "gold", "right"),
    [
        (r"\frac12", "0.5", True),
        ("070", "70", True),
        ("70.0", 70, True),
        ("7000", "70", False),
        ("0.7", "70", False),
        ("3, 1, 2", "1,2,3", True),
        ("1, 2", "1,2,3", False),
        ("(1, 2)", "(2, 1)", False),
        (r"1 \pm \sqrt{2}", r"1-\sqrt2, 1+\sqrt2", True),
        (r"\frac{-1 \pm \sqrt{17}}{2}", r"\frac{-1+\sqrt{17}}{2}, \frac{-1-\sqrt{17}}{2}", True),
        (r"1 + \sqrt{2}", r"1 \pm \sqrt2", False),
        ("2i + 3", "3+2i", True),
        ("3 - 2i", "3+2i", False),
        ("(1+i)^2", "2i", True),
        (r"\frac{1}{i}", "-i", True),
        ("5!", "120", True),
        (r"2^{25} \cdot 26!", r"26! \cdot 2^{25}", True),
        (r"2^{25} \cdot 25!", r"26! \cdot 2^{25}", False),
        (r"\binom{5}{2}", "10", True),
        (r"\dbinom{5}{2}", "10", True),
        ("1,000,000", "1000000", True),
        (r"12{,}345", "12345", True),
        (r"12\,345", "12345", True),
        (r"\frac{1}{1000000}", r"\frac{1}{1000001}", False),
        (r"\frac{1}{2^{100}}", "0", False),
        ("0.333333333333", r"\frac13", True),
        ("x = 4", "4", True),
        (r"90^\circ", "90", True),
        (r"\text{(B)}", "B", True),
        ("C", "B", False),
    ],
)
def test_equivalence(answer, gold, right):
    assert grade(box(answer), gold) is right


@pytest.mark.parametrize(
    ("completion", "right"),
    [
        (r"\boxed{12} no wait \boxed{70}", True),
        (r"\boxed{70} no wait \boxed{12}", False),
        (r"\boxed{70}</think> I do not know", False),
        (r"<think> \boxed{70} and then", False),
        (r"\boxed{12}</think>\boxed{70}", True),
        ("The answer is 70", False),
        (r"\boxed{70", False),
    ],
)
def test_the_answer_is_the_last_box_after_the_thinking(completion, right):
    assert grade(completion, "70") is right


def test_a_branch_cut_off_in_its_thinking_abstains_and_counts_as_wrong():
    result = graded([r"\fbox{2}", r"\fbox{2}", "</think>" + box(1)], thinking=True)
    assert result.answer == "1"
    assert result.correct is True
    assert Score.of(result).pass_at(1) == pytest.approx(1 / 3)


def test_votes_group_equivalent_answers_and_ties_go_to_the_lowest_branch():
    assert graded([box(3), box(r"\frac12"), box("0.5")]).answer == r"\frac12"
    assert graded([box(3), box(1), box(1), box(3)]).answer == "3"


@pytest.mark.slow
def test_a_monster_hits_the_limit_and_stays_in_the_denominator():
    result = graded([box("9^{9^{9^9}}"), box(r"\frac22")])
    assert [(b.grading_limit, b.correct) for b in result.branches] == [(True, False), (False, True)]
    metrics = summarise([Score.of(result)])
    assert (metrics.pass_at_1.mean, metrics.grading_limits) == (0.5, 1)


def test_grading_from_threads():
    with ThreadPoolExecutor(8) as threads:
        verdicts = threads.map(lambda n: grade(box(rf"\frac{{{n}}}{{4}}"), "2"), range(16))
    assert list(verdicts) == [n == 8 for n in range(16)]


@pytest.mark.parametrize("name", ["aime24.json", "aime25.jsonl", "hmmt25.jsonl"])
def test_real_files_load_whole_and_their_answers_grade_themselves(cpt, real_problems, name):
    golds = [
        json.loads(line)["answer"] for line in cpt("data", real_problems / name).out.splitlines()
    ]
    assert len(golds) == 30
    for gold in golds:
        changed = re.sub(r"\d+", lambda number: str(int(number[0]) + 1), gold, count=1)
        # The braces rule out a comparison of strings.
        assert grade(box(f"{{{gold}}}"), gold), gold
        assert not grade(box(changed), gold), gold


def test_metrics():
    texts = {"a": [box(1), box(1), box(2), "cut"], "b": [box(2), box(2), box(1), "cut"]}
    metrics = summarise(
        [Score.of(graded(texts[n], name=n, repeat=r)) for n in texts for r in (0, 1)]
    )
    assert (metrics.problems, metrics.results) == (2, 4)
    means = {k: estimate.mean for k, estimate in metrics.pass_at_k.items()}
    assert means == pytest.approx({1: 3 / 8, 2: (5 / 6 + 1 / 2) / 2, 4: 1})
    assert (metrics.majority_vote.mean, metrics.cut_off.mean) == (0.5, 0.25)


def test_without_gold_answers_accuracy_is_undefined():
    assert summarise([Score.of(graded([box(1)], gold=None))]).pass_at_1 is None


def test_intervals():
    assert mean_estimate([1, 2, 3]).high == pytest.approx(4.484, abs=1e-3)
    assert share_estimate([0] * 10).high == pytest.approx(0.2775, abs=1e-4)
    assert mean_estimate([1]).high is None


def test_score_reads_the_authors_format(cpt, tmp_path):
    def completion(text, reason="stop", thought="hm"):
        return {"text": text, "reasoning_content": thought, "tokens": 10, "finish_reason": reason}

    answered = [completion(box(70)), completion("", "length", box(70))]
    questions = [
        {"answer": 70, "completions": answered, "latency_summary_sec": {"total_latency_sec": 8}},
        {"correct_choice": "A", "completions": [completion('{"answer": "A"}')] * 2},
    ]
    for index, question in enumerate(questions):
        (tmp_path / f"{index}.json").write_text(json.dumps({"question": "?", **question}))
    metrics = json.loads(cpt("score", tmp_path, "--json").out)
    names = ("pass_at_1", "majority_vote", "generated_tokens", "latency")
    assert [metrics[name]["mean"] for name in names] == [0.75, 1, 20, 8]
