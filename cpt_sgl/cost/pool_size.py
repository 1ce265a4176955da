"""The KV pool that SGLang would make on a GPU, by the rules in its `arg_groups/memory_hook.py`."""

from typing import NamedTuple

from cpt_sgl.cost.formulas import token_bytes
from cpt_sgl.cost.server_sizes import attention_ranks, given_static_share, size_flag
from cpt_sgl.cost.weights import weight_bytes
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import ServerSettings

GIB = 2**30
GRAPH_LIMIT = "cuda_graph_max_bs_decode"
# Memory that the CUDA context takes before the model loads.
CONTEXT_GIB = 0.5
# These have a second pool for their windowed layers, of this share of the first.
SEPARATE_WINDOWS, WINDOW_SHARE = ("gpt_oss", "gemma4_text"), 0.8
# Recurrent states get this much memory for each byte of KV.
STATE_SHARE = 0.9


class _Defaults(NamedTuple):
    below_gib: float
    prefill_chunk: int
    prefill_graphs: int
    # The largest decode batch that has a CUDA graph, on fewer than four GPUs and on more.
    batch_on_few: int
    batch_on_many: int


DEFAULTS = (
    _Defaults(20, 2048, 42, 8, 8),
    _Defaults(35, 4096, 50, 48, 160),
    _Defaults(60, 4096, 50, 32, 160),
    _Defaults(160, 8192, 58, 256, 512),
    _Defaults(float("inf"), 16384, 74, 512, 512),
)


def pool_tokens(model: Architecture, server: ServerSettings, memory_gib: float) -> int:
    """Raises CptError if the weights leave no room."""
    gpus, weights = attention_ranks(server), weight_bytes(model, server)
    share = given_static_share(server) or _static_share(memory_gib, server)
    room = gpus * (memory_gib - CONTEXT_GIB) * GIB * share
    if room <= weights:
        raise CptError(
            f"the model's weights take {weights / GIB:.0f} GiB, and SGLang would have "
            f"{max(0, room) / GIB:.0f} GiB for them and the KV pool: raise server.tp_size, or "
            "take a larger GPU"
        )
    for_kv = (room - weights) / (1 + state_share(model))
    return int(for_kv / max(1, pool_token_bytes(model, server)))


def state_share(model: Architecture) -> float:
    """Returns the memory that SGLang gives to recurrent states, for each byte of KV."""
    return STATE_SHARE if model.is_recurrent else 0


def pool_token_bytes(model: Architecture, server: ServerSettings) -> float:
    """Returns the bytes that SGLang sets aside for one token.

    Windowed layers get more than they need.
    """
    windowed = WINDOW_SHARE if model.kind in SEPARATE_WINDOWS else 1
    return sum(
        count * token_bytes(layer, server) * (windowed if layer.window else 1)
        for layer, count in model.layers
    )


def usual_graph_limit(memory_gib: float, gpus: int) -> int:
    """Returns the largest decode batch for which SGLang captures a CUDA graph by default."""
    defaults = _defaults_for(memory_gib)
    return defaults.batch_on_many if gpus >= 4 else defaults.batch_on_few


def _defaults_for(memory_gib: float) -> _Defaults:
    return next(each for each in DEFAULTS if memory_gib < each.below_gib)


def _static_share(memory_gib: float, server: ServerSettings) -> float:
    """Returns the share of a GPU's memory that SGLang gives to the weights and the KV pool.

    It keeps the rest for activations and CUDA graphs.
    """
    sizes, gpus = _defaults_for(memory_gib), attention_ranks(server)
    batch = size_flag(server, GRAPH_LIMIT, usual_graph_limit(memory_gib, gpus))
    graphs = 2 * batch + 8 * sizes.prefill_graphs
    kept_gib = (512 + 1.5 * sizes.prefill_chunk + 128 * gpus + graphs) / 1024
    # SGLang's floor of 10 GiB on cards above 60 GiB is below this with its usual prefill chunk.
    return 1 - kept_gib / memory_gib
