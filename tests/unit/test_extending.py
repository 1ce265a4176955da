"""The examples of docs/extending.md, from a package outside ours."""

import re
import shlex
import sys
import threading
from pathlib import Path

import pytest
from pydantic import PrivateAttr

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.extend import Delivery, Extractor, Layout
from cpt_sgl.folder.reader import find_runs
from tests.support.command import json_lines, rows
from tests.support.scripted import Model, settings_for, solve

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
# Each file exactly as printed, with the comment that names it.
_BLOCK = r"```(?:python|yaml)\n((?:# @package .*?\n)?# (\S+)\n.*?)```"
FILES = {name: text for text, name in re.findall(_BLOCK, PAGE, re.DOTALL)}
LAYOUT, EXTRACTOR, METHOD, ON_CPT, VERIFIER, FORKING, PROGRAM = (
    shlex.split(c) for c in re.findall(r"```sh\ncpt (.*)\n```", PAGE)
)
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


class Returning(Layout):
    code: str

    def deliver(self, pool, branches, sampler):
        return eval(self.code)


class Locked(Extractor):
    _shared = threading.Lock()
    _own: object = PrivateAttr(default_factory=threading.Lock)
    _calls: int = 0

    def request(self, reasoning):
        with self._shared, self._own:
            self._calls += 1
            return reasoning.fork(f"Call {self._calls}.")


class Broken(Extractor):
    def request(self, reasoning):
        return {}["missing"]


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


@pytest.mark.slow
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
            "method=prune",
            *small,
            "method.every=9",
            "output_dir='run/method=prune'",
        ).err
    )
    (pruning,) = find_runs(tmp_path / "run" / "method=prune")
    assert [r.purpose for r in pruning.trace("apples", 0).requests].count("summary") == 12

    forget_the_package()
    (tmp_path / "my_lab" / "__init__.py").write_text("open('imported', 'w'); raise SystemExit")
    assert cpt("score", "run").out.count("0 changed") == 5
    assert cpt("report", "run").code == 0
    shown = {row["run"][:42]: row["results"] for row in rows(tmp_path / "run/report/runs.csv")}
    assert shown == {
        "cpt my_lab.layouts.Newest + cue, K=4": "1",
        "cpt per_branch + cue, K=4": "1",
        "cpt prefix + my_lab.extractors.LatestChunk": "2",
        "parallel, K=4": "1",
        "prune, K=4": "1",
    }
    assert not (tmp_path / "imported").exists()


@pytest.mark.slow
def test_the_example_program_is_priced_and_reported(cpt, small, tmp_path):
    assert (done := cpt(*PROGRAM, *small, "dataset.limit=1", "--report")).code == 0, done.err
    (run,) = find_runs(tmp_path / "run")
    (result,), requests = run.results(), run.trace("apples", 0).requests
    # The question is cached once, before four drafts and the verdict.
    assert [request.purpose for request in requests] == ["warmup"] + ["sampling"] * 5
    assert result.usage.completion_tokens == sum(branch.tokens for branch in result.branches)
    assert result.conclusion.answer and result.flops.exact.computed > 0


@pytest.mark.slow
def test_the_example_verifier_runs_and_its_refusals_are_reported(cpt, small, tmp_path):
    assert (done := cpt(*VERIFIER, *small, "dataset.limit=1", "--report")).code == 0, done.err
    refused = find_runs(tmp_path / "run")[0].trace("apples", 0).refused
    listed = rows(tmp_path / "run/report/notes.csv")
    # The scripted model never says yes.
    assert [(row["text"], row["refused"]) for row in listed] == [(n.text, "True") for n in refused]
    assert refused[0].text in (tmp_path / "run/report/index.html").read_text()


def test_the_example_method_stops_who_stays_in_a_minority():
    class Guessing(Model):
        def aside(self, prompt):
            # Branch 3 strays once, and branch 2 for good.
            return "9}" if prompt.branch == 2 or (prompt.branch, prompt.step) == (3, 1) else "42}"

    keys = ("hydra.searchpath=[file://conf]", "method=prune", "method.every=10", "branches=5")
    texts = ["." * 35 + rf"\boxed{{{answer}}}" for answer in (42, 42, 9, 42, 42)]
    result, _ = solve(Guessing(texts), settings_for(*keys))
    assert [(b.finish_reason, b.tokens) for b in result.branches][1:3] == [
        ("stop", 46),
        ("stopped", 20),
    ]
    assert [vote.branches for vote in result.votes] == [[0, 1, 3, 4]]
    unpruned = Score.of(solve(Model(texts), settings_for("method=parallel", "branches=5"))[0])
    metrics = summarise([Score.of(result), unpruned])
    assert (metrics.pass_at_k, metrics.majority_vote.mean) == ({}, 1)


