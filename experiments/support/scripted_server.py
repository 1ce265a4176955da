"""A stand-in for SGLang's HTTP server, with no model and no cache."""

import asyncio
import multiprocessing
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import orjson
from aiohttp import web
from tokenizers import Tokenizer

from cpt_sgl.blackboard.notes import WRITE_CLOSE, Draft

WORDS = (
    "angle area bound chord circle coefficient digit divisor edge factor graph inequality integer "
    "lattice matrix modulus parity path polygon prime radius ratio remainder root sequence square "
    "subset sum symmetry tangent triangle vertex volume weight series sphere cycle colour limit"
)


@dataclass(frozen=True)
class Script:
    """Branches write until their budget is spent, and every extraction finds `notes` notes."""

    tokenizer_file: str
    notes: int = 3
    # However many requests run at once.
    seconds_per_token: float = 0
    extraction_seconds: float = 0
    context_length: int = 262_144


def invent_note(random: Random) -> Draft:
    """A line of about 28 tokens."""
    return Draft(
        "insight", f"The {' '.join(random.choices(WORDS.split(), k=17))} is {random.randrange(99)}."
    )


@contextmanager
def scripted_server(script: Script) -> Iterator[str]:
    """Yields its URL. It has a process of its own, so its time and memory are not the client's."""
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        process = multiprocessing.get_context("spawn").Process(
            target=_serve, args=(script, listener), daemon=True
        )
        process.start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        yield url
    finally:
        process.kill()
        process.join()


def _serve(script: Script, listener: socket.socket) -> None:
    tokenizer = Tokenizer.from_file(script.tokenizer_file)
    filler = tokenizer.encode(f" {WORDS}", add_special_tokens=False).ids
    box = tokenizer.encode(r" \boxed{7}", add_special_tokens=False).ids

    async def generate(request: web.Request) -> web.Response:
        body = orjson.loads(await request.read())
        sampling = body["sampling_params"]
        prompt = body.get("input_ids") or tokenizer.encode(body["text"]).ids
        count, random = sampling["max_new_tokens"], Random(sampling.get("sampling_seed"))
        is_extraction = bool(sampling.get("stop") or sampling.get("regex"))
        if count and "input_ids" in body:
            await asyncio.sleep(
                script.extraction_seconds if is_extraction else count * script.seconds_per_token
            )
        if is_extraction:
            text = "".join(invent_note(random).line() for _ in range(script.notes))
            tokens = tokenizer.encode(text + WRITE_CLOSE).ids[:count]
        else:
            text, tokens = "", (random.choices(filler, k=count) + box)[len(box) :]
        meta: dict[str, Any] = {
            "finish_reason": {"type": "stop" if is_extraction else "length"},
            "prompt_tokens": len(prompt),
            "cached_tokens": len(prompt) - 1,
            "completion_tokens": len(tokens),
        }
        if body.get("logprob_start_len") == 0:
            meta["input_token_logprobs"] = [(0, token) for token in prompt]
        answer = {"text": text, "output_ids": tokens, "meta_info": meta}
        return web.Response(body=orjson.dumps(answer))

    async def info(_: web.Request) -> web.Response:
        facts = {"context_length": script.context_length, "sampling_backend": "cpt_cpu"}
        return web.json_response(facts | {"model_path": str(Path(script.tokenizer_file).parent)})

    async def abort(_: web.Request) -> web.Response:
        return web.Response()

    app = web.Application(client_max_size=2**26)
    app.add_routes([web.post("/generate", generate), web.get("/server_info", info)])
    app.add_routes([web.post("/abort_request", abort)])
    web.run_app(app, sock=listener, print=None, backlog=1024)
