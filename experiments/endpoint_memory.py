"""The memory of `cpt api` over many searches at K=64 with long replies, on a scripted server."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
import psutil

from cpt_sgl.model.demo import locate
from experiments.support.harness import Findings, arguments
from experiments.support.scripted_server import Script, scripted_server

SIZES = ("model=demo", "model.context_length=65536", "branches=64", "max_tokens=16384")
STEPS = ("method.step_tokens=2048", "method.schedule.start_step=1", "method.schedule.stop_step=2")
# The first searches load the embedder and fill Python's own pools.
WARM_UP = 10


@contextmanager
def endpoint(server_url: str) -> Iterator[tuple[httpx.Client, psutil.Process]]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    keys = [*SIZES, *STEPS, f"server.url={server_url}", f"api.port={port}"]
    environment = {name: value for name, value in os.environ.items() if name != "CPT_API_KEY"}
    process = subprocess.Popen([sys.executable, "-m", "cpt_sgl", "api", *keys], env=environment)
    try:
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
            while not _is_ready(http):
                if process.poll() is not None:
                    raise SystemExit("cpt api did not start")
                time.sleep(1)
            yield http, psutil.Process(process.pid)
    finally:
        process.terminate()
        process.wait()


def _is_ready(http: httpx.Client) -> bool:
    with suppress(httpx.TransportError):
        return http.get("/health").is_success
    return False


def main() -> int:
    parser = arguments("endpoint_memory", __doc__)
    parser.add_argument("--searches", type=int, default=60)
    options = parser.parse_args()
    findings, mebibytes = Findings(options.output), {}
    script = Script(f"{locate('demo:smollm2')}/tokenizer.json", notes=1)
    with scripted_server(script) as url, endpoint(url) as (http, process):
        for count in range(1, WARM_UP + options.searches + 1):
            body = {"messages": [{"role": "user", "content": f"What is {count} + 7 - {count}?"}]}
            http.post("/v1/chat/completions", json=body).raise_for_status()
            if count % WARM_UP == 0:
                mebibytes[count] = process.memory_info().rss / 2**20
    findings.table(["searches", "resident MiB"], [[n, f"{m:.0f}"] for n, m in mebibytes.items()])
    growth = max(mebibytes.values()) / mebibytes[WARM_UP]
    findings.at_most(f"the most memory, against that after {WARM_UP} searches", growth, 1.05)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
