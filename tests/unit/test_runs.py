"""Runs, sweeps and resume, through the command, on the scripted server."""

import os
import resource
import shutil
import sys
import threading

import psutil
import pytest

import cpt_sgl
from cpt_sgl.cli.one_search import _show_votes
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.folder.writer import RunFolder
from tests.support.command import (
    fork,
    lines_in,
    results_in,
    summary_of,
    wait_for,
    write_problems,
)
from tests.support.scripted import Model, settings_for, solve


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def quick(small):
    return [*small, "method=parallel"]


def keys_in(folder):
    return sorted((result["id"], result["repeat"]) for result in results_in(folder))


@pytest.mark.slow
def test_a_run_writes_the_documented_folder(cpt, small, folder):
    done = cpt("run", *small, "repeats=2", "concurrency=2")
    assert done.code == 0
    assert "≤ at most: other problems used the server" in done.out
    result, summary = results_in(folder)[0], summary_of(folder)
    assert {"id", "repeat", "answer", "correct", "branches", "usage", "flops", "latency"} <= set(
        result
    )
    assert {"text", "answer", "tokens", "finish_reason"} <= set(result["branches"][0])
    requests = RunReader(folder).trace(result["id"], result["repeat"]).requests
    assert result["usage"]["prompt_tokens"] == sum(r.prompt_tokens for r in requests)
    assert (summary["format_version"], summary["finished"]) == (1, 6)
    assert summary["metrics"]["majority_vote"]["mean"] == pytest.approx(1 / 3)
    assert summary["environments"][0]["versions"]["sglang"] == "0.5.23"


def test_solve_takes_its_question_as_plain_text(cpt, quick, folder):
    question = "If x=${y}, [bold]what's {a,b}? ~+1"
    done = cpt("solve", question, *quick, "--answer", "7")
    assert "Majority: answer 7 (right)" in done.out
    assert results_in(folder)[0]["question"] == question


@pytest.mark.slow
def test_the_python_interface(tiny_qwen, scripted_url):
    overrides = [f"model.path={tiny_qwen}", f"server.url={scripted_url}"]
    result = cpt_sgl.solve("3 + 4?", overrides, answer="7", model="demo", branches=2)
    assert isinstance(result, cpt_sgl.Result)
    assert result.answer == "7"
    assert result.correct is True
    assert len(result.branches) == 2
    with pytest.raises(cpt_sgl.CptError, match="unknown key brnches"):
        cpt_sgl.solve("3 + 4?", brnches=2)


@pytest.mark.slow
def test_more_problems_and_repeats_continue_a_run(cpt, quick, folder):
    cpt("run", *quick, "dataset.limit=1")
    first = (folder / "results.jsonl").read_bytes()
    assert cpt("run", *quick, "repeats=2").code == 0
    assert (folder / "results.jsonl").read_bytes().startswith(first)
    assert len(set(keys_in(folder))) == len(keys_in(folder)) == 6
    assert cpt("run", *quick, "repeats=2", "server.url=http://127.0.0.1:1").code == 0


@pytest.mark.slow
def test_a_changed_setting_prompt_or_dataset_is_refused_by_name(cpt, quick, folder, tmp_path):
    data = write_problems(tmp_path / "a.jsonl", 2)
    command = ["run", *quick, f"dataset.path={data}"]
    cpt(*command)
    before = {file: file.read_bytes() for file in folder.glob("*.*")}
    assert "branches was 4, now 5" in cpt(*command, "branches=5").err
    (tmp_path / "answer_math.txt").write_text("Box it.")
    assert "answer_math.txt has changed" in cpt(*command, f"prompts_dir={tmp_path}").err
    data.write_text(data.read_text().replace("1 + 7", "1 + 8"))
    assert "question of the dataset's problem 'p1'" in cpt(*command).err
    assert {file: file.read_bytes() for file in folder.glob("*.*")} == before


@pytest.mark.slow
@pytest.mark.parametrize("lost", [1, 2, 300])
def test_a_half_written_line_is_mended(cpt, quick, folder, lost):
    cpt("run", *quick)
    keys, path = keys_in(folder), folder / "results.jsonl"
    os.truncate(path, path.stat().st_size - lost)
    assert cpt("run", *quick).code == 0
    assert keys_in(folder) == keys


