"""The requests by which a server checks `cpt_shared`, before it says that it is ready."""

import json
import logging
import os
import time
import urllib.request
from contextlib import suppress
from random import Random
from typing import Any

from sglang.srt.runtime_context import get_serving
from sglang.srt.utils import kill_process_tree

from cpt_sgl.runtime.gpu.status import PROBE, Status

# The shared tokens and the requests. On a GPU, enough for fa3 to split a pass, and for two tiles.
SIZES = {"cuda": (2000, 36), "cpu": (150, 4)}
TIMEOUT, LISTENING_SECONDS = 1800, 120


def check_at_launch(server_args: Any) -> None:
    """Sends the probes, and ends the server if none was compared.

    A difference ends it by itself.
    """
    try:
        info = _first_answer(server_args)
        for replica in range(len(info["internal_states"])):
            _probe(server_args, info, replica if len(info["internal_states"]) > 1 else None)
        if all(each.is_proven for each in Status.of_replicas(_ask(server_args, "/server_info"))):
            return
        cause = "no two of its probes were decoded together, or none in a CUDA graph"
    except (OSError, ValueError, KeyError) as error:
        cause = str(error)
    logging.getLogger(__name__).error(
        "RuntimeError: server.attention_backend=cpt_shared could not be checked (%s): leave that "
        "key out",
        cause,
    )
    kill_process_tree(os.getpid())


def _first_answer(server_args: Any) -> Any:
    for _ in range(LISTENING_SECONDS):
        with suppress(OSError):
            return _ask(server_args, "/server_info")
        time.sleep(1)
    raise OSError("the server does not answer")


def _probe(server_args: Any, info: Any, replica: int | None) -> None:
    """Sends a batch that shares prefixes in several ways.

    A group with a pair nested in it, and a loner. They end one by one, so that the batch takes
    every size on the way down, padded ones too.
    """
    longest, forks = SIZES["cpu" if info["device"] == "cpu" else "cuda"]
    length, random = min(longest, info["max_req_input_len"] // 4), Random(0)

    def text(count: int) -> list[int]:
        return random.choices(range(20, 250), k=count)

    def generate(prompts: list[list[int]], counts: list[int]) -> None:
        sampling = [{"max_new_tokens": n, "temperature": 0, "ignore_eos": True} for n in counts]
        body = {"input_ids": prompts, "sampling_params": sampling, "extra_key": PROBE}
        _ask(server_args, "/generate", body | {"routed_dp_rank": replica})

    head, history = text(length), text(length)
    generate([head + history], [0])
    prompts = [text(length // 3), *(head + [20 + fork] * (3 + fork) for fork in range(forks - 2))]
    prompts += [head + history + [20 + fork] for fork in range(2)]
    generate(prompts, [2 + min(row, len(prompts) - 2) for row in range(len(prompts))])


def _ask(server_args: Any, path: str, body: object = None) -> Any:
    headers = {"Content-Type": "application/json"}
    if key := get_serving().api_key:
        headers["Authorization"] = f"Bearer {key}"
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(server_args.url() + path, data, headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        request, timeout=TIMEOUT
    ) as reply:
        return json.load(reply)
