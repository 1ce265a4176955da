"""Run folders that earlier releases wrote: they open, and resume if their rules still hold."""

import shutil

import pytest
import yaml

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.folder.resume import binding_settings
from cpt_sgl.prompts import Prompts
from tests.support.command import FORMAT_1, lines_in, variant
from tests.support.proxy import proxy
from tests.support.scripted import chat_for

# What each released commit wrote for `model=demo dataset.limit=1` and these keys.
RELEASES = FORMAT_1.with_name("releases")
AS_BEGUN = ("branches=2", "max_tokens=64", "method.step_tokens=32", "method.extractor=fork")
# Without the mark of the latest chunk, they follow no rule that was replaced.
SIZES = (*AS_BEGUN, "method.extraction.mark_new_part=false")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def begun_by(folder, tiny_qwen):
    def copy(commit, marks_chunks=False):
        shutil.copytree(RELEASES / commit, folder)
        for path in (folder / "config.yaml", folder / "summary.json"):
            text = path.read_text().replace("demo:smollm2", str(tiny_qwen))
            path.write_text(text if marks_chunks else text.replace("part: true", "part: false"))
        return RunReader(folder)

    return copy


@pytest.mark.slow
def test_a_folder_of_format_1_opens_whole(cpt, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    run = RunReader(folder)
    (result,) = run.results()
    trace = run.trace(result.id, result.repeat)
    assert (result.id, len(result.branches), run.settings().method.layout) == (
        "apples",
        2,
        "append",
    )
    assert sum(r.cached_tokens for r in trace.requests) == result.usage.cached_tokens
    assert all([trace.notes, trace.insertions, trace.steps[1].broadcasts])
    assert "0 changed" in cpt("score", folder).out
    assert cpt("report", folder).code == 0
    same = ["model=demo", "branches=2", "method.layout=append", "dataset.limit=1"]
    same += [*AS_BEGUN[2:], "max_tokens=128", f"output_dir={folder}"]
    assert cpt("run", *same).code == 0
    assert "where notes enter a branch's text has changed" in cpt("run", *same, "repeats=2").err


@pytest.mark.slow
def test_an_unfinished_run_of_format_1_goes_on_as_it_began(
    cpt, small, tiny_qwen, scripted_url, folder, tmp_path
):
    variant(folder, model__path=str(tiny_qwen), method__layout="prefix")
    with proxy(scripted_url) as seen:
        for limit in (2, 3):
            same = ["branches=2", "max_tokens=128", *AS_BEGUN[2:], f"server.url={seen.url}"]
            assert cpt("run", *small, *same, f"dataset.limit={limit}").code == 0
    sent = "".join(chat_for().decode(body.get("input_ids", ())) for body in seen.bodies)
    assert lines_in(folder) == 3
    assert "[BB_WRITE]" in sent
    assert "only from the last" not in sent
    assert Prompts(edition=1)["distiller"] + "<|im_end|>" in sent
    assert Prompts()["worker"] not in sent
    (tmp_path / "note.txt").write_text("* {text}")
    assert "note.txt has changed" in cpt("run", *small, *same, f"prompts_dir={tmp_path}").err
    assert "model.date was None, now 2030" in cpt("run", *small, *same, "model.date=2030-01-01").err


@pytest.mark.slow
def test_a_run_of_the_second_edition_keeps_its_prompts_and_parser(cpt, small, scripted_url, folder):
    # A fork is sent the instructions for notes in one piece.
    small = [*small, "method.extractor=fork"]
    old = ["prompts_edition=2", "method.extraction.parser=tolerant"]
    assert cpt("run", *small, *old, "dataset.limit=1").code == 0
    assert "prompts_edition was 2, now 3" in cpt("run", *small).err
    # Its release had these values as its defaults, and lacked this key.
    config = yaml.safe_load((folder / "config.yaml").read_text())
    del config["server"]["cpu_weights"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with proxy(scripted_url) as seen:
        for limit in (2, 3):
            assert cpt("run", *small, f"server.url={seen.url}", f"dataset.limit={limit}").code == 0
    sent = "".join(chat_for().decode(body.get("input_ids", ())) for body in seen.bodies)
    assert Prompts(edition=2)["distiller"] in sent and Prompts()["distiller"] not in sent
    assert (lines_in(folder), RunReader(folder).settings().method.extraction.parser) == (
        3,
        "tolerant",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("commit", "edition", "parser"),
    [
        ("1b43726", 1, "legacy"),
        ("b4e90bb", 1, "legacy"),
        ("9a727a4", 1, "legacy"),
        ("6cab25a", 2, "tolerant"),
    ],
)
def test_a_run_of_each_release_resumes_twice_with_its_own_settings(
    cpt, small, scripted_url, begun_by, commit, edition, parser
):
    run = begun_by(commit)
    before = binding_settings(run.settings())
    with proxy(scripted_url) as seen:
        for limit in (2, 3):
            done = cpt("run", *small, *SIZES, f"server.url={seen.url}", f"dataset.limit={limit}")
            assert done.code == 0, done.err
    sent = "".join(chat_for().decode(body.get("input_ids", ())) for body in seen.bodies)
    assert Prompts(edition=edition)["distiller"] in sent
    assert lines_in(run.path) == 3
    extraction = run.settings().method.extraction
    assert (extraction.parser, extraction.mark_new_part) == (parser, False)
    assert binding_settings(run.settings()) == before


@pytest.mark.slow
def test_a_run_under_a_replaced_rule_gets_no_results_under_the_new_one(cpt, small, begun_by):
    run = begun_by("6cab25a", marks_chunks=True)
    same = [*small, *AS_BEGUN, "method.extraction.mark_new_part=true"]
    assert cpt("run", *same, "dataset.limit=1").code == 0
    refusal = cpt("run", *same, "dataset.limit=2").err
    assert "the mark of the latest chunk has changed since. Finish it with release" in refusal
    assert lines_in(run.path) == 1


@pytest.mark.slow
@pytest.mark.parametrize("edition", [2, 3])
@pytest.mark.parametrize("place", ["command line", "experiment", "search path", "primary config"])
def test_a_setting_that_the_user_chose_is_refused_even_at_today_s_default(
    cpt, small, begun_by, tmp_path, place, edition
):
    begun_by("9a727a4")
    (tmp_path / "experiment").mkdir()
    setting = f"prompts_edition: {edition}"
    (tmp_path / "experiment" / "mine.yaml").write_text(f"# @package _global_\n{setting}")
    (tmp_path / "own.yaml").write_text(f"defaults: [config, _self_]\n{setting}")
    words = {
        "command line": [f"prompts_edition={edition}"],
        "experiment": ["--config-dir", tmp_path, "experiment=mine"],
        "search path": [f"hydra.searchpath=['file://{tmp_path}']", "experiment=mine"],
        "primary config": ["--config-dir", tmp_path, "--config-name", "own"],
    }[place]
    assert f"prompts_edition was 1, now {edition}" in cpt("run", *small, *SIZES, *words).err


@pytest.mark.slow
def test_a_key_in_the_user_s_own_group_or_in_a_mapping_is_chosen_too(
    cpt, small, begun_by, tmp_path
):
    begun_by("9a727a4")
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "mine.yaml").write_text("# @package method.extraction\nparser: whole")
    for words in (["-cd", tmp_path, "+more=mine"], ["method.extraction={parser:whole}"]):
        assert "parser was legacy, now whole" in cpt("run", *small, *SIZES, *words).err


def test_another_preset_of_ours_is_no_default(cpt, small, begun_by):
    begun_by("9a727a4")
    same_layout = ["method=authors", "method.layout=prefix"]
    assert "method.verbatim was False, now True" in cpt("run", *small, *SIZES, *same_layout).err


@pytest.mark.slow
def test_a_sweep_s_job_resumes_beside_a_new_one(cpt, small, begun_by, folder, tmp_path):
    begun_by("b4e90bb")
    (root := tmp_path / "sweep").mkdir()
    folder.rename(root / "seed=0")
    assert cpt("run", "-m", *small, *SIZES, "seed=0,1", f"output_dir={root}").code == 0
    old, new = (RunReader(root / f"seed={seed}").settings() for seed in (0, 1))
    assert (old.prompts_edition, new.prompts_edition, new.inherited) == (1, 3, ())


def test_a_later_format_is_refused(cpt, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "new")
    (folder / "summary.json").write_text('{"format_version": 99}')
    assert "upgrade cpt_sgl" in cpt("score", folder).err
