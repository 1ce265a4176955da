"""Checks, before any work, that a server can do what the run needs."""

import math
import uuid
from dataclasses import replace
from typing import Any

from cpt_sgl.client.connection import Connection
from cpt_sgl.errors import CptError, RefusedError, ServerError
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.files import MERGE_THE_ADAPTER
from cpt_sgl.runtime import graft_key
from cpt_sgl.runtime.gpu.status import Status
from cpt_sgl.runtime.speculation import sampling_obstacles, sink_obstacles
from cpt_sgl.runtime.switches import CPU_BACKEND, INT8_METHOD, SHARED_BACKEND
from cpt_sgl.server.drafts import draft_warnings, refuse_with_drafts, speculation_on
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.needs import Needs
from cpt_sgl.server.probes import PROBE_TEXT, abort_refusal, probe, server_info
from cpt_sgl.server.routes import router_routes
from cpt_sgl.server.served_model import confirmed_origin, reported_path
from cpt_sgl.settings import Settings


def shake_hands(
    connection: Connection, chat: Chat, settings: Settings, needs: Needs
) -> ServerFacts:
    """Raises CptError for a wrong URL, API key, tokenizer or model, or a missing plugin."""
    weight_version = _check_tokenizer(connection, chat, settings.model.path).get("weight_version")
    info = server_info(connection)
    facts = ServerFacts.of(info)
    if path := reported_path(connection):
        facts = replace(facts, flags=facts.flags | {"model_path": path})
    origin = confirmed_origin(settings, facts.flags, connection.url)
    facts = replace(facts, origin=origin.replace(weight_version=weight_version))
    _check_separate_caches(connection, facts)
    speculation = speculation_on(connection, info)
    if speculation is not None:
        refuse_with_drafts(sampling_obstacles(settings.sampling, info))
        if architecture_of(settings.model).has_sinks:
            refuse_with_drafts(sink_obstacles(info))
    if needs.grafts and not has_splice(connection):
        raise CptError(
            f"{connection.url} lacks this release's plugin that method.layout=splice needs. "
            "Launch it with `cpt serve server.splice=true`, or use method.layout=hybrid instead."
        )
    warnings = _check_shared_reads(info, settings)
    weights = "int8" if info.get("quantization") == INT8_METHOD else "float32"
    if info.get("device") == "cpu" and weights != settings.server.cpu_weights:
        warnings.append(
            f"server.cpu_weights={settings.server.cpu_weights} has no effect on a server that is "
            f"already running, and this one has {weights}. Give that key to `cpt serve`."
        )
    if info.get("enable_lora") or info.get("lora_paths"):
        warnings.append(
            "The server has LoRA adapters, and our requests name none, so its base model answers. "
            + MERGE_THE_ADAPTER
        )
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
        raise CptError(
            "the server reports logprobs after temperature, and DeepConf's confidence is defined "
            "before it. Launch the server with SGLANG_RETURN_ORIGINAL_LOGPROB=1."
        )
    warnings += draft_warnings(speculation, info, settings)
    refusal = abort_refusal(connection) if info else None
    if refusal:
        warnings.append(
            f"The server refuses /abort_request ({refusal}). So early_stop acts only between "
            "short requests, and a cancelled request runs on for seconds. Launch it without "
            "--admin-api-key."
        )
    facts = replace(facts, speculation=speculation, can_abort=bool(info) and not refusal)
    if facts.kv_tokens is None:
        routes, unpinned = router_routes(connection)
        facts = replace(facts, routes=tuple(routes), kv_tokens=settings.server.kv_tokens)
        warnings += unpinned
    elif settings.server.url and settings.server.kv_tokens:
        facts = replace(facts, kv_tokens=min(facts.kv_tokens, settings.server.kv_tokens))
    if (
        settings.server.url
        and settings.server.host_cache not in ("auto", 0)
        and info
        and not facts.host_tokens
    ):
        warnings.append(
            "server.host_cache has no effect on a server that is already running, and this one "
            "has no host cache. Give that key to `cpt serve`."
        )
    return replace(facts, warnings=tuple(warnings))


def _check_shared_reads(info: dict[str, Any], settings: Settings) -> list[str]:
    """Returns warnings. The server checks the backend itself, and this sees to it that it has."""
    if info.get("decode_attention_backend") == SHARED_BACKEND:
        if not all(status.is_proven for status in Status.of_replicas(info)):
            raise CptError(
                f"the server has not checked {SHARED_BACKEND}: launch it with `cpt serve`"
            )
    elif info and settings.server.attention_backend == SHARED_BACKEND:
        return [
            f"server.attention_backend={SHARED_BACKEND} has no effect on a server that is already "
            "running, and this one does not use it. Give that key to `cpt serve`."
        ]
    return []


def _check_separate_caches(connection: Connection, facts: ServerFacts) -> None:
    """Raises CptError if one problem would find the KV of another, and so seem too cheap."""
    route = uuid.uuid4().hex
    fields = {"text": route + PROBE_TEXT * (1 + facts.page_size // 8)}
    rank = {} if facts.routes[0].dp_rank is None else {"routed_dp_rank": 0}
    first, second = (probe(connection, 0, route, **fields | rank) for _ in range(2))
    if second.get("cached_tokens", 0) > first.get("cached_tokens", 0):
        raise CptError(
            f"{connection.url} ignores a request's extra_key, so problems would share their cache, "
            "and their costs would be too low. Let that field reach SGLang."
        )


def _check_tokenizer(connection: Connection, chat: Chat, model: str) -> Any:
    """Returns what the server said about its reply."""
    text = PROBE_TEXT + "".join(chat.control_texts[:16])
    try:
        meta = probe(connection, text=text, return_logprob=True, logprob_start_len=0)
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
    return meta


def has_splice(connection: Connection) -> bool:
    """Tells whether the server has our splice plugin.

    Only the plugin objects to a malformed key, and this works through a router.
    """
    beyond_the_prompt = graft_key.GraftKey(scope="probe", source=1, spans=((1, 9999),), strict=True)
    try:
        probe(connection, extra_key=beyond_the_prompt.encode())
    except RefusedError as error:
        if f"{graft_key.MALFORMED}: span" in str(error):
            return True
        if graft_key.MALFORMED not in str(error):
            raise
    return False


def _scales_logprobs(connection: Connection) -> bool:
    def best(temperature: float) -> float:
        meta = probe(connection, temperature, return_logprob=True, top_logprobs_num=1)
        return float(meta["output_top_logprobs"][0][0][0])

    return not math.isclose(best(1.0), best(0.1), rel_tol=0.2, abs_tol=1e-3)
