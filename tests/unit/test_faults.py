"""Faults injected by a proxy. Those that need a real server are in tests/server."""

import shutil
import threading
from dataclasses import replace
from itertools import count

import pytest

from cpt_sgl.client.connection import TransientError
from cpt_sgl.client.engine import Call, Decoding, GraftMissError, Prompt
from cpt_sgl.client.http_engine import read_reply
from cpt_sgl.client.session import Session
from cpt_sgl.errors import RefusedError, ServerError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.runs import runner
from cpt_sgl.runtime.graft_key import Miss
from experiments.support.tiny import byte_tokenizer
from tests.support.command import lines_in, results_in, summary_of
from tests.support.proxy import proxy
from tests.support.scripted import Model, chat_for

MISS = Miss(span=0, notes=True).encode()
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


@pytest.mark.slow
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
    # Only an abort tells what the server did: here one whole chunk of the demo's 64 tokens.
    wasted = result["usage"]["completion_tokens"] - clean["usage"]["completion_tokens"]
    aborted_chunks = [64] if fault == "abort" else []
    assert [r.completion_tokens for r in requests if r.aborted] == aborted_chunks
    assert wasted == sum(aborted_chunks)
    paper, clean_paper = result["flops"]["paper"], clean["flops"]["paper"]
    assert (paper["computed"] > clean_paper["computed"]) == (fault == "abort")
    assert paper["estimator"] == clean_paper["estimator"]


@pytest.mark.parametrize(
    ("counts", "message", "error", "recorded"),
    [
        ({"completion_tokens": 0}, "in the queue", TransientError, []),
        ({"completion_tokens": 2}, "in the queue again", TransientError, [(5, 4, 2, 1)]),
        ({"completion_tokens": 1, "cached_tokens": 0}, MISS, GraftMissError, []),
        (
            {"completion_tokens": 3, "cached_tokens": 2, "num_retractions": 1, "prompt_tokens": 1},
            MISS,
            GraftMissError,
            [(5, 2, 3, 1)],
        ),
    ],
)
def test_an_abort_counts_if_the_request_had_run(counts, message, error, recorded):
    meta = {"finish_reason": {"type": "abort", "message": message}, **counts}
    answer = {"meta_info": meta, "text": "", "output_ids": [9] * counts["completion_tokens"]}
    call = Call(Prompt((1, 2, 3, 4, 5), "sampling"), Decoding(8), 0, "scope")
    with pytest.raises(error):
        read_reply(answer, call, was_interrupted=False)
    seen = [(r.prompt_tokens, r.cached_tokens, len(r.tokens), r.retractions) for r in call.aborted]
    assert seen == recorded


@pytest.mark.slow
def test_clipped_output_is_continued(cpt, small, scripted_url, tmp_path):
    with proxy(scripted_url, once("clip")) as faulty:
        cpt("run", *small, *IMPATIENT, "method=parallel", f"server.url={faulty.url}")
    (result,) = results_in(tmp_path / "run")
    assert [branch["tokens"] for branch in result["branches"]] == [256] * 4
    assert result["usage"]["requests"] == 1 + 4 + 1


def test_a_problem_that_is_stuck_in_the_client_is_named(cpt, small, monkeypatch):
    def stuck_until_named(self, attempt):
        assert named.wait(20)
        run(self, attempt)

    named, run, note = threading.Event(), Parallel.run, runner._Progress.note
    monkeypatch.setattr(runner, "QUIET_SECONDS", 0)
    monkeypatch.setattr(Parallel, "run", stuck_until_named)
    monkeypatch.setattr(
        runner._Progress,
        "note",
        lambda self, texts: (note(self, texts), "no request" in str(texts) and named.set()),
    )
    done = cpt("run", *small, *IMPATIENT, "method=parallel")
    assert done.code == 0
    assert "'apples' has had no request" in done.out + done.err


@pytest.mark.slow
def test_connections_are_reused(cpt, small, scripted_url):
    with proxy(scripted_url) as counting:
        cpt("run", *small, f"server.url={counting.url}")
    assert counting.connections * 3 < counting.requests


@pytest.mark.slow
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
    assert done.code == 1
    assert "FAILED garden #0" in done.out
    assert "Error executing job" not in done.err
    assert [result["id"] for result in results_in(folder)] == ["apples", "equation"]
    assert "in 3 attempts" in summary_of(folder)["failures"][0]["error"]
    assert cpt("run", *small).code == 0
    assert (len(results_in(folder)), summary_of(folder)["failures"]) == (3, [])


@pytest.mark.slow
def test_a_wrong_url_gets_one_message(cpt, small, scripted_url):
    with proxy(scripted_url) as closed:
        pass
    for url in (closed.url, f"{scripted_url}/elsewhere"):
        done = cpt("run", *small, f"server.url={url}")
        assert done.code == 1
        assert done.err.count("error: ") == 1
        assert "Check server.url" in done.err


def test_another_model_s_tokenizer_is_refused(cpt, small, tiny_qwen, tmp_path):
    other = shutil.copytree(tiny_qwen, tmp_path / "other")
    byte_tokenizer(controls=("<|a|>", "<|b|>")).save_pretrained(other)
    done = cpt("run", *small, f"model.path={other}")
    assert "is not that of the model" in done.err
    assert not (tmp_path / "run" / "results.jsonl").exists()


def test_splice_without_the_plugin_names_hybrid(cpt, small):
    assert "method.layout=hybrid" in cpt("run", *small, "method.layout=splice").err


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [[], ["-m", "branches=1,2"]])
def test_the_api_key_is_never_written(cpt, small, tmp_path, sweep):
    done = cpt("run", *sweep, *small, "method=parallel", "server.api_key=open-sesame")
    files = [file.read_text() for file in tmp_path.rglob("*") if file.is_file()]
    assert done.code == 0
    assert not any("open-sesame" in text for text in [done.out, done.err, *files])


@pytest.mark.parametrize(("first", "blames_the_pool"), [("clip", True), (None, False)])
def test_a_refused_later_slice_blames_the_pool_only_after_a_clip(first, blames_the_pool):
    class Refusing(Model):
        def generate(self, call):
            if self.calls:
                raise RefusedError(400, "injected")
            half = replace(call.decoding, max_tokens=4)
            return super().generate(replace(call, decoding=half) if first else call)

    session = Session(Refusing(["x" * 99]))
    session.longest_request = 8
    with session, pytest.raises(ServerError, match="injected") as caught:
        session.generate(Prompt((1, 2), "sampling", branch=0), Decoding(20))
    assert ("KV pool" in str(caught.value)) == blames_the_pool
