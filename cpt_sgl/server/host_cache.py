"""The size that `server.host_cache=auto` chooses."""

import math
from dataclasses import dataclass

# A host cache also holds contexts that will never be used again, until they are the oldest.
HEADROOM = 1.25
# Of the spare memory; the coordinator and the page cache need some too.
MEMORY_SHARE = 0.8
# It holds a copy of all that the KV pool has, so one that is hardly larger adds nothing.
SMALLEST = 1.2


@dataclass(frozen=True)
class HostCacheChoice:
    # A multiple of the KV pool; 0 for none.
    pools: float
    reason: str


def choose_host_cache(need: int, pool: int, pool_bytes: float, spare: int) -> HostCacheChoice:
    """`need` and `pool` are one replica's tokens; `pool_bytes` is all replicas' KV memory."""
    sizes = f"the run is estimated to need {need:,} tokens and the KV pool holds {pool:,}"
    if need <= pool:
        return HostCacheChoice(0, f"No host cache: {sizes}.")
    wanted = math.ceil(10 * HEADROOM * need / pool) / 10
    pools = min(wanted, math.floor(10 * MEMORY_SHARE * spare / pool_bytes) / 10)
    memory = f"{spare / 2**30:.0f} GiB of memory are spare"
    if pools < SMALLEST:
        return HostCacheChoice(0, f"No host cache, although {sizes}: only {memory}.")
    short = f" It would take {wanted:g}, but only {memory}." if pools < wanted else ""
    size = f"{pools:g} pools ({pools * pool_bytes / 2**30:.0f} GiB)"
    return HostCacheChoice(pools, f"Host cache of {size}: {sizes}.{short}")
