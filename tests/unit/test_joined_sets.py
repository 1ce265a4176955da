"""Several sets of problems as one dataset."""

import datasets
import pytest

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.problems.loading import count_problems, load_problems
from tests.support.command import results_in, write_problems

CONTESTS = ["aime24", "aime25", "aime26", "hmmt24", "hmmt25"]


@pytest.fixture
def two(tmp_path):
    sizes = {"long": 3, "short": 1}
    files = {name: write_problems(tmp_path / f"{name}.jsonl", n) for name, n in sizes.items()}
    return [f"+dataset.parts.{name}.path={file}" for name, file in files.items()]


def ids(*keys):
    return [problem.id for problem in load_problems(load_settings(keys).dataset)]


def test_contests_are_the_five_presets(monkeypatch):
    def load(hub_id, *_, **__):
        return [{"problem": f"{hub_id} {n}?", "answer": n} for n in range(30)]

    monkeypatch.setattr(datasets, "load_dataset", load)
    dataset = load_settings(["dataset=contests"]).dataset
    problems = load_problems(dataset)
    assert len({problem.id for problem in problems}) == count_problems(dataset) == 150
    for name, problem in zip(CONTESTS, problems, strict=False):
        hub_id = load_settings([f"dataset={name}"]).dataset.hub_id
        assert (problem.id, problem.question) == (f"{name}/1", f"{hub_id} 0?")


def test_parts_are_taken_in_turn_and_may_have_limits(two):
    assert ids(*two) == ["long/p0", "short/p0", "long/p1", "long/p2"]
    assert ids(*two, "+dataset.parts.long.limit=1") == ["long/p0", "short/p0"]
    assert ids(*two, "dataset.parts.long=null") == ["short/p0"]
    assert count_problems(load_settings([*two, "dataset=contests"]).dataset) == 154
    assert load_settings(two).dataset.label == "long + short"


def test_a_file_wins_over_the_parts(tmp_path):
    assert ids("dataset=contests", f"dataset.path={write_problems(tmp_path / 'a.jsonl', 1)}") == [
        "p0"
    ]


def test_advice_on_a_part_names_keys_that_work(tmp_path):
    (tmp_path / "a.csv").write_text("id,question,answer\n1,Why?,2\n1,How?,3\n")
    part = f"+dataset.parts.mine.path={tmp_path / 'a.csv'}"
    with pytest.raises(CptError, match="in the part mine: ") as refused:
        ids(part)
    advice = str(refused.value).rpartition("add ")[2].replace("'", "")
    assert ids(part, advice) == ["mine/1", "mine/2"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["+dataset.parts.a=a.csv"], r"needs \+dataset.parts.a.path=FILE"),
        (["+dataset.parts.a.limit=3"], r"needs \+dataset.parts.a.path=FILE"),
        (["+dataset.parts.a=null"], "every part is null"),
        (["+dataset.parts.a.path=a", "+dataset.parts.a.pth=b"], "unknown key dataset.parts.0.pth"),
        (["dataset=aime25", "+dataset.parts.a.path=a.csv"], "parts or hub_id"),
    ],
)
def test_a_wrong_part_is_refused(keys, cause):
    with pytest.raises(CptError, match=cause):
        load_settings(keys)


def test_a_run_on_joined_sets_resumes_with_a_further_part(cpt, small, two, tmp_path):
    keys = [*small, "method=parallel", "branches=2", "max_tokens=16"]
    assert cpt("run", *keys, two[0]).code == 0
    assert cpt("run", *keys, *two).code == 0
    solved = [result["id"] for result in results_in(tmp_path / "run")]
    assert solved == ["long/p0", "long/p1", "long/p2", "short/p0"]
    assert RunReader(tmp_path / "run").settings().dataset == load_settings(two).dataset
