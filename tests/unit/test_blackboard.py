import pytest

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.notes import Draft, parse
from cpt_sgl.blackboard.pool import Pool
from experiments.support.workload import unrelated_vectors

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
        ("- (type=insight) whole\n", True, ["insight whole"]),
        ("- (type=insight) two\n  lines\n", False, ["insight two lines"]),
        ("Nothing new.\n-3 is a root\n[/BB_WRITE]", False, []),
    ],
)
def test_parsing_notes(answer, cut_off, expected):
    assert [f"{d.kind} {d.text}" for d in parse(answer, cut_off=cut_off)] == expected


def drafts(*texts):
    return [(0, Draft("insight", text)) for text in texts]


def test_a_step_is_embedded_in_one_batch_and_duplicates_point_to_their_twin():
    batches = []
    pool = Pool(lambda texts: batches.append(texts) or unrelated_vectors(texts), threshold=1.0)
    assert [pool.admit(drafts("a", "b", "a"), 0), pool.admit(drafts("c", "b"), 1)] == [2, 1]
    assert [note.merged_into for note in pool.notes] == [None, None, 0, None, 1]
    assert len(batches) == 2


@pytest.mark.parametrize("pair", CORRECTIONS)
def test_corrections_are_dropped_by_default_and_kept_on_request(minilm, pair):
    assert Pool(minilm, 0.75).admit(drafts(*pair), 0) == 1
    assert Pool(minilm, 0.75, keep_contradictions=True).admit(drafts(*pair), 0) == 2


def test_paraphrases_merge_even_when_contradictions_are_kept(minilm):
    pool = Pool(minilm, 0.75, keep_contradictions=True)
    assert pool.admit(drafts("The sum of the roots is 12", "The roots sum to 12"), 0) == 1
