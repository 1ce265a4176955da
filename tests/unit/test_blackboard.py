import numpy as np
import pytest

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.parsers import read_notes
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.errors import CptError
from cpt_sgl.prompts import Prompts
from experiments.support.workload import unrelated_vectors
from tests.support.scripted import Model, settings_for, solve

CORRECTIONS = [
    ("n must be even", "n must be odd"),
    ("The sum of the roots is 12", "The sum of the roots is 21"),
    ("f(x) > 0", "f(x) < 0"),
    ("The triangle is isosceles", "The triangle is not isosceles"),
]


@pytest.fixture(scope="module")
def minilm():
    return Embedder("demo:minilm", "cpu")


@pytest.mark.parametrize(
    ("answer", "cut_off", "expected"),
    [
        (
            "- (type=pitfall) a\n- (type=insight) b\n[/BB_WRITE]\n- c",
            False,
            ["pitfall a", "insight b"],
        ),
        ("- f(x) is odd\n- (a+b) is 3\n", False, ["insight f(x) is odd", "insight (a+b) is 3"]),
        ("- (type=insight) whole\n- (type=insight) cut of", True, ["insight whole"]),
        ("- (type=insight) two\n  lines\n", False, ["insight two lines"]),
        ("Nothing new.\n-3 is a root\n[/BB_WRITE]", False, []),
    ],
)
def test_parsing_notes(answer, cut_off, expected):
    notes = read_notes("whole", answer, Prompts().reply_tags, cut_off=cut_off)
    assert [f"{d.kind} {d.text}" for d in notes] == expected


def drafts(*texts):
    return [(0, Draft("insight", text)) for text in texts]


def test_a_step_is_embedded_in_one_batch_and_duplicates_point_to_their_twin():
    batches = []
    pool = Pool(lambda texts: batches.append(texts) or unrelated_vectors(texts), threshold=1.0)
    assert [pool.admit(drafts("a", "b", "a"), 0), pool.admit(drafts("c", "b"), 1)] == [2, 1]
    assert [note.merged_into for note in pool.notes] == [None, None, 0, None, 1]
    assert len(batches) == 2


@pytest.mark.parametrize("pair", CORRECTIONS)
def test_a_correction_is_a_duplicate_only_by_the_paper_s_rule(minilm, pair):
    assert Pool(minilm, 0.75).admit(drafts(*pair), 0) == 1
    pool = settings_for().method.new_pool(minilm)
    assert (pool.admit(drafts(*pair, pair[1]), 0), pool.counted) == (2, [0])
    assert pool.notes[2].merged_into == 1


@pytest.mark.parametrize("name", ["yardstick", "authors"])
def test_the_paper_s_methods_keep_its_rule(minilm, name):
    pool = settings_for(f"method={name}").method.new_pool(minilm)
    assert pool.admit(drafts(*CORRECTIONS[0]), 0) == 1


@pytest.mark.parametrize(
    ("first", "second", "is_kept"),
    [
        ("The triangle ABC is isosceles.", "The triangle ABC is equilateral.", True),
        ("a = 3 and b = 4", "a = 4 and b = 3", True),
        ("p divides q", "q divides p", True),
        ("x = 3", "x = -3", True),
        ("It has three roots.", "It has four roots.", True),
        ("So (x - 1)^2 (x + 2) = 4.", "So (x^2 - 2x + 1)(x + 2) = 4.", True),
        ("ผลรวมของมุมภายใน", "จำนวนเฉพาะทุกตัว", True),
        ("Сумма не делится", "Сумма делится", True),
        ("ผลรวมของมุมภายใน", "ผลรวมของมุมภายใน", False),
        ("x² ≤ 4 · y", r"\(x^2 \leq 4 \cdot y\)", False),
        ("It has three roots.", "It has 3 roots.", False),
        ("There are 1,000 cases.", "There are 1000 cases.", False),
    ],
)
def test_of_notes_that_embed_alike_one_that_says_more_is_kept(first, second, is_kept):
    pool = Pool(lambda texts: np.ones((len(texts), 2), np.float32), 0.75, keep_new_facts=True)
    assert pool.admit(drafts(first, second), 0) == 1 + is_kept


def test_a_kept_note_reaches_the_board_and_leaves_the_schedule_as_it_was():
    def run(keeps):
        model = Model(["a" * 99] * 2, lambda branch, step: [f"The sum is {step}{branch}"])
        keys = ("branches=2", "max_tokens=60", "method.step_tokens=10", "method.schedule.window=1")
        settings = settings_for(*keys, "method.schedule.tau_stop=0", f"method.pool.{keeps}")
        _, trace = solve(model, settings, embed=lambda t: np.ones((len(t), 2), np.float32))
        return [(s.phase, s.admitted - s.uncounted) for s in trace.steps[:4]], model.prompt(
            "sampling", 3, 0
        )

    (ours, board), (papers, its_board) = run("keep_new_facts=true"), run("keep_new_facts=false")
    assert ours == papers
    assert "The sum is 21" in board and "The sum is 21" not in its_board


def test_a_paraphrase_is_merged(minilm):
    pool = Pool(minilm, 0.75, keep_new_facts=True)
    assert pool.admit(drafts("The sum of the roots is 12", "The roots sum to 12"), 0) == 1


@pytest.mark.slow
def test_a_model_that_cannot_embed_is_refused_without_a_traceback(tiny_qwen):
    with pytest.raises(CptError, match=r"cannot load .* padding token"):
        Embedder(str(tiny_qwen), "cpu")
