"""Whether a server has the model that the user named, and the one that a run began on."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from cpt_sgl.client.connection import Connection
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.model.identity import likeness
from cpt_sgl.runtime.switches import INT8_METHOD
from cpt_sgl.server.facts import is_a_router
from cpt_sgl.server.probes import ask
from cpt_sgl.settings import ModelSettings

Flags = Mapping[str, Any]

# Nearly every model is stored in bfloat16, which is then what `auto` means.
OTHER_SPELLINGS = {"bf16": "auto", "bfloat16": "auto", "half": "float16", "float": "float32"}


def reported_path(connection: Connection) -> str | None:
    """Asks for the model's path. A router tells this too, and it follows an update of weights."""
    for route in ("/model_info", "/get_model_info"):
        with suppress(ServerError, KeyError, TypeError):
            return str(ask(connection, route, retries=0)["model_path"])
    return None


def check_named_model(named: ModelSettings, flags: Flags, url: str) -> Iterator[str]:
    """Raises CptError for another model, and yields a warning if that cannot be told."""
    served = _model_in(flags, named)
    priced = f"The results are labelled and priced as {named.label}."
    if served is None:
        yield f"{url} does not say which model it serves. {priced}"
    elif (found := likeness(named, served)) == "unknown":
        yield (
            f"{url} serves {served.label}, and the files on this machine do not show that it is "
            f"the same model as {named.label}. {priced}"
        )
    elif found != "the same":
        raise CptError(
            f"{url} serves {served.label}, which has {found} than {named.label}. Set model.path "
            "and model.revision to the served model, or leave server.url out."
        )


def check_same_server(named: ModelSettings, before: Flags, now: Flags) -> Iterator[str]:
    """Compares the server with the one that a resumed run began on, as `check_named_model` does."""
    changes = []
    if not (is_a_router(before) or is_a_router(now)):
        old, new = _precisions(before), _precisions(now)
        if before.get("device") != now.get("device"):
            del old["dtype"]  # Our CPU platform computes in float32, and a GPU does not.
        changes = [
            f"{key}={old[key]}, and this one has {new[key]}" for key in old if old[key] != new[key]
        ]
    first, second = _model_in(before, named), _model_in(now, named)
    if first is not None and second is not None:
        found = likeness(first, second)
        if found == "unknown":
            yield (
                f"This run began on {first.label} and goes on with {second.label}. The files on "
                "this machine do not show that they are the same model."
            )
        elif found != "the same":
            changes.append(f"{first.label}, and this one has {second.label}")
    if changes:
        raise CptError(
            f"output_dir holds results of a server with {changes[0]}. Use such a server, or "
            "choose another output_dir."
        )


def _model_in(flags: Flags, like: ModelSettings) -> ModelSettings | None:
    if not flags.get("model_path"):
        return None
    # A router does not tell the revision.
    model = like.replace(
        path=str(flags["model_path"]), revision=flags.get("revision", like.revision)
    )
    return model if model.is_on_the_hub else model.replace(revision=None)


def _precisions(flags: Flags) -> dict[str, str]:
    """Returns the flags that round the model's numbers, each in one spelling."""
    quantisation = flags.get("quantization")
    dtype, cache = (str(flags.get(name) or "auto") for name in ("dtype", "kv_cache_dtype"))
    dtype, cache = (OTHER_SPELLINGS.get(name, name) for name in (dtype, cache))
    return {
        "server.cpu_weights": "int8" if quantisation == INT8_METHOD else "float32",
        "quantization": str(quantisation),
        "kv_cache_dtype": cache,
        "dtype": dtype,
    }
