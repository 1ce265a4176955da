"""The memory that a host cache may take, as SGLang itself will judge it."""


def free_host_bytes() -> int:
    """Returns the free main memory, within the cgroup's limits."""
    from sglang.srt.mem_cache.host_memory import available_host_memory_bytes

    return int(available_host_memory_bytes(allow_cgroup_fallback=True))


def spare_host_bytes() -> int:
    """Less the reserve that SGLang insists on."""
    from sglang.srt.mem_cache.pool_host.base import HICACHE_HOST_MEMORY_RESERVE_BYTES

    return max(0, free_host_bytes() - int(HICACHE_HOST_MEMORY_RESERVE_BYTES))
