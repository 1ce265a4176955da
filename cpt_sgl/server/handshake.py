"""Checks, before any work, that a server can do what the run needs."""

import math
import uuid
from dataclasses import dataclass, field
from typing import Any

from pydantic import JsonValue

from cpt_sgl import graft_key
from cpt_sgl.client.connection import Connection, RefusedError
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.model.chat import Chat
from cpt_sgl.runtime.switches import CPU_BACKEND
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import Settings

PROBE_TEXT = "Let n = 1234567. Then $\\sqrt{n^2} \\ge 0$, naïvely."
# Flags that change results or speed. Others are left out, since they may hold secrets.
RECORDED_FLAGS = [
    "attention_backend",
    "chunked_prefill_size",
    "context_length",
    "device",
    "disable_overlap_schedule",
    "disable_radix_cache",
    "dp_size",
    "dtype",
    "enable_deterministic_inference",
    "ep_size",
    "kv_cache_dtype",
    "max_running_requests",
    "max_total_num_tokens",
    "mem_fraction_static",
    "model_path",
    "page_size",
    "pp_size",
    "quantization",
    "revision",
    "sampling_backend",
    "schedule_policy",
    "speculative_algorithm",
    "tp_size",
    "version",
]


@dataclass(frozen=True)
class ServerFacts:
    """A router tells less than a server, so any of these may be unknown."""

    context_length: int | None = None
    kv_tokens: int | None = None
    replicas: int = 1
    flags: dict[str, JsonValue] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def shake_hands(
    connection: Connection, chat: Chat, settings: Settings, needs: Needs
) -> ServerFacts:
    """Raises CptError for a wrong URL, API key or tokenizer, or a missing splice plugin."""
    _check_tokenizer(connection, chat, settings.model.path)
    if needs.grafts:
        _check_splice(connection)
    info = _server_info(connection)
    warnings = []
    if info.get("disable_radix_cache"):
        warnings.append(
            "The server's radix cache is off, so every request is prefilled whole. Drop "
            "--disable-radix-cache; with deterministic inference, use the fa3 or triton backend."
        )
    seeded = info.get("sampling_backend") == CPU_BACKEND or info.get(
        "enable_deterministic_inference"
    )
    if info and not seeded:
        warnings.append(
            "This server ignores sampling seeds: `seed` fixes the samples of notes, not the "
            "model's tokens. For those, launch it with --enable-deterministic-inference and the "
            "fa3 or triton backend (with flashinfer that flag turns the radix cache off)."
        )
    if info.get("enable_deterministic_inference") and settings.sampling.min_p:
        raise CptError("SGLang's deterministic mode cannot sample with min_p: sampling.min_p=0")
    if needs.raw_logprobs and _scales_logprobs(connection):
        warnings.append(
            "The server reports logprobs after temperature, and DeepConf's confidence is defined "
            "before it. Launch the server with SGLANG_RETURN_ORIGINAL_LOGPROB=1."
        )
    kv_tokens, longest = info.get("max_total_num_tokens"), info.get("max_req_input_len")
    # The longest input is bounded by the context and the pool; only the first may end a branch.
    bounded_by_context = longest and kv_tokens and longest + 6 < kv_tokens
    return ServerFacts(
        context_length=longest + 6
        if longest and bounded_by_context
        else info.get("context_length"),
        kv_tokens=kv_tokens,
        replicas=info.get("dp_size") or 1,
        flags={name: info[name] for name in RECORDED_FLAGS if name in info},
        warnings=tuple(warnings),
    )


def _ask(connection: Connection, path: str, body: object = None) -> Any:
    timeout = connection.settings.timeout
    retries = min(2, connection.settings.retries)
    work = connection.persist(lambda: connection.send(path, body, timeout=timeout), retries)
    return connection.run(work)[0]


def _probe(connection: Connection, temperature: float = 0.0, **fields: object) -> Any:
    sampling = {"max_new_tokens": 1, "temperature": temperature}
    body = {"text": PROBE_TEXT, "sampling_params": sampling, "extra_key": uuid.uuid4().hex}
    return _ask(connection, "/generate", body | fields)["meta_info"]


def _check_tokenizer(connection: Connection, chat: Chat, model: str) -> None:
    text = PROBE_TEXT + "".join(chat.control_texts[:16])
    try:
        meta = _probe(connection, text=text, return_logprob=True, logprob_start_len=0)
        theirs = [entry[1] for entry in meta["input_token_logprobs"]]
    except (RefusedError, KeyError, TypeError) as error:
        cause = error if isinstance(error, RefusedError) else "its answer has another form"
        raise ServerError(
            f"{connection.url} is not an SGLang server or router: {cause}. Check server.url."
        ) from None
    except ServerError as error:
        hint = "" if "API key" in str(error) else ". Check server.url, and that the server is up."
        raise type(error)(f"{error}{hint}") from None
    ours = list(chat.encode_markup(text))
    # The server reports the vocabulary's last token as 0, and may add a start or an end token.
    clipped = [0 if token == max(ours) else token for token in ours]
    if not any(theirs[skip : skip + len(ours)] in (ours, clipped) for skip in (0, 1)):
        raise CptError(
            f"the tokenizer of {model} is not that of the model at {connection.url}: "
            "set model or model.path to the served model"
        )


def _check_splice(connection: Connection) -> None:
    """Only the plugin objects to a malformed key, and this works through a router."""
    try:
        _probe(connection, extra_key=graft_key.PREFIX)
    except RefusedError as error:
        if graft_key.MALFORMED in str(error):
            return
        raise
    raise CptError(
        f"{connection.url} runs without the plugin that method.layout=splice needs. Launch it "
        "with `cpt serve server.splice=true`, or use method.layout=hybrid, which needs none."
    )


def _server_info(connection: Connection) -> dict[str, Any]:
    for path in ("/server_info", "/get_server_info"):
        try:
            info = _ask(connection, path)
        except ServerError:
            continue
        if isinstance(info, dict):
            return info
    return {}


def _scales_logprobs(connection: Connection) -> bool:
    def best(temperature: float) -> float:
        meta = _probe(connection, temperature, return_logprob=True, top_logprobs_num=1)
        return float(meta["output_top_logprobs"][0][0][0])

    return not math.isclose(best(1.0), best(0.1), rel_tol=0.2, abs_tol=1e-3)