@pytest.mark.slow
def test_kill_9_and_a_full_disk_lose_nothing(cpt, quick, folder, tmp_path):
    command = ["run", *quick, f"dataset.path={write_problems(tmp_path / 'a.jsonl', 60)}"]

    def limit_file_size():
        sys.stderr = (tmp_path / "errors").open("w", buffering=1)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    cpt(*command, "dataset.limit=1")
    full = fork(*command, before=limit_file_size)
    full.join()
    assert full.exitcode == 1
    assert "cannot write" in (tmp_path / "errors").read_text()
    kept = (folder / "results.jsonl").read_bytes().rpartition(b"\n")[0]
    killed = fork(*command)
    wait_for(lambda: lines_in(folder) > kept.count(b"\n") + 5)
    killed.kill()
    killed.join()
    assert lines_in(folder) < 60
    assert cpt(*command).code == 0
    assert (folder / "results.jsonl").read_bytes().startswith(kept)
    assert keys_in(folder) == sorted((f"p{n}", 0) for n in range(60))


def test_a_second_writer_is_turned_away(cpt, quick, folder):
    with RunFolder(folder):
        assert "another process is writing" in cpt("run", *quick).err


def test_a_folder_of_other_files_is_not_overwritten(cpt, quick, folder):
    folder.mkdir()
    (folder / "config.yaml").write_text("mine")
    assert "is not a run folder" in cpt("run", *quick).err
    assert (folder / "config.yaml").read_text() == "mine"


@pytest.mark.slow
def test_a_sweep_resumes_and_may_grow(cpt, quick, folder):
    cpt("run", "-m", *quick, "branches=2,3")
    before = (folder / "branches=3" / "results.jsonl").read_bytes()
    done = cpt("run", "-m", *quick, "branches=1,3,2")
    assert done.out.startswith("This sweep has 3 jobs, 9 problem runs; 3 are left, with 3 branches")
    assert "2 problem runs left, about" in done.err
    assert "tokens prefilled" in done.out
    assert (folder / "branches=3" / "results.jsonl").read_bytes() == before
    assert [run.summary().finished for run in find_runs(folder)] == [3, 3, 3]


@pytest.mark.slow
def test_a_sweep_under_joblib(quick, folder):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = fork("run", "-m", *quick, "branches=2,3", *launcher)
    process.join()
    assert process.exitcode == 0
    results = [result for run in find_runs(folder) for result in run.results()]
    assert [(len(r.branches), r.concurrency) for r in results] == [(2, 2)] * 3 + [(3, 2)] * 3


def test_jobs_of_two_models_cannot_run_side_by_side(cpt, tiny_qwen, tmp_path, folder):
    other = shutil.copytree(tiny_qwen, tmp_path / "other")
    keys = ["model=demo", f"model.path={tiny_qwen},{other}", "method=parallel"]
    done = cpt("run", "-m", *keys, "hydra/launcher=joblib", f"output_dir={folder}")
    assert done.code == 1
    assert "sweep one model at a time" in done.err


@pytest.mark.slow
def test_injection_puts_a_share_of_an_earlier_pool_in_the_prompt(cpt, small, folder, tmp_path):
    wide = ["method.extraction.max_tokens=300", "method.pool.tau_dup=1.0"]
    small = [*small, "dataset=samples", "repeats=1"]
    cpt("run", "experiment=pools", *small, *wide, f"output_dir={tmp_path / 'pool'}")
    source = f"method.inject.source={tmp_path / 'pool'}"
    assert (
        cpt("run", "experiment=injection", *small, source, "method.inject.share=0.0,0.5,1.0").code
        == 0
    )
    none, half, whole = (run.summary().usage.prompt_tokens for run in find_runs(folder))
    assert (half - none) / (whole - none) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_runs_leave_no_thread_or_socket_behind(cpt, small, tmp_path):
    def held():
        return threading.active_count(), len(psutil.Process().net_connections())

    cpt("run", *small)
    before = held()
    cpt("run", *small, "branches=16", f"output_dir={tmp_path / 'second'}")
    assert held() <= before


@pytest.mark.slow
def test_score_grades_again_without_a_server(cpt, quick, folder):
    cpt("run", *quick)
    path = folder / "results.jsonl"
    right = path.read_text()
    path.write_text(right.replace('"correct":true', '"correct":false'))
    assert "1 changed" in cpt("score", folder).out
    assert path.read_text() == right


@pytest.mark.parametrize(
    ("answers", "words"), [("7788", "A tie"), ("7789", "Most votes"), ("7778", "Majority")]
)
def test_only_a_majority_is_called_one(capsys, answers, words):
    model = Model([rf"\boxed{{{answer}}}" for answer in answers])
    _show_votes(solve(model, settings_for("method=parallel", "branches=4"))[0])
    assert capsys.readouterr().out.startswith(words)
