"""Which models and server settings the splice plugin can serve."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from cpt_sgl.runtime.splice.architectures import ARCHITECTURES, ROTARIES

FLOATS = (torch.float32, torch.float16, torch.bfloat16)


@dataclass(frozen=True)
class Rope:
    # SGLang's module.
    embedding: Any
    # Keys of these layers do not depend on their position.
    layers_without: frozenset[int]


def find_rope(scheduler: Any) -> Rope:
    """Returns how the model rotates keys. Raises RuntimeError where a graft would be wrong."""
    runner = scheduler.tp_worker.model_runner
    layers = [module for module in runner.model.modules() if hasattr(module, "rotary_emb")]
    without = [layer for layer in layers if type(layer.rotary_emb).__name__ == "NoRotation"]
    rotaries = {layer.rotary_emb for layer in layers if layer not in without}
    obstacles = [
        *model_obstacles(runner.model_config.hf_config, [type(r).__name__ for r in rotaries]),
        *server_obstacles(scheduler),
    ]
    if obstacles:
        raise RuntimeError(
            f"method.layout=splice cannot work with {', '.join(obstacles)}: "
            "use method.layout=hybrid instead"
        )
    return Rope(rotaries.pop(), frozenset(layer.attn.layer_id for layer in without))


def model_obstacles(config: Any, rotaries: list[str]) -> Iterator[str]:
    if config.architectures[0] not in ARCHITECTURES:
        yield f"the architecture {config.architectures[0]}"
    if len(rotaries) != 1 or rotaries[0] not in ROTARIES.values():
        yield f"positions other than plain RoPE ({', '.join(rotaries) or 'no RoPE'})"
    windowed = getattr(config, "sliding_window", None) and getattr(
        config, "use_sliding_window", True
    )
    if windowed or set(getattr(config, "layer_types", None) or ()) - {"full_attention"}:
        yield "sliding-window or linear-attention layers"


def server_obstacles(scheduler: Any) -> Iterator[str]:
    pool = scheduler.token_to_kv_pool_allocator.get_kvcache()
    if scheduler.page_size != 1:
        yield f"a page size of {scheduler.page_size} (it needs 1)"
    if pool.dtype not in FLOATS:
        yield f"a quantised KV cache ({pool.dtype})"
    elif type(pool).__name__ != "MHATokenToKVPool" or pool.use_hnd:
        yield f"the KV pool {type(pool).__name__}"
    if scheduler.tree_cache.disable:
        yield "the radix cache off"
    elif type(scheduler.tree_cache).__name__ != "UnifiedRadixCache":
        yield f"the cache {type(scheduler.tree_cache).__name__}"
    if scheduler.enable_hicache_storage:
        yield "a storage backend behind the host cache"
    if scheduler.enable_lora:
        yield "LoRA"
    # The others have a second KV pool, for their draft model, which a graft would not fill.
    if not (scheduler.spec_algorithm.is_none() or scheduler.spec_algorithm.is_ngram()):
        yield f"speculative decoding by {scheduler.spec_algorithm.name}"
    if scheduler.disaggregation_mode.value != "null":
        yield "prefill-decode disaggregation"
