"""Two real workers behind the real router, and a server that dies and comes back."""

import socket
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import pytest

from cpt_sgl.folder.reader import RunReader
from tests.support.command import lines_in, results_in, summary_of, wait_for
from tests.support.real import SHORT_PROMPTS, Real, listening_addresses

WORK = ["repeats=2", "concurrency=2", "max_tokens=40", SHORT_PROMPTS]
WORK += ["server.backoff=0.2", "server.retries=14"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def router(*workers):
    """With the flags that docs/scaling.md gives."""
    port = free_port()
    flags = f"--host 127.0.0.1 --port {port} --policy manual --assignment-mode min_group"
    flags += f" --prometheus-host 127.0.0.1 --prometheus-port {free_port()} --log-level warn"
    command = [sys.executable, "-m", "sglang_router.launch_router", *flags.split(), "--worker-urls"]
    url = f"http://127.0.0.1:{port}"

    def is_ready():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(f"{url}/workers") as reply:
            return reply.read().count(b'"is_healthy":true') == len(workers)

    with subprocess.Popen([*command, *(worker.url for worker in workers)]) as process:
        try:
            wait_for(is_ready)
            assert listening_addresses(process.pid) == {"127.0.0.1"}
            yield url
        finally:
            process.kill()


def hit_rate(folder):
    usage = summary_of(folder)["usage"]
    return usage["cached_tokens"] / usage["prompt_tokens"]


def prefills(*servers):
    return [server.whole_log().count("Prefill batch") for server in servers]


def test_replicas_share_the_work_and_a_run_survives_deaths(cpt, qwen, tmp_path, short_notes):
    def run(name, url, meanwhile=lambda: None, *keys):
        folder = tmp_path / name
        with ThreadPoolExecutor(1) as thread:
            event = thread.submit(lambda: (wait_for(lambda: lines_in(folder)), meanwhile()))
            done = cpt(
                "run", *qwen.overrides, *WORK, f"server.url={url}", f"output_dir={folder}", *keys
            )
            event.result()
        assert done.code == 0, done.err
        assert [len(result["branches"]) for result in results_in(folder)] == [4] * 6
        return folder

    alone = run("alone", qwen.url)
    port = f"server.port={free_port()}"
    with ExitStack() as stack:
        workers = [stack.enter_context(Real(qwen.model, port))]
        workers[0].wait_until_ready(600)
        refused = cpt(
            "run", *workers[0].overrides, "method.layout=splice", f"output_dir={tmp_path / 'x'}"
        )
        assert "method.layout=hybrid" in refused.err

        def restart():
            workers[0].stop()
            workers[0] = stack.enter_context(Real(qwen.model, port, "server.splice=true"))

        restarted = run("restarted", workers[0].url, restart)
        assert summary_of(restarted)["usage"]["retries"]

        with router(qwen, workers[0]) as url:
            before = prefills(qwen, workers[0])
            routed = run("routed", url)
            assert hit_rate(routed) == pytest.approx(hit_rate(alone), abs=0.02)
            shares = [a - b for a, b in zip(prefills(qwen, workers[0]), before, strict=True)]
            assert min(shares) > sum(shares) / 10

            one_at_a_time = ("concurrency=1", "method.layout=splice", "server.kv_tokens=60000")
            start = len(workers[0].whole_log())
            spread = RunReader(run("spread", url, workers[0].stop, *one_at_a_time))
            assert "Prefill batch" in "".join(workers[0].log)[start:]
    first = next(spread.results())
    requests = spread.trace(first.id, 0).requests
    assert {(r.branch, r.replica) for r in requests} - {(None, 0), (None, 1)} == {
        (branch, branch % 2) for branch in range(4)
    }
    # Each replica computed the prompt once, and then served every hit that it should.
    assert [
        r.replica for r in sorted(requests, key=lambda r: r.replica) if not r.cached_tokens
    ] == [0, 1]
    assert (first.flops.exact.lost_to_eviction, spread.summary().usage.graft_fallbacks) == (0, 0)
