"""Faults injected by a proxy. Those that need a real server are in tests/server."""

import shutil
from itertools import count

import pytest

from cpt_sgl.runs.reader import RunReader
from experiments.support.tiny import byte_tokenizer
from tests.support.command import lines_in, results_in, summary_of
from tests.support.proxy import proxy
from tests.support.scripted import chat_for

IMPATIENT = ["server.timeout=2", "server.timeout_per_token=0", "dataset.limit=1"]


def once(fault):
    """On the third request for a chunk."""
    chunks = count(1)

    def choose(body):
        is_chunk = (
            body["sampling_params"]["max_new_tokens"] and not body["sampling_params"]["regex"]
        )
        return fault if is_chunk and next(chunks) == 3 else None

    return choose


@pytest.fixture(scope="module")
def clean_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clean")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("reset", "connection broken"),
        (429, "HTTP 429"),
        (500, "HTTP 500"),
        (503, "HTTP 503"),
        ("stall", "no answer in 2 s"),
        ("truncate", "connection broken"),
        ("abort", "aborted by the server"),
    ],
)
def test_a_fault_is_retried_recorded_and_changes_no_result(
    cpt, small, scripted_url, tmp_path, clean_folder, fault, cause
):
    if not lines_in(clean_folder):
        cpt("run", *small, *IMPATIENT, f"output_dir={clean_folder}")
    with proxy(scripted_url, once(fault)) as faulty:
        assert cpt("run", *small, *IMPATIENT, f"server.url={faulty.url}").code == 0
    (clean,), (result,) = results_in(clean_folder), results_in(tmp_path / "run")
    assert result["branches"] == clean["branches"]
    requests = RunReader(tmp_path / "run").trace("apples", 0).requests
    assert [cause in text for request in requests for text in request.retries] == [True]
    assert result["usage"]["retries"] == 1


def test_clipped_output_is_continued(cpt, small, scripted_url, tmp_path):
    with proxy(scripted_url, once("clip")) as faulty:
        cpt("run", *small, *IMPATIENT, "method=parallel", f"server.url={faulty.url}")
    (result,) = results_in(tmp_path / "run")
    assert [branch["tokens"] for branch in result["branches"]] == [128] * 4
    assert result["usage"]["requests"] == 1 + 4 + 1


def test_connections_are_reused(cpt, small, scripted_url):
    with proxy(scripted_url) as counting:
        cpt("run", *small, f"server.url={counting.url}")
    assert counting.connections * 3 < counting.requests


def test_a_problem_that_fails_for_good_is_shown_and_tried_again(cpt, small, scripted_url, tmp_path):
    chunks = count(1)

    def doom_one_fork_and_stall_the_rest(body):
        if (
            "garden" in chat_for().decode(body["input_ids"])
            and body["sampling_params"]["top_k"] > 0
        ):
            return "stall" if next(chunks) <= 3 else 500

    with proxy(scripted_url, doom_one_fork_and_stall_the_rest) as faulty:
        done = cpt("run", *small, f"server.url={faulty.url}", "server.retries=2")
    folder = tmp_path / "run"
    assert (done.code, "FAILED garden #0" in done.out) == (1, True)
    assert "Error executing job" not in done.err
    assert [result["id"] for result in results_in(folder)] == ["apples", "equation"]
    assert "in 3 attempts" in summary_of(folder)["failures"][0]["error"]
    assert cpt("run", *small).code == 0
    assert (len(results_in(folder)), summary_of(folder)["failures"]) == (3, [])


def test_a_wrong_url_gets_one_message(cpt, small, scripted_url):
    with proxy(scripted_url) as closed:
        pass
    for url in (closed.url, f"{scripted_url}/elsewhere"):
        done = cpt("run", *small, f"server.url={url}")
        assert (done.code, done.err.count("error: "), "Check server.url" in done.err) == (
            1,
            1,
            True,
        )


def test_another_model_s_tokenizer_is_refused(cpt, small, tiny_qwen, tmp_path):
    other = shutil.copytree(tiny_qwen, tmp_path / "other")
    byte_tokenizer(controls=("<|a|>", "<|b|>")).save_pretrained(other)
    done = cpt("run", *small, f"model.path={other}")
    assert "is not that of the model" in done.err
    assert not (tmp_path / "run" / "results.jsonl").exists()


def test_splice_without_the_plugin_names_hybrid(cpt, small):
    assert "method.layout=hybrid" in cpt("run", *small, "method.layout=splice").err


@pytest.mark.parametrize("sweep", [[], ["-m", "branches=1,2"]])
def test_the_api_key_is_never_written(cpt, small, tmp_path, sweep):
    done = cpt("run", *sweep, *small, "method=parallel", "server.api_key=open-sesame")
    files = [file.read_text() for file in tmp_path.rglob("*") if file.is_file()]
    assert done.code == 0
    assert not any("open-sesame" in text for text in [done.out, done.err, *files])
