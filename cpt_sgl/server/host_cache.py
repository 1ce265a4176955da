"""The size that `server.host_cache=auto` chooses."""

import math
from dataclasses import dataclass

from cpt_sgl.server.facts import ServerFacts

# A host cache also holds contexts that will never be used again, until they are the oldest.
HEADROOM = 1.25
# Of the spare memory; the coordinator and the page cache need some too.
MEMORY_SHARE = 0.8
# The share of SGLang's limit that we ask for, since free memory may fall before it checks.
ALLOWED_SHARE = 0.95
# It holds a copy of all that the KV pool has, so one that is hardly larger adds nothing.
SMALLEST = 1.2
# SGLang leaves this much of the main memory alone.
RESERVE_GIB = 10


@dataclass(frozen=True)
class HostCacheChoice:
    # A multiple of the KV pool; 0 for none.
    pools: float
    reason: str


def choose_host_cache(
    need: int, facts: ServerFacts, state_bytes: int, spare: int
) -> HostCacheChoice:
    """Chooses a host cache that holds the run and fits the spare memory.

    `need` is in one replica's tokens. `state_bytes` is one replica's recurrent state.
    """
    pool = facts.kv_tokens or need
    # SGLang mirrors the recurrent states by the same ratio as the KV.
    pool_bytes = facts.kv_bytes + state_bytes * len(facts.routes)
    sizes = f"the run is estimated to need {need:,} tokens and the KV pool holds {pool:,}"
    if need <= pool:
        return HostCacheChoice(0, f"No host cache: {sizes}.")
    wanted = math.ceil(10 * HEADROOM * need / pool) / 10
    pools = min(wanted, math.floor(10 * _usable_share(facts) * spare / pool_bytes) / 10)
    memory = f"{spare / 2**30:.0f} GiB of memory are spare"
    if _usable_share(facts) < MEMORY_SHARE:
        memory += f", of which {facts.ranks} ranks can take {_usable_share(facts):.0%}"
    if pools < SMALLEST:
        return HostCacheChoice(0, f"No host cache, although {sizes}: only {memory}.")
    short = f" It would take {wanted:g}, but only {memory}." if pools < wanted else ""
    size = f"{pools:g} pools ({pools * pool_bytes / 2**30:.0f} GiB)"
    return HostCacheChoice(pools, f"Host cache of {size}: {sizes}.{short}")


def sizes_to_try(pools: float) -> list[float]:
    """Returns the chosen size, then a smaller one, then none."""
    smaller = max(SMALLEST, math.floor(10 * pools / 2) / 10)
    return [pools, smaller, 0] if smaller < pools else [pools, 0]


def _usable_share(facts: ServerFacts) -> float:
    return min(MEMORY_SHARE, ALLOWED_SHARE * granted_share(facts.ranks, facts.model_ranks))


def granted_share(ranks: int, model_ranks: int) -> float:
    """Returns the share of the spare memory that all ranks together can take.

    SGLang lets a rank take what is spare at that moment, divided by the ranks of its model.

    The last rank finds the others' parts gone: part <= (1 - (ranks - 1) * part) / model_ranks.
    """
    return ranks / (ranks - 1 + model_ranks)
