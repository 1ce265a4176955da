"""Whether a server has the model that the user named."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cpt_sgl.client.connection import Connection
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.model.identity import likeness
from cpt_sgl.records import Origin
from cpt_sgl.server.facts import is_a_router
from cpt_sgl.server.probes import ask
from cpt_sgl.settings import ModelSettings, Settings
from cpt_sgl.text.overrides import for_shell

Flags = Mapping[str, Any]
DUMMY = "dummy"

# Nearly every model is stored in bfloat16, which is then what `auto` means.
OTHER_SPELLINGS = {"bf16": "auto", "bfloat16": "auto", "half": "float16", "float": "float32"}


def reported_path(connection: Connection) -> str | None:
    """Asks for the model's path. A router tells this too, and it follows an update of weights."""
    for route in ("/model_info", "/get_model_info"):
        with suppress(ServerError, KeyError, TypeError):
            return str(ask(connection, route, retries=0)["model_path"])
    return None


def confirmed_origin(settings: Settings, flags: Flags, url: str) -> Origin:
    """Returns what the flags tell of the model.

    Raises CptError for another model than the named one, and for a doubt that the user has not
    settled.
    """
    named, origin = settings.model, origin_in(flags, settings.model)
    served = _model_in(flags, named)
    found = "unknown" if served is None else likeness(named, served)
    if found not in ("the same", "unknown"):
        raise CptError(
            f"{url} serves {origin.served_as}, which has {found} than {named.label}. Set "
            "model.path and model.revision to the served model, or leave server.url out."
        )
    if origin.has_dummy_weights:
        word, doubt = DUMMY, "has dummy weights, so it writes noise"
        if settings.server.flags.get("load_format") == DUMMY:
            return origin
    elif found == "the same":
        return origin
    elif served is None:
        word, doubt = "unknown", "does not say which model it serves"
    else:
        word = served.label
        doubt = f"serves {word}, and the files on this machine do not show which model that is"
    if settings.server.confirm_model != word:
        raise CptError(
            f"{url} {doubt}. To label and price its results as {named.label}, add "
            + for_shell("server.confirm_model", word)
        )
    return origin.replace(is_users_word=True)


def origin_in(flags: Flags, named: ModelSettings) -> Origin:
    served = _model_in(flags, named)
    return Origin(
        served_as=served.label if served else None,
        has_dummy_weights=flags.get("load_format") == DUMMY,
        precision={} if is_a_router(flags) else _precisions(flags),
        context=flags.get("context_length"),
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
    dtype, cache = (str(flags.get(name) or "auto") for name in ("dtype", "kv_cache_dtype"))
    dtype, cache = (OTHER_SPELLINGS.get(name, name) for name in (dtype, cache))
    precisions = {"quantization": str(flags.get("quantization")), "kv_cache_dtype": cache}
    return precisions | {"dtype": dtype} if "dtype" in flags else precisions
