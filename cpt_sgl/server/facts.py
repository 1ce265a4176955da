"""What a running server says of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import JsonValue

from cpt_sgl.client.http_engine import Route
from cpt_sgl.records import Origin
from cpt_sgl.runtime.speculation import Speculation

# Flags that change results or speed. Others are left out, since they may hold secrets.
RECORDED_FLAGS = [
    "attention_backend",
    "attn_dp_size",
    "base_gpu_id",
    "chunked_prefill_size",
    "context_length",
    "decode_attention_backend",
    "device",
    "disable_overlap_schedule",
    "disable_radix_cache",
    "dp_size",
    "dtype",
    "enable_deterministic_inference",
    "enable_hierarchical_cache",
    "ep_size",
    "hicache_ratio",
    "hicache_size",
    "hicache_write_policy",
    "kv_cache_dtype",
    "load_format",
    "max_running_requests",
    "max_total_num_tokens",
    "mem_fraction_static",
    "model_path",
    "page_size",
    "pp_size",
    "prefill_attention_backend",
    "quantization",
    "revision",
    "sampling_backend",
    "schedule_policy",
    "speculative_algorithm",
    "speculative_eagle_topk",
    "speculative_num_draft_tokens",
    "speculative_num_steps",
    "tp_size",
    "version",
]


def is_a_router(flags: Mapping[str, JsonValue]) -> bool:
    """Tells it from the recorded flags, of which a router reports only the model's path."""
    return flags.keys() <= {"model_path"}


@dataclass(frozen=True)
class ServerFacts:
    """What a running server is like. A router tells less, so any of these may be unknown."""

    context_length: int | None = None
    # Of each replica.
    kv_tokens: int | None = None
    host_tokens: int = 0
    page_size: int = 1
    # Tokens between the states that the cache keeps of a recurrent layer.
    state_interval: int = 256
    # The KV memory of all replicas and ranks.
    kv_bytes: float = 0
    # Sequences whose recurrent state each replica keeps, in memory that `kv_bytes` leaves out.
    state_slots: int = 0
    # The processes that share a model, and all that hold KV.
    model_ranks: int = 1
    ranks: int = 1
    routes: tuple[Route, ...] = (Route(),)
    flags: dict[str, JsonValue] = field(default_factory=dict)
    speculation: Speculation | None = None
    can_abort: bool = True
    # Without what only the model's files tell.
    origin: Origin = field(default_factory=Origin)
    warnings: tuple[str, ...] = ()

    @staticmethod
    def of(info: dict[str, Any]) -> "ServerFacts":
        """Reads them from the answer to /server_info."""

        def size(name: str) -> int:
            return int(info.get(name) or 1)

        pool, longest = info.get("max_total_num_tokens"), info.get("max_req_input_len")
        # The longest input is bounded by the context and the pool; only the first may end a branch.
        bounded_by_context = longest and pool and longest + 6 < pool
        # Under DP attention, the `tp_size` ranks form groups, and each group has a separate cache.
        replicas = size("dp_size") * size("attn_dp_size")
        model_ranks = size("tp_size") * size("pp_size")
        states: list[dict[str, Any]] = info.get("internal_states") or [{}]
        memory = states[0].get("memory_usage") or {}
        # In GiB, rounded to two places.
        rank_bytes = max(0.01, memory.get("kvcache") or 0) * 2**30
        # The scheduler may have shrunk the host cache, so we read its state and not the flag.
        if states[0].get("hicache_ratio"):
            info = info | {"hicache_ratio": states[0]["hicache_ratio"]}
        pools = 1e9 * (info.get("hicache_size") or 0) / rank_bytes or info.get("hicache_ratio") or 0
        return ServerFacts(
            context_length=longest + 6
            if longest and bounded_by_context
            else info.get("context_length"),
            kv_tokens=pool,
            host_tokens=int(pools * pool) if pool and info.get("enable_hierarchical_cache") else 0,
            page_size=size("page_size"),
            state_interval=info.get("mamba_track_interval") or 256,
            kv_bytes=rank_bytes * model_ranks * size("dp_size"),
            state_slots=states[0].get("max_mamba_cache_size") or 0,
            model_ranks=model_ranks,
            ranks=model_ranks * size("dp_size"),
            routes=tuple(map(Route, range(replicas))) if replicas > 1 else (Route(),),
            flags={name: info[name] for name in RECORDED_FLAGS if name in info},
        )
