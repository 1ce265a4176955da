"""The memory that a host cache may take, as SGLang itself will judge it."""


def spare_host_bytes() -> int:
    """What is free within the cgroup's limits, less the reserve that SGLang insists on."""
    from sglang.srt.mem_cache.host_memory import available_host_memory_bytes
    from sglang.srt.mem_cache.pool_host.base import HICACHE_HOST_MEMORY_RESERVE_BYTES

    free = available_host_memory_bytes(allow_cgroup_fallback=True)
    return max(0, int(free - HICACHE_HOST_MEMORY_RESERVE_BYTES))
