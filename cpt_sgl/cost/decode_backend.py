"""The attention backend that a server would decode with, and whether `cpt_shared` would start."""

from pydantic import JsonValue

from cpt_sgl.cost.formulas import value_bytes
from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.runtime.gpu.flags import flag_obstacles
from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES, NARROW_ROWS
from cpt_sgl.runtime.switches import CPU_BACKEND, backend_flags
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


def shared_obstacles(model: Architecture, server: ServerSettings) -> list[str]:
    """Returns what a launch with `cpt_shared` would refuse, as far as the model's sizes tell."""
    sizes = {layer.kv_width / 2 for layer, _ in model.layers if layer.kv_width}
    is_wide = query_heads(model, server) > NARROW_ROWS
    # On a CPU, Triton's interpreter takes smaller heads too.
    faults = {
        "sliding-window layers": model.has_windows,
        "recurrent layers": model.is_recurrent,
        "heads of that size": server.device != "cpu" and not sizes <= set(HEAD_SIZES),
        f"more than {NARROW_ROWS} query heads for a KV head": is_wide,
        "a quantised cache": value_bytes(server) < 2,
    }
    return [
        *flag_obstacles(server.flags.get),
        *(what for what, has in faults.items() if has),
    ]
