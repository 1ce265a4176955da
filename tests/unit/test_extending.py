"""The examples of docs/extending.md, from a package outside ours."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.extend import Delivery, Extractor, Layout
from cpt_sgl.folder.reader import find_runs
from tests.support.command import json_lines, rows
from tests.support.scripted import Model, settings_for, solve

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
FILES = dict(re.findall(r"```(?:python|yaml)\n# (\S+)\n(.*?)```", PAGE, re.DOTALL))
LAYOUT, EXTRACTOR, METHOD = (shlex.split(c) for c in re.findall(r"```sh\ncpt (.*)\n```", PAGE))
FIXED = ("branches=2", "max_tokens=40", "method.step_tokens=10", "method.schedule.start_step=1")
HERE = "these_tests"


class Faulty(Layout):
    placement: str = "prefix"
    branch: int = 0
    note: int = 0

    def deliver(self, pool, branches, sampler):
        return [Delivery(self.placement, [self.branch], [self.note])]


class BoardThenGrafts(Layout):
    grafts = True
    _has_board: bool = False

    def deliver(self, pool, branches, sampler):
        placement, self._has_board = "graft" if self._has_board else "prefix", True
        return [Delivery(placement, branches, [len(pool) - 1])]


class Reminding(Extractor):
    def request(self, reasoning):
        return reasoning.fork(f"Not again: {[note.text for note in reasoning.earlier]}")


def forget_the_package():
    for name in [name for name in sys.modules if name.startswith("my_lab")]:
        del sys.modules[name]


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    for name, text in {"my_lab/__init__.py": "", **FILES}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, HERE, sys.modules[__name__])
    yield
    forget_the_package()


def play(*overrides):
    model = Model(["abcd" * 20, "efgh" * 20], lambda branch, step: [f"N{step}{branch}"])
    return model, *solve(model, settings_for(*FIXED, *overrides))


def test_the_examples_run_resume_and_are_reported_without_their_package(cpt, small, tmp_path):
    small = [*small, "dataset.limit=1"]
    assert cpt(*LAYOUT, *small).code == 0
    assert cpt(*METHOD, *small).code == 0
    latest = [*EXTRACTOR, *small, "output_dir=run/latest"]
    assert cpt(*latest).code == 0
    assert cpt(*latest, "repeats=2").code == 0
    assert "instructions='Other'" in cpt(*latest, "method.extractor.instructions=Other").err
    assert "method.every was 64, now 9" in (
        cpt(
            *METHOD[:3],
            "method=straw_poll",
            *small,
            "method.every=9",
            "output_dir='run/method=straw_poll'",
        ).err
    )
    (poll,) = find_runs(tmp_path / "run" / "method=straw_poll")
    assert ["Current guesses" in i.text for i in poll.trace("apples", 0).insertions] == [True] * 4

    forget_the_package()
    (tmp_path / "my_lab" / "__init__.py").write_text("open('imported', 'w'); raise SystemExit")
    assert cpt("score", "run").out.count("0 changed") == 5
    assert cpt("report", "run").code == 0
    shown = {row["run"][:42]: row["results"] for row in rows(tmp_path / "run/report/runs.csv")}
    assert shown == {
        "cpt my_lab.layouts.Newest + fork, K=4": "1",
        "cpt per_branch + fork, K=4": "1",
        "cpt prefix + my_lab.extractors.LatestChunk": "2",
        "parallel, K=4": "1",
        "straw_poll, K=4": "1",
    }
    assert not (tmp_path / "imported").exists()


def test_the_example_layout_decides_each_board():
    model, *_ = play("method.layout={_target_:my_lab.layouts.Newest,keep:2}")
    boards = [re.findall(r"N\d\d", model.prompt("sampling", 3, branch)) for branch in (0, 1)]
    assert boards == [["N11", "N21"], ["N10", "N20"]]


def test_the_example_extractor_sees_the_latest_chunk_alone():
    model, *_ = play("hydra.searchpath=[file://conf]", "experiment=latest")
    assert "Latest reasoning:\nghefghefgh<|im_end|>" in model.prompt("extraction", 1, 1)


def test_a_plugged_in_fork_follows_the_branch_s_context():
    model, *_ = play(f"method.extractor={HERE}.Reminding")
    added = model.prompt("extraction", 1, 0).removeprefix(model.prompt("sampling", 1, 0))
    assert added.startswith("cdabcdabcd<|im_end|>\n<|im_start|>user\nNot again: ['N00']")


def test_grafts_after_a_board_take_their_kv_from_behind_that_board():
    model, *_ = play(f"method.layout={HERE}.BoardThenGrafts")
    prompt = next(c.prompt for c in model.calls if c.prompt.grafts.spans)
    ((start, end),), source = prompt.grafts.spans, prompt.grafts.source
    assert start == source + 20
    assert prompt.tokens[:source] + prompt.tokens[start:end] in [
        c.prompt.tokens for c in model.calls
    ]


def test_a_plugged_in_layout_is_priced_as_itself(cpt):
    sizes = ["branches=4", "method.board_size=32", "--json"]
    lines = json_lines(cpt("estimate", "method.layout=my_lab.layouts.Newest", *sizes).out)
    prefill = {line["name"]: line["flops"]["paper"]["prefill"] for line in lines}
    # Like `per_branch`, it gives each branch a new board of 32 notes in every broadcast.
    assert prefill["my_lab.layouts.Newest + fork"] == pytest.approx(
        prefill["per_branch + fork"], 0.1
    )
    assert prefill["my_lab.layouts.Newest + fork"] > 5 * prefill["append + fork"]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ("method.layout=my_lab.nowhere.Newest", "cannot import my_lab.nowhere.Newest"),
        ("method.layout=os.system", "no subclass of cpt_sgl.extend.Layout"),
        ("method.extractor=cpt_sgl.extend.Extractor", "does not define request"),
        ("method.layout={_target_:my_lab.layouts.Newest,kep:2}", "unknown key method.layout.kep"),
        ("method.extractor=my_lab.extractors.LatestChunk", "instructions: Field required"),
        ("method.layout={keep:2}", "a mapping with _target_"),
        ("+method._target_=my_lab.methods.StrawPoll", "a name of its own"),
    ],
)
def test_a_wrong_choice_is_refused_with_its_cause(wrong, message):
    with pytest.raises(CptError, match=message):
        settings_for(wrong)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("placement:top", "unknown placement"),
        ("placement:graft", "grafts = True"),
        ("branch:2", "not given"),
        ("note:-1", "no position in the pool"),
    ],
)
def test_a_wrong_delivery_fails_the_problem(option, message):
    with pytest.raises(CptError, match=message):
        play(f"method.layout={{_target_:{HERE}.Faulty,{option}}}")
