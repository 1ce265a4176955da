"""Run folders that earlier releases wrote: they open, and resume if their rules still hold."""

import json
import shutil

import pytest
import yaml

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.prompts import Prompts
from tests.support.command import FORMAT_1, lines_in, results_in, rows

# What each released commit wrote for `model=demo dataset.limit=1` and these keys.
RELEASES = FORMAT_1.with_name("releases")
SIZES = ("branches=2", "max_tokens=64", "method.step_tokens=32")
FORK = (*SIZES, "method.extractor=fork")
COMMANDS = {
    "1b43726": FORK,
    "b4e90bb": FORK,
    "9a727a4": FORK,
    "6cab25a": FORK,
    "2127c83": (
        *SIZES,
        "ask_for_box=false",
        "method=authors",
        "method.extraction.mark_new_part=true",
    ),
    "cca0574": (*FORK, "ask_for_box=false"),
}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def begun_by(folder, tiny_qwen):
    def copy(commit, *edits):
        """`edits` are pairs of a text in the config, and what it would have been instead."""
        shutil.copytree(RELEASES / commit, folder)
        for path in (folder / "config.yaml", folder / "summary.json"):
            text = path.read_text().replace("demo:smollm2", str(tiny_qwen))
            for old, new in edits:
                text = text.replace(old, new)
            path.write_text(text)
        return RunReader(folder)

    return copy


def files_of(folder):
    paths = (path for path in folder.rglob("*.*") if not path.name.startswith("."))
    return {path.name: path.read_bytes() for path in paths}


def holds(whole, part):
    """Tells whether every value of `part` is in `whole`, at the same place."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [FORMAT_1, *map(RELEASES.joinpath, COMMANDS)], ids=lambda p: p.name
)
def test_a_released_folder_opens_whole(cpt, folder, source):
    run = RunReader(shutil.copytree(source, folder))
    (result,), (stored,) = run.results(), results_in(folder)
    trace = run.trace(result.id, result.repeat)
    assert holds(result.model_dump(mode="json"), stored)
    assert holds(trace.model_dump(mode="json"), json.loads(run.trace_path("apples", 0).read_text()))
    delivered = [step for step in trace.steps if step.broadcasts]
    assert result.broadcasts == len(delivered)
    for command in (["score"], ["report"], ["estimate", "--from"]):
        assert (done := cpt(*command, folder)).code == 0, done.err


@pytest.mark.parametrize(
    ("commit", "parser", "date"),
    [("1b43726", "legacy", "None"), ("6cab25a", "tolerant", "2026-01-01")],
)
def test_a_folder_keeps_the_values_that_its_release_had(commit, parser, date):
    settings, retired = RunReader(RELEASES / commit).config()
    assert retired["method.extraction.parser"] == parser
    assert (str(settings.model.date), settings.method.pool.keep_new_facts) == (date, False)


@pytest.mark.slow
def test_a_report_tells_runs_under_different_rules_apart(cpt, tmp_path):
    for commit in ("9a727a4", "6cab25a"):
        shutil.copytree(RELEASES / commit, tmp_path / commit)
    assert cpt("report", tmp_path).code == 0
    table = str(rows(next(tmp_path.rglob("runs.csv"))))
    assert "parser=legacy" in table and "parser=tolerant" in table


@pytest.mark.slow
@pytest.mark.parametrize("commit", COMMANDS)
def test_the_command_of_a_finished_run_leaves_its_record_as_it_is(cpt, small, begun_by, commit):
    run = begun_by(commit)
    before = files_of(run.path)
    done = cpt("run", *small, *COMMANDS[commit], "dataset.limit=1")
    assert done.code == 0, done.err
    after = files_of(run.path)
    assert all(after[name] == before[name] for name in ("config.yaml", "results.jsonl"))
    assert (
        "seed was 0, now 1"
        in cpt("run", *small, *COMMANDS[commit], "dataset.limit=1", "seed=1").err
    )


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["2127c83", "cca0574"])
def test_a_run_whose_rules_still_hold_resumes_twice(cpt, small, begun_by, commit):
    run = begun_by(commit, ('"dtype": "float32"', '"dtype": null'))
    for limit in (2, 3):
        done = cpt("run", *small, *COMMANDS[commit], f"dataset.limit={limit}")
        assert done.code == 0, done.err
    assert lines_in(run.path) == 3
    prompt_set = "authors" if commit == "2127c83" else "default"
    assert run.prompts()["distiller"] == Prompts(prompt_set=prompt_set)["distiller"]


@pytest.mark.parametrize(
    ("commit", "edit", "rule", "release"),
    [
        ("1b43726", (), "model.inspect_template=False", "2127c83"),
        ("b4e90bb", (), "method.extraction.merge_history=False", "2127c83"),
        ("9a727a4", (), "method.extraction.merge_history=False", "2127c83"),
        ("6cab25a", (), "method.extraction.parser=tolerant", "2127c83"),
        ("2127c83", ("parser: authors", "parser: whole"), "an earlier parser", "2127c83"),
        ("2127c83", ("layout: per_branch", "layout: append"), "another place", "2127c83"),
        ("2127c83", ("extractor: transcript", "extractor: fork"), "another mark", "2127c83"),
        ("2127c83", ("dictions: false", "dictions: true"), "method.pool.keep_contra", "2127c83"),
        ("cca0574", ("ask_for_box: false", "ask_for_box: true"), "a forced box", "cca0574"),
        ("cca0574", ("extractor: fork", "extractor: cue"), "an earlier request", "cca0574"),
    ],
)
def test_a_run_under_a_replaced_rule_is_refused_with_the_release_that_can_finish_it(
    cpt, small, begun_by, commit, edit, rule, release
):
    run = begun_by(commit, *filter(None, [edit]))
    before = files_of(run.path)
    refusal = " ".join(cpt("run", *small, *COMMANDS[commit], "dataset.limit=2").err.split())
    assert f"release with {rule}" in refusal and f"Finish it with release {release}" in refusal
    assert files_of(run.path) == before


@pytest.mark.slow
def test_independent_sampling_resumes_although_the_prompts_for_notes_have_changed(
    cpt, small, begun_by
):
    run = begun_by("9a727a4", ("ask_for_box: true", "ask_for_box: false"))
    config = yaml.safe_load(run.config_path.read_text())
    config["method"] = {"name": "parallel", "inject": {"source": None, "share": 1.0}}
    run.config_path.write_text(yaml.safe_dump(config))
    keys = ["method=parallel", *SIZES[:2], "ask_for_box=false", "dataset.limit=2"]
    assert (done := cpt("run", *small, *keys)).code == 0, done.err
    assert lines_in(run.path) == 2


@pytest.mark.slow
def test_a_folder_holds_its_prompts_also_when_their_files_are_gone(cpt, small, folder, tmp_path):
    (own := tmp_path / "own").mkdir()
    (own / "distiller.txt").write_text("List facts.")
    assert cpt("run", *small, f"prompts_dir={own}", "dataset.limit=1").code == 0
    shutil.rmtree(own)
    stored = json.loads((folder / "prompts.json").read_text())["texts"]
    assert (stored["distiller"], stored["worker"]) == ("List facts.", Prompts()["worker"])
    assert RunReader(folder).prompts()["distiller"] == "List facts."
    assert "distiller.txt has changed" in cpt("run", *small, "dataset.limit=2").err


def test_a_later_format_is_refused(cpt, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "new")
    (folder / "summary.json").write_text('{"format_version": 99}')
    assert "upgrade cpt_sgl" in cpt("score", folder).err