@pytest.mark.slow
def test_the_example_on_top_of_cpt_drops_who_found_nothing(cpt, small):
    assert cpt(*ON_CPT, *small, "dataset.limit=1", "method.pool.embedder=demo:minilm").code == 0
    keys = ("hydra.searchpath=[file://conf]", "method=drop_followers", "method.step_tokens=10")
    model = Model(
        ["." * 55 + r"\boxed{42}"] * 3, lambda branch, step: ["a note"] if branch == 1 else []
    )
    result, _ = solve(model, settings_for(*keys, "branches=3"))
    assert [branch.tokens for branch in result.branches] == [40, 66, 40]


def test_an_extractor_may_hold_locks_and_does_not_see_the_trial_call():
    model, *_ = play(f"method.extractor={HERE}.Locked", "branches=1")
    assert "Call 1." in model.prompt("extraction", 0, 0)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (
            f"layout={{_target_:{HERE}.Returning,code:None}}",
            "Returning.deliver .* returned NoneType",
        ),
        (f"layout={{_target_:{HERE}.Returning,code:pool}}", "returned list of Note"),
        (
            f"layout={{_target_:{HERE}.Returning,code:'Delivery(\"prefix\",[0],[0])'}}",
            "returned Delivery",
        ),
        (
            f"layout={{_target_:{HERE}.Returning,code:'[Delivery(\"prefix\",0,[0])]'}}",
            "Returning must list",
        ),
        (
            f"layout={{_target_:{HERE}.Returning,code:'1/0'}}",
            "Returning.deliver raised ZeroDivision",
        ),
        (f"extractor={HERE}.Broken", r'(?s)Broken.request raised KeyError.*\{\}\["missing"\]'),
    ],
)
def test_a_layout_s_or_an_extractor_s_mistake_is_named(key, message):
    with pytest.raises(CptError, match=message):
        play(f"method.{key}")


def test_the_example_layout_decides_each_board():
    model, *_ = play("method.layout={_target_:my_lab.layouts.Newest,keep:2}")
    boards = [re.findall(r"N\d\d", model.prompt("sampling", 3, branch)) for branch in (0, 1)]
    assert boards == [["N11", "N21"], ["N10", "N20"]]


def test_the_example_extractor_sees_the_latest_chunk_alone():
    model, *_ = play("hydra.searchpath=[file://conf]", "experiment=latest")
    assert "Latest reasoning:\nghefghefgh<|im_end|>" in model.prompt("extraction", 1, 1)


def test_an_own_fork_follows_the_branch_s_context():
    model, *_ = play(f"method.extractor={HERE}.Reminding")
    added = model.prompt("extraction", 1, 0).removeprefix(model.prompt("sampling", 1, 0))
    assert added.startswith("cdabcdabcd<|im_end|>\n<|im_start|>user\nNot again: ['N00']")


def test_grafts_after_a_board_take_their_kv_from_behind_that_board():
    model, *_ = play(f"method.layout={HERE}.BoardThenGrafts")
    prompt = next(c.prompt for c in model.calls if c.prompt.grafts.spans)
    ((start, end),), source = prompt.grafts.spans, prompt.grafts.source
    # Nothing that it wrote ends a thought, so the notes go before all of it.
    assert start == source
    assert prompt.tokens[:source] + prompt.tokens[start:end] in [
        c.prompt.tokens for c in model.calls
    ]


@pytest.mark.slow
def test_an_own_layout_is_priced_as_itself(cpt):
    sizes = ["branches=4", "method.board_size=32", "workload.first_notes=200", "--json"]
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
        ("+method._target_=my_lab.methods.Prune", "a name of its own"),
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


def test_the_example_that_forks_keeps_k_branches_running():
    from my_lab.forking import Survivors

    assert FORKING[-1] == "method=survivors"
    keys = ("method=parallel", "~method.inject", "method.name=survivors", "+method.every=10")
    target = f"+method._target_={Survivors.__module__}.Survivors"
    # A branch with a higher number is surer of its tokens.
    model = Model(["x" * 99] * 5, logprob=lambda branch, at: -1.0 - branch)
    result, _ = solve(model, settings_for(*keys, target, "branches=3", "max_tokens=30"))
    assert [(b.finish_reason, b.tokens, b.forked_from) for b in result.branches] == [
        ("stopped", 10, None),
        ("stopped", 20, None),
        ("length", 30, None),
        ("length", 30, 2),
        ("length", 30, 3),
    ]
