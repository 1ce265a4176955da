"""The attention backend that a server would decode with, and whether `cpt_shared` would start."""

from collections.abc import Iterator

from pydantic import JsonValue

from cpt_sgl.cost.formulas import value_bytes
from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES, tile_obstacles
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.runtime.switches import CPU_BACKEND, NGRAM, backend_flags
from cpt_sgl.settings import ServerSettings


def decode_backend(server: ServerSettings) -> JsonValue:
    """Returns the name of the attention backend that decodes, or None for SGLang's own choice.

    As at a launch, SGLang's flags win over our key.
    """
    usual = CPU_BACKEND if server.device == "cpu" else None
    flags = {**backend_flags(server.attention_backend, usual), **server.flags}
    return flags["decode_attention_backend"] or flags["attention_backend"] or usual


def query_heads(model: Architecture, server: ServerSettings) -> int:
    """Returns how many query heads one GPU has for each of its KV heads.

    A KV head that is copied to several GPUs has only a part of its query heads on each.
    """
    kv_heads = max([1, *(layer.kv_heads for layer, _ in model.layers if not layer.window)])
    copies = max(1, attention_ranks(server) / kv_heads)
    return max(1, round(1 / model.kv_heads_per_head / copies))


def tokens_in_a_step(server: ServerSettings) -> int:
    """Returns the tokens that a decode step computes for a request: one, and any n-gram drafts."""
    planned = Speculation.planned(server)
    return planned.tokens if planned is not None and planned.algorithm == NGRAM else 1


def shared_obstacles(model: Architecture, server: ServerSettings) -> Iterator[str]:
    """Yields what a launch with `cpt_shared` would refuse, as far as the model's sizes tell."""
    if model.has_windows:
        yield "sliding-window layers"
    if model.is_recurrent:
        yield "recurrent layers"
    if any(layer.kv_width and layer.kv_width / 2 not in HEAD_SIZES for layer, _ in model.layers):
        yield "heads of that size"
    if value_bytes(server) < 2:
        yield "a quantised cache"
    yield from tile_obstacles(query_heads(model, server), tokens_in_a_step(server))
